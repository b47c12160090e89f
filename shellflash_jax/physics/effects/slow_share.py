"""A share of the signal comes late: the filter 1 − slow_share + slow_share/(1 + s·slow_time)."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ...text import duration
from ..filters import Filter
from .base import AbstractEffect, Scalar


class SlowPath(AbstractEffect):
    """A holder, a poor contact, or a detector's tail."""

    slow_share: Scalar = AbstractEffect.parameter(lower=0.0, upper=1.0, prior_width=0.2, start=0.1)
    slow_time: Scalar | None = AbstractEffect.parameter(
        unit="s", neutral=None, lower=0.0, logarithmic=True, start=1.2, typical=(0.58, 1.3, 2.9)
    )

    cause: ClassVar[str] = "a slow path to the detector"
    cure: ClassVar[str] = "check the holder, the coating and the sensor's contact"
    suits_closed_form: ClassVar[bool] = True

    def filters(self, model: Any) -> list[Filter]:
        if self.slow_time is None:
            return []
        return [Filter.lag(self.slow_share, self.slow_time, model.wall.time_scale)]

    @property
    def delay(self) -> Scalar | float:
        return 0.0 if self.slow_time is None else self.slow_share * self.slow_time

    def describe(self, values: Mapping[str, float]) -> str:
        return f"{values['slow_share']:.1%} of the signal arriving about {duration(values['slow_time'])} late"
