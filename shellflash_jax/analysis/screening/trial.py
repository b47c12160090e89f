"""One shot under examination: its samples, the repairs so far, and their fit."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...fitting.derivatives.response import Response
from ...fitting.dispatch import run_on_host
from ...fitting.engine import converge
from ...fitting.problem import FitProblem
from ...fitting.results import FitResult
from ...fitting.start.values import HALF_RISE_PER_MEAN_TIME, shown_mean_time
from ...physics import paths
from ...physics.pulse import AbstractPulse
from ...solvers.model_curve import model_curve
from .hum import waves
from .measures import Flags, Samples, resolution

# A pulse is as good as over after this many of its centroids.
_PULSE_ENDS = 2.4
# The fields of a trial that have no part in its fit.
_FOR_JUDGING = ("best_residuals", "shapes_weighed")


@dataclass(frozen=True)
class Trial:
    """A shot as it is fitted at one stage of its screening.

    Attributes:
        asked: The user's problem, on the host.
        signal: The samples.
        used: Which of them count.
        has_slope: Whether a sloping baseline is fitted beside the model.
        lines: The frequencies (Hz) of hum that is fitted beside it.
        best_residuals: Those to judge by, where a better model than the plain fit is known.
        shapes_weighed: Whether a delay, a lag and a bent detector were weighed, and the plain model stands.
        earlier: A fit to start from.
    """

    asked: FitProblem
    signal: Samples
    used: Flags
    has_slope: bool = False
    lines: tuple[float, ...] = ()
    best_residuals: Samples | None = None
    shapes_weighed: bool = False
    earlier: FitResult | None = None

    def replace(self, **changes: Any) -> "Trial":
        """The trial with other fields. It keeps its fit unless that would change."""
        changed = dataclasses.replace(self, **changes, earlier=vars(self).get("fit", self.earlier))
        fitted = {name: value for name, value in changes.items() if name not in _FOR_JUDGING}
        if all(np.array_equal(value, getattr(self, name)) for name, value in fitted.items()):
            vars(changed).update(vars(self) | changes)
        return changed

    @property
    def times(self) -> Samples:
        return np.asarray(self.asked.curve.times)

    @property
    def is_asked_for(self) -> Flags:
        """The samples in the user's window and mask, before any repair. No check looks at the others."""
        return np.asarray(self.asked.curve.used)

    @cached_property
    def resolution(self) -> float:
        """The converter's step, or 0."""
        return resolution(self.signal[self.is_asked_for])

    @property
    def end(self) -> float:
        return float(self.times[self.is_asked_for][-1])

    @property
    def pulse(self) -> AbstractPulse:
        return self.asked.model.pulse

    @property
    def watches_rear(self) -> bool:
        return self.asked.model.geometry.watches_rear

    @cached_property
    def problem(self) -> FitProblem:
        columns = [self.times[:, None]] if self.has_slope else []
        columns += [waves(self.times, line) for line in self.lines]
        curve = self.asked.curve.replace(signal=self.signal, mask=self.used)
        return self.asked.replace(curve=curve, regressors=np.hstack(columns) if columns else None)

    @cached_property
    def fit(self) -> FitResult:
        if self.earlier is None or not self.earlier._is_settled:
            return run_on_host(converge, self.problem)
        return run_on_host(converge, self._from(self.earlier))

    def _from(self, fit: FitResult) -> FitProblem:
        return self.problem.replace(model=fit.model, given=self.problem.free)

    @cached_property
    def sensitivity(self) -> Samples:
        """dα/dT̃ of the fit, with all its repairs."""
        with np.errstate(all="ignore"):
            return Response(self._from(self.fit)).by_sample_at_one_noise(self.problem.headline)

    @property
    def residuals(self) -> Samples:
        if self.best_residuals is not None:
            return self.best_residuals
        return self.signal - np.asarray(self.fit.fitted)

    @cached_property
    def baseline(self) -> Samples:
        """The model's own, without what is fitted beside the model."""
        return np.asarray(self.fit.model.offset + self.fit.model.baseline(self.times))

    @cached_property
    def rise(self) -> Samples:
        """The fitted curve without any baseline or hum."""
        if self.problem.regressors is None:
            return np.asarray(self.fit.fitted) - self.baseline
        return self.model_signal(self.times) - self.baseline

    def model_signal(self, times: Samples) -> Samples:
        sampled = model_curve(self.fit.model, self.fit.free, self.asked.solver, times)
        values = np.array(paths.get_all(self.fit.model, self.fit.free))
        return np.asarray(sampled.signal(values))

    @cached_property
    def height(self) -> float:
        """Of the rise. The brief peak near the heated face does not count."""
        peak = float(np.abs(self.rise[self.times <= self.end]).max())
        return peak if self.watches_rear else min(peak, abs(float(self.fit.model.amplitude)))

    @cached_property
    def level(self) -> Samples:
        """The rise from 0 to 1, whatever its sign."""
        return np.abs(self.rise) / self.height

    @cached_property
    def centroid(self) -> float:
        return float(np.asarray(self.pulse.centroid))

    @property
    def pulse_end(self) -> float:
        return _PULSE_ENDS * self.centroid

    @cached_property
    def mean_time(self) -> float:
        """The sample's own share of the time that the rise takes."""
        through_wall = shown_mean_time(self.fit.model, float(self.times[self.used][-1]))
        if self.watches_rear and self.fit.model.geometry.spreads_heat:
            return max(through_wall, self._crossing - self.centroid)
        return through_wall

    @property
    def _crossing(self) -> float:
        return float(self.times[np.argmax(self.level >= 0.5)])

    @property
    def arrival(self) -> float:
        """The half-rise time by which to tell how long the watched place stays cold."""
        return self._crossing if self.fit.model.geometry.has_probe else self.half_rise

    @cached_property
    def half_rise(self) -> float:
        """When the fitted curve reaches half its height, or would in an opaque sample and a long record."""
        level = self.level[self.times <= self.end]
        is_still_rising = np.argmax(level) == len(level) - 1
        if is_still_rising or not self.fit.model.starts_quietly:
            return self.centroid + HALF_RISE_PER_MEAN_TIME * self.mean_time
        return self._crossing
