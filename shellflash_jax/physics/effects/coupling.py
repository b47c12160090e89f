"""The two faces exchange the flux coupling·(k/L)·(T_front − T_rear), so the rear face jumps at the flash."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ...runtime.arrays import Array
from ..geometry import AbstractGeometry
from .base import AbstractSampleEffect, Scalar


class Coupling(AbstractSampleEffect):
    """A translucent sample, or light that reaches the detector around the sample."""

    coupling: Scalar = AbstractSampleEffect.parameter(lower=0.0, prior_width=0.06, scale=0.5, start=0.01)

    ruled_out_by: ClassVar[str | None] = "opaque"
    cause: ClassVar[str] = "light that reaches the rear face"
    cure: ClassVar[str] = "coat the sample, and shield the detector from the flash"
    arrives_early: ClassVar[bool] = True
    joins_faces: ClassVar[bool] = True
    ranked_as: ClassVar[str | None] = "translucent"

    def face_conductances(self, model: Any) -> Array:
        return self.coupling * model.wall.area(0.0) * np.array([[1.0, -1.0], [-1.0, 1.0]])

    def prior_odds(self, geometry: AbstractGeometry) -> float:
        # Light that crosses a foil does not travel along it.
        return 0.0 if geometry.is_foil else self.odds

    def describe(self, values: Mapping[str, float]) -> str:
        return (
            f"light that carries {values['coupling']:.1%} as much heat between the faces as conduction does"
        )
