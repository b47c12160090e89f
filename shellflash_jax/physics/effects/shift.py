"""The flash fires `shift` seconds after the record's time 0."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ...runtime.arrays import Array
from ...text import duration
from .base import AbstractEffect, Rise, Scalar


class Shift(AbstractEffect):
    """A thin coating delays the rise in the same way."""

    shift: Scalar = AbstractEffect.parameter(unit="s", prior_width=0.04)

    # A flash lamp or a lamp-pumped laser lights within a millisecond of its trigger.
    infrared_width: ClassVar[float | None] = 1e-3
    cause: ClassVar[str] = "a trigger that is off"
    cure: ClassVar[str] = "check the trigger, or give --flash-time"
    _is_a_usual_misfit: ClassVar[bool] = True
    suits_closed_form: ClassVar[bool] = True

    def distort(self, rise: Rise, times: Array, model: Any) -> Array:
        return rise(times - self.shift)

    @property
    def delay(self) -> Scalar:
        return self.shift

    @property
    def flash_time(self) -> Scalar:
        return self.shift

    def describe(self, values: Mapping[str, float]) -> str:
        side = "after" if values["shift"] > 0 else "before"
        return f"a flash {duration(abs(values['shift']))} {side} the trigger"
