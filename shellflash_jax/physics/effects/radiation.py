"""Radiation inside a gray slab between diffuse coatings: glass, sapphire, zirconia, melts.

With depth in thicknesses, N = radiation = 4n²σT₀³L/k, τ = optical_thickness and ε = coating_emissivity, the
linearised radiative flux depends on the temperature's slope T′ alone. It adds to the stiffness

    2N·[ ∬ v′(x)·E₃(τ|x − y|)·T′(y) dx dy − Σ± ρ/(1 ± ρ·E₃(τ)) · a±(v)·a±(T) ]

where ρ = 2(1 − ε) and a±(T) = ∫ T′(y)·[E₃(τy) ± E₃(τ(1 − y))] dy / √2. The sum is what the coatings reflect.

E₃(z) = ∫₀¹ μ·exp(−z/μ) dμ is a sum over directions μ. For each, exp(−|x − y|/m)/2m with m = μ/τ is the
Green's function of 1 − m²·d²/dx² with open ends, which is solved in the wall's own basis.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...runtime.arrays import Array
from ...runtime.precision import epsilon
from ..geometry import AbstractGeometry
from .base import RARE_ODDS, AbstractSampleEffect, OtherStart, Scalar

_DIRECTIONS = 16


def _directions() -> tuple[np.ndarray, np.ndarray]:
    """Cosines μ and the weights of ∫ μ·f(μ) dμ. They crowd near 0, where a thin slab's integrand is steep."""
    nodes, weights = np.polynomial.legendre.leggauss(_DIRECTIONS)
    roots = (nodes + 1) / 2
    return roots**2, weights * roots**3


class _Cosines(NamedTuple):
    """Functions g that diagonalise ∫g² and ∫g′² at once.

    They are the slab's cosines, as the basis has them.
    """

    squares: Float[np.ndarray, " size"]
    slope_squares: Float[np.ndarray, " size"]
    ends: Float[np.ndarray, "2 size"]  # g(0) + g(1) and g(0) − g(1), over √2
    overlaps: Float[np.ndarray, "size size"]  # with the slope of each function of the basis

    @classmethod
    def of(cls, basis: Any) -> "_Cosines":
        from scipy.linalg import eigh

        values = basis.values
        slopes = basis.slopes
        mass = values.T @ ((basis.weight * basis.share)[:, None] * values)
        stiffness = slopes.T @ ((basis.weight / basis.share)[:, None] * slopes)
        squares, vectors = eigh(mass, mass + stiffness)
        slope_squares = np.sum(vectors * (stiffness @ vectors), axis=0)
        ends = np.array([values[0] + values[-1], values[0] - values[-1]]) @ vectors / np.sqrt(2)
        overlaps = vectors.T @ values.T @ (basis.weight[:, None] * slopes)
        return cls(squares, slope_squares, ends, overlaps)


class Radiation(AbstractSampleEffect):
    """The model's diffusivity is that of conduction alone."""

    radiation: Scalar = AbstractSampleEffect.parameter(lower=0.0, prior_width=0.12, scale=0.5, start=0.1)
    optical_thickness: Scalar | None = AbstractSampleEffect.parameter(
        neutral=None, lower=0.0, logarithmic=True, start=1.0, typical=(0.5, 1.2, 2.9)
    )
    coating_emissivity: Scalar = AbstractSampleEffect.parameter(
        neutral=1.0, lower=0.0, upper=1.0, above_zero=True, start=0.85
    )

    odds: ClassVar[float] = RARE_ODDS
    ruled_out_by: ClassVar[str | None] = "opaque"
    cause: ClassVar[str] = "radiation inside the sample"
    cure: ClassVar[str] = "coat the faces with metal under the graphite"
    arrives_early: ClassVar[bool] = True
    needs_modes: ClassVar[bool] = True
    other_starts: ClassVar[tuple[OtherStart, ...]] = (
        OtherStart({"radiation": 1.0, "optical_thickness": 8.0}),
    )
    ranked_as: ClassVar[str | None] = "glass"

    def refusal(self, geometry: AbstractGeometry) -> str | None:
        if geometry.is_uniform_slab:
            return None
        return "radiation is modelled in a slab of one material; give a slab, or drop it."

    def stiffness(self, basis: Any) -> Float[Array, "size size"] | None:
        if self.optical_thickness is None:
            return None
        cosines = _Cosines.of(basis)
        directions, weights = _directions()
        # Below this the slab is transparent to within rounding.
        thickness = self.optical_thickness + epsilon() ** 0.5
        reach = directions / thickness

        # For each direction: the Green's function with closed ends, and then Woodbury's term that opens them.
        closed = 1 / (cosines.squares[None] + reach[:, None] ** 2 * cosines.slope_squares[None])
        from_ends = closed[None] * cosines.ends[:, None]
        end_to_end = jnp.einsum("pdk,pk->pd", from_ends, cosines.ends)
        opened = 1 / (1 + reach[None] * end_to_end)
        gains = 2 * reach * weights
        through = jnp.diag(gains @ closed)
        escaping = jnp.einsum("pd,pdk,pdl->kl", (gains * reach)[None] * opened, from_ends, from_ends)

        at_coatings = jnp.einsum("pd,pdk->pk", gains[None] * opened, from_ends)
        reflectance = 2 * (1 - self.coating_emissivity)
        transmitted = weights @ jnp.exp(-1 / reach)
        returned = reflectance / (1 + reflectance * transmitted * np.array([1.0, -1.0]))
        reflected = jnp.einsum("p,pk,pl->kl", returned, at_coatings, at_coatings)

        kernel = through - escaping - reflected
        return 2 * self.radiation * (cosines.overlaps.T @ kernel @ cosines.overlaps)

    def describe(self, values: Mapping[str, float]) -> str:
        return (
            f"radiation inside the sample (radiation {values['radiation']:.2g}, "
            f"optical_thickness {values['optical_thickness']:.2g})"
        )
