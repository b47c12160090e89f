"""The detector lags: the signal passes the filter 1/(1 + s·response_time)."""

from collections.abc import Mapping
from typing import Any, ClassVar

from ...text import duration
from ..filters import Filter
from ..geometry import AbstractGeometry
from .base import WIDER, AbstractEffect, Hypothesis, OtherStart, Scalar

# A lag can trade places with any of the sample's own decay times, so the sum of squares has a valley between
# each two of them. A slab's two slowest are 0.61 and 0.15 of its mean time.
_SLOW_SENSOR = OtherStart({"response_time": 0.45}, mean_time_share=0.45)
_MODERATE_SENSOR = OtherStart({"response_time": 0.22}, mean_time_share=0.22)
# So slow a sensor is usual on a shell, which is measured with thermocouples, and rare on a plate.
_SLOW_SENSOR_ODDS_ON_A_SHELL = 0.3
_SLOW_SENSOR_ODDS_ON_A_PLATE = 0.003
_HIGHER_ORDER_ODDS = 0.1


class Lag(AbstractEffect):
    """An amplifier, a filter or a thermocouple."""

    response_time: Scalar = AbstractEffect.parameter(unit="s", lower=0.0, prior_width=0.15, start=0.05)

    # Photon detectors respond in microseconds, and fast pyrometers in a few milliseconds.
    infrared_width: ClassVar[float | None] = 2e-3
    expected_with: ClassVar[str | None] = "contact"
    cause: ClassVar[str] = "a slow detector"
    cure: ClassVar[str] = "use a faster detector, or calibrate it"
    _is_a_usual_misfit: ClassVar[bool] = True
    suits_closed_form: ClassVar[bool] = True
    other_starts: ClassVar[tuple[OtherStart, ...]] = (_SLOW_SENSOR, _MODERATE_SENSOR)

    def filters(self, model: Any) -> list[Filter]:
        return [Filter.lag(1.0, self.response_time, model.wall.time_scale)]

    @property
    def delay(self) -> Scalar:
        return self.response_time

    def is_usual_on(self, geometry: AbstractGeometry) -> bool:
        return geometry.has_contact_sensor

    def further_hypotheses(self, widths: Mapping[str, float], geometry: AbstractGeometry) -> list[Hypothesis]:
        width = widths[self.name]
        found = []
        if "shift" in widths:
            # A filter of higher order acts as a long delay followed by a short lag.
            smooth = {"shift": WIDER * widths["shift"], self.name: width / 3}
            found.append(Hypothesis(smooth, _HIGHER_ORDER_ODDS, only_positive=("shift",)))
        odds = _SLOW_SENSOR_ODDS_ON_A_SHELL if self.is_usual_on(geometry) else _SLOW_SENSOR_ODDS_ON_A_PLATE
        found.append(Hypothesis({self.name: WIDER * width}, odds, start=_SLOW_SENSOR))
        return found

    def describe(self, values: Mapping[str, float]) -> str:
        return f"a detector that lags by {duration(values['response_time'])}"
