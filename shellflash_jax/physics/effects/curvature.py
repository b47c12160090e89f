"""The signal bends with its level: a rise u is recorded as u·(1 + curvature·u)."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ...runtime.arrays import Array
from ..checks import Rules, positive
from .base import AbstractEffect, Rise, Scalar


class Curvature(AbstractEffect):
    """The curvature holds at `curvature_amplitude`, or else at the model's own amplitude."""

    curvature: Scalar = AbstractEffect.parameter(prior_width=0.07)
    curvature_amplitude: Scalar | None = AbstractEffect.parameter(
        unit="signal", neutral=None, logarithmic=True
    )

    cause: ClassVar[str] = "a detector that is not linear"
    cure: ClassVar[str] = "lower the pulse energy or the gain"
    _is_a_usual_misfit: ClassVar[bool] = True
    is_linear: ClassVar[bool] = False

    def rules(self) -> Rules:
        yield from AbstractEffect.rules(self)
        if self.curvature_amplitude is not None:
            yield positive(abs(self.curvature_amplitude), "The size of curvature_amplitude")

    def distort(self, rise: Rise, times: Array, model: Any) -> Array:
        bend = self.curvature
        if self.curvature_amplitude is not None:
            bend = bend * model.amplitude / self.curvature_amplitude
        level = rise(times)
        return level * (1 + bend * level)

    def describe(self, values: Mapping[str, float]) -> str:
        return f"a detector that is not linear, by {values['curvature']:+.1%} at the top"
