"""The pulse is absorbed inside the wall, as exp(−depth/penetration)."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp

from ...runtime.arrays import Array
from ..geometry import AbstractGeometry
from .base import RARE_ODDS, AbstractSampleEffect, Scalar

# Far less than any mesh resolves (m), so that a penetration of 0 is absorption at the face.
_SHALLOWEST = 1e-12


class Penetration(AbstractSampleEffect):
    """A porous, rough or translucent face. A shallow one advances the curve by penetration²/α."""

    penetration: Scalar = AbstractSampleEffect.parameter(
        unit="m", lower=0.0, power=2, prior_width=0.02, start=0.1
    )

    odds: ClassVar[float] = RARE_ODDS
    ruled_out_by: ClassVar[str | None] = "opaque"
    cause: ClassVar[str] = "a pulse that enters the sample"
    cure: ClassVar[str] = "coat the heated face"
    arrives_early: ClassVar[bool] = True
    favours_a_face: ClassVar[bool] = True
    ranked_as: ClassVar[str | None] = "penetration"

    def absorbed(self, travelled: Array) -> Array:
        return jnp.exp(-travelled / jnp.maximum(self.penetration, _SHALLOWEST))

    def prior_odds(self, geometry: AbstractGeometry) -> float:
        # A foil is soon warmed through, wherever the pulse is absorbed.
        return 0.0 if geometry.is_foil else self.odds

    def describe(self, values: Mapping[str, float]) -> str:
        return f"a pulse that enters about {1e3 * values['penetration']:.2g} mm into the sample"
