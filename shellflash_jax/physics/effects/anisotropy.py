"""A disc conducts along its plane `anisotropy` times as well as through it."""

from typing import Any, ClassVar

import numpy as np

from ..geometry import AbstractGeometry
from .base import AbstractSampleEffect, Scalar

# From laminates on edge to pyrolytic graphite.
_SURVEYED = tuple(np.geomspace(0.3, 3000, 17).tolist())


class Anisotropy(AbstractSampleEffect):
    """The model's diffusivity is that through the plane."""

    anisotropy: Scalar = AbstractSampleEffect.parameter(
        neutral=1.0, lower=0.0, above_zero=True, logarithmic=True, surveyed=_SURVEYED
    )

    cause: ClassVar[str] = "another diffusivity along the plane"
    suits_closed_form: ClassVar[bool] = True

    def refusal(self, geometry: AbstractGeometry) -> str | None:
        if geometry.has_rim:
            return None
        return "anisotropy needs heat that spreads along a plate; give a disc with a spot and a view."

    @property
    def lateral_options(self) -> dict[str, Any]:
        return {"anisotropy": self.anisotropy}
