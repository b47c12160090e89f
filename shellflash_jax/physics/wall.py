"""The dimensionless layered wall that every geometry reduces to, and that both solvers discretise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import Array, namespace
from ..runtime.precision import cached_table


@cached_table
def _graded_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss panels on [0, 1] that shrink towards 0, where a small cavity makes the integrand steep."""
    nodes, weights = np.polynomial.legendre.leggauss(14)
    edges = np.append(0.0, 4.0 ** np.arange(-9, 1))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


class Wall(NamedTuple):
    """The dimensionless layers to which every sample reduces, and which both solvers discretise.

    Depth runs from 0 at the inner face to 1 at the outer. Only a sample of your own needs to build one.

    Attributes:
        dimension: 1, 2 or 3 for a slab, a cylinder or a sphere.
        outward: Whether the inner face is the heated one.
        inner_ratio: The inner radius over the thickness.
        widths: Each layer's share of the thickness.
        resistances: Each layer's share of Σ L/k.
        capacities: Each layer's share of Σ ρc·L.
        contacts: The resistances between layers, over Σ L/k.
        time_scale: Σ L/k times Σ ρc·L (s), which is L²/α for a single layer.

    Examples:
        >>> round(float(slab.wall(1e-5).time_scale), 6)
        0.4
    """

    dimension: int
    outward: bool
    inner_ratio: Float[Array, ""]
    widths: Float[Array, " layers"]
    resistances: Float[Array, " layers"]
    capacities: Float[Array, " layers"]
    contacts: Float[Array, " layers-1"]
    time_scale: Float[Array, ""]

    @property
    def starts(self) -> Float[Array, " layers"]:
        return self.widths.cumsum() - self.widths

    def area(self, depth: Float[Array, "*shape"] | float) -> Float[Array, "*shape"]:
        """Area at a depth, relative to the outer face."""
        return ((self.inner_ratio + depth) / (self.inner_ratio + 1)) ** (self.dimension - 1)

    def volume(self, depth: Float[Array, "*shape"], width: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Volume of a thin or thick slice. Simpson's rule is exact here and subtracts nothing."""
        return width * (self.area(depth) + 4 * self.area(depth + width / 2) + self.area(depth + width)) / 6

    @property
    def heated_area(self) -> Float[Array, ""]:
        return self.area(0.0 if self.outward else 1.0)

    @property
    def capacity(self) -> Float[Array, ""]:
        """The whole wall's heat capacity, relative to that of a flat one with the outer face's area."""
        return (self.capacities / self.widths * self.volume(self.starts, self.widths)).sum()

    def depth_of(self, travelled: Float[Array, "*shape"] | float) -> Float[Array, "*shape"] | float:
        """The depth that lies this share of the thickness from the heated face, and the reverse."""
        return travelled if self.outward else 1 - travelled

    @property
    def lag(self) -> Float[Array, ""]:
        """The rear face's mean time (s): ∫(1 − T/T∞) dt after an instant pulse with no loss.

        For one layer it is G/α. It has nothing to do with a detector's lag.
        """
        if self.dimension == 1 and len(self.widths) == 1:
            return self.time_scale / 6
        layers, contacts = self.lags()
        return layers.sum() + contacts.sum()

    def _capacities_about(self, depth: Float[Array, "layers n"]) -> tuple[Array, Array]:
        """The heat capacity inside and outside depths that lie in each layer. Neither is a difference."""
        starts = self.starts[:, None]
        widths = self.widths[:, None]
        density = (self.capacities / self.widths)[:, None]
        of_layers = density * self.volume(starts, widths)
        earlier = np.tri(len(of_layers), k=-1)
        inside = earlier @ of_layers + density * self.volume(starts, depth - starts)
        outside = earlier.T @ of_layers + density * self.volume(depth, starts + widths - depth)
        return inside, outside

    def lags(
        self, travelled: Array | float | None = None
    ) -> tuple[Float[Array, " layers"], Float[Array, " layers-1"]]:
        """Each layer's and each contact's part (s) of ∫(1 − T/T∞) dt, after an instant pulse with no loss.

        With C the heat capacity inside a depth, C₁ the whole and A the area, the rear face's mean time is

            ∫ C·(C₁ − C) / (C₁·k·A) dx

        A place that is only `travelled` thicknesses from the heated face is ahead of the rear face by
        ∫ C_beyond/(k·A) dx over the way between them. C_beyond is the capacity that the heat has yet to
        reach.
        """
        nodes, weights = _graded_quadrature()
        starts = self.starts[:, None]
        depth = starts + self.widths[:, None] * nodes[None]
        inside, outside = self._capacities_about(depth)
        layers = self.resistances * ((inside * outside / self.area(depth)) @ weights) / self.capacity
        inside, outside = self._capacities_about(starts)
        contacts = self.contacts * (inside * outside / self.area(starts))[1:, 0] / self.capacity
        if travelled is not None:
            layers_ahead, contacts_ahead = self._ahead_of_rear(self.depth_of(travelled))
            layers = layers - layers_ahead
            contacts = contacts - contacts_ahead
        return self.time_scale * layers, self.time_scale * contacts

    def _ahead_of_rear(self, place: Array | float) -> tuple[Array, Array]:
        """Each layer's and each contact's part of ∫ C_beyond/(k·A) dx, from the depth `place` to the rear
        face.
        """
        nodes, weights = _graded_quadrature()
        ends = self.starts + self.widths
        cut = namespace(self, place).clip(place, self.starts, ends)
        first, last = (cut, ends) if self.outward else (self.starts, cut)
        beyond = 1 if self.outward else 0

        depth = first[:, None] + (last - first)[:, None] * nodes[None]
        integrand = self._capacities_about(depth)[beyond] / self.area(depth)
        layers = self.resistances * (last - first) / self.widths * (integrand @ weights)

        boundaries = self.starts[1:]
        is_passed = boundaries >= place if self.outward else boundaries < place
        at_contacts = self._capacities_about(self.starts[:, None])[beyond][1:, 0] / self.area(boundaries)
        return layers, namespace(at_contacts, place).where(is_passed, self.contacts * at_contacts, 0)
