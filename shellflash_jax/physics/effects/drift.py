"""The baseline slopes by `drift` a second."""

from collections.abc import Mapping
from typing import ClassVar

from ...runtime.arrays import Array
from .base import AbstractSampleEffect, Scalar


class Drift(AbstractSampleEffect):
    """The furnace has not settled, so it differs from shot to shot and cannot be calibrated."""

    drift: Scalar = AbstractSampleEffect.parameter(unit="signal/s", prior_width=0.02)

    cause: ClassVar[str] = "a sloping baseline"
    cure: ClassVar[str] = "let the furnace settle, and record a baseline"
    may_be_large: ClassVar[bool] = False  # a vast slope would explain any misfit

    def baseline(self, times: Array) -> Array:
        return self.drift * times

    def describe(self, values: Mapping[str, float]) -> str:
        return f"a baseline that slopes by {values['drift']:+.3g} a second"
