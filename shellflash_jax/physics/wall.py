"""The dimensionless layered wall that every geometry reduces to, and that both solvers discretise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..runtime.precision import cached_table


@cached_table
def _graded_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss panels on [0, 1] that shrink towards 0, where a small cavity makes the integrand steep."""
    nodes, weights = np.polynomial.legendre.leggauss(14)
    edges = np.append(0.0, 4.0 ** np.arange(-9, 1))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


class Wall(NamedTuple):
    """Layers from the inner face outward. Depth runs from 0 at the inner face to 1 at the outer.

    `widths`, `resistances` (L/k) and `capacities` (ρc·L) are each layer's share of the total, `contacts` are
    relative to the layers' total resistance, and `time_scale` (s) is total resistance times total capacity:
    L²/α for a single layer.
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
    def lag(self) -> Float[Array, ""]:
        """∫(1 − T/T∞) dt (s) after an instant pulse with no loss: G/α for one layer."""
        if self.dimension == 1 and len(self.widths) == 1:
            return self.time_scale / 6
        layers, contacts = self.lags()
        return layers.sum() + contacts.sum()

    def lags(self, front: bool = False) -> tuple[Float[Array, " layers"], Float[Array, " layers-1"]]:
        """Each layer's and each contact's part (s) of the loss-free lag, ∫ C (C₁ − C) / (C₁ k A) dx.

        With `front`, of the heated face's excess ∫(T/T∞ − 1) dt, which has the square of the capacity beyond
        x.
        """
        nodes, weights = _graded_quadrature()
        starts, widths = self.starts[:, None], self.widths[:, None]
        density = (self.capacities / self.widths)[:, None]
        held = density * self.volume(starts, widths)
        earlier = np.tri(len(held), k=-1)
        before, after = ((order * held.T).sum(1)[:, None] for order in (earlier, earlier.T))
        depth = starts + widths * nodes[None]
        inside = before + density * self.volume(starts, widths * nodes[None])
        outside = after + density * self.volume(depth, widths * (1 - nodes[None]))
        before, after = before[1:, 0], after[:-1, 0]
        if front:
            inside, before = outside, after = (outside, after) if self.outward else (inside, before)
        layers = self.resistances * (inside * outside / self.area(depth) * weights[None]).sum(1)
        contacts = self.contacts * before * after / self.area(self.starts[1:])
        scale = self.time_scale / held.sum()
        return scale * layers, scale * contacts
