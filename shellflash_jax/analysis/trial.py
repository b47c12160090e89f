"""One shot under examination: its samples, the corrections so far, and their fit."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..fitting.dispatch import run_on_host
from ..fitting.engine import converge
from ..fitting.problem import FitProblem
from ..fitting.results import FitResult
from ..fitting.starting_values import HALF_RISE_PER_LAG
from ..fitting.survey import is_like_a_slab
from ..physics import paths
from ..physics.pulse import AbstractPulse
from ..runtime.arrays import altered
from ..solvers.model_curve import model_curve
from .faults import Flags, Samples
from .hum import waves

MOST_LINES = 3


@dataclass(frozen=True)
class Trial:
    """`posed` is the user's problem, on the host. Drift and hum are added to it as regressors.

    `seen` are the residuals to judge by, where a better model than the plain fit is known. An `earlier` fit
    is a start.
    """

    posed: FitProblem
    signal: Samples
    used: Flags
    drifts: bool = False
    lines: tuple[float, ...] = ()
    seen: Samples | None = None
    earlier: FitResult | None = None

    def but(self, **changes: Any) -> "Trial":
        changed = dataclasses.replace(self, **changes, earlier=vars(self).get("fit", self.earlier))
        same_fit = all(
            name == "seen" or np.array_equal(value, getattr(self, name)) for name, value in changes.items()
        )
        if same_fit:
            vars(changed).update(vars(self) | changes)
        return changed

    @property
    def times(self) -> Samples:
        return np.asarray(self.posed.curve.times)

    @property
    def pulse(self) -> AbstractPulse:
        return self.posed.model.pulse

    @property
    def front(self) -> bool:
        return self.posed.model.geometry.face == "front"

    @cached_property
    def problem(self) -> FitProblem:
        columns = [self.times[:, None]] * self.drifts + [waves(self.times, line) for line in self.lines]
        curve = altered(self.posed.curve, signal=self.signal, mask=self.used)
        return altered(self.posed, curve=curve, regressors=np.hstack(columns) if columns else None)

    @cached_property
    def fit(self) -> FitResult:
        if self.earlier is None or not self.earlier.ok:
            return run_on_host(converge, self.problem)
        return run_on_host(converge, altered(self.problem, model=self.earlier.model, given=self.problem.free))

    @property
    def fitted(self) -> Samples:
        return np.asarray(self.fit.fitted)

    @property
    def residuals(self) -> Samples:
        return self.signal - self.fitted if self.seen is None else self.seen

    @cached_property
    def rise(self) -> Samples:
        """The fitted curve without its baseline, drift and hum."""
        model, curve = self.fit.model, self.fitted
        if self.problem.regressors is not None:
            sampled = model_curve(model, self.fit.free, self.posed.solver, self.times)  # type: ignore[arg-type]
            curve = np.asarray(sampled.signal(np.array(paths.get_all(model, self.fit.free))))
        return curve - float(model.offset) - float(model.drift) * self.times

    @cached_property
    def height(self) -> float:
        return float(abs(self.fit.model.amplitude) if self.front else np.abs(self.rise).max())

    @cached_property
    def level(self) -> Samples:
        """The rise from 0 to 1, whatever its sign."""
        return np.abs(self.rise) / self.height

    @cached_property
    def centroid(self) -> float:
        return float(np.asarray(self.pulse.centroid))

    @cached_property
    def lag(self) -> float:
        """The sample's own share of the time that the rise takes."""
        crossing = float(self.fit.model.wall.lag)
        return (
            crossing
            if self.front or is_like_a_slab(self.fit.model)
            else max(crossing, self._crossing - self.centroid)
        )

    @property
    def _crossing(self) -> float:
        return float(self.times[np.argmax(self.level >= 0.5)])

    @cached_property
    def half_rise(self) -> float:
        """When the fitted curve reaches half its height, or would in an opaque sample and a long record."""
        if np.argmax(self.level) == len(self.times) - 1 or not self.fit.model._starts_quietly:
            return self.centroid + HALF_RISE_PER_LAG * self.lag
        return self._crossing
