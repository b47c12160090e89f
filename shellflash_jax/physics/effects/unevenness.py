"""An uneven beam: the absorbed energy per area, over its mean, gains unevenness·J₀(a·r/R).

a = 3.8317 is the first root of J₁, so the pattern adds no energy. Above 0 the centre is hot. Its mean over
the face, weighted with the radial mode J₀(γ·r/R), is

    2·J₀(a)·γ·J₁(γ) / (γ² − a²)
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ...runtime.precision import cached_table
from ..geometry import AbstractGeometry
from .base import AbstractSampleEffect, Scalar, Terms

_ROOT = 3.8317059702075125
_J0_AT_ROOT = -0.402759395702553
# Within 1 of the root, this many terms of a Taylor series are exact to rounding.
_TERMS = 18


@cached_table
def _series_about_root() -> np.ndarray:
    """The coefficients of J₁(γ)/(γ − a) in powers of γ − a, the highest first."""
    from scipy import special

    orders = np.arange(_TERMS, 0, -1)
    return np.array([special.jvp(1, _ROOT, order) for order in orders]) / special.factorial(orders)


class Unevenness(AbstractSampleEffect):
    """It shows only through a view that is smaller than the face."""

    unevenness: Scalar = AbstractSampleEffect.parameter(prior_width=0.25)

    odds: ClassVar[float] = 0.05
    cause: ClassVar[str] = "an uneven beam"
    cure: ClassVar[str] = "even out the beam or the coating, or view the whole face"

    def refusal(self, geometry: AbstractGeometry) -> str | None:
        if geometry.has_rim:
            return None
        return "unevenness needs a disc; give its diameter, and the detector's view."

    def sample_to_weigh(self, geometry: AbstractGeometry, diameter: float | None) -> AbstractGeometry:
        # The curve shows only the beam's pattern as the view averages it, so any central view will do.
        return geometry.as_disc(diameter, view_share=0.5)

    def _overlap(self, squared: Terms, jinc: Terms) -> Terms:
        """The pattern's mean with each mode, from γ² and 2·J₁(γ)/γ. At γ = a the formula is 0/0."""
        is_near = jnp.abs(squared - _ROOT**2) < _ROOT
        root = jnp.sqrt(jnp.where(is_near, squared, _ROOT**2))
        near = 2 * root / (root + _ROOT) * jnp.polyval(_series_about_root(), root - _ROOT)
        far = squared * jinc / jnp.where(is_near, 1, squared - _ROOT**2)
        return self.unevenness * _J0_AT_ROOT * jnp.where(is_near, near, far)

    @property
    def lateral_options(self) -> dict[str, Any]:
        return {"beam_pattern": self._overlap}

    def describe(self, values: Mapping[str, float]) -> str:
        side = "hotter" if values["unevenness"] > 0 else "colder"
        return f"a beam whose centre is about {abs(values['unevenness']):.0%} {side} than its mean"
