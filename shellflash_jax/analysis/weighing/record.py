"""One curve as the weighing sees it: on a few dozen bins, about its plain fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from ...fitting.dispatch import run_on_host
from ...fitting.engine import converge
from ...fitting.problem import FitProblem
from ...fitting.results import FitResult
from ...fitting.search.coordinates import Coordinates
from ...fitting.search.robust_losses import pulling
from ...fitting.start.outline import outline
from ...fitting.start.values import HALF_RISE_PER_MEAN_TIME, shown_mean_time
from ...fitting.status import Status
from ...noise.bins import Bins
from ...noise.model import Noise
from ...physics.parameter import Scales

# Near the heated face the curve changes fastest at the start, so its bins begin this many times as fine.
_FINER_AT_FRONT = 30
# A disturbance that neither the noise nor a candidate describes: its prior probability, its correlation times
# in half-rise times, and its sizes in units of the noise of a mean over the rise.
_DISTURBED = 0.05
_DISTURBANCE_TIMES = (0.5, 3.0)
_DISTURBANCE_SIZES = (1.5, 5.0)
_DISTURBANCES = len(_DISTURBANCE_TIMES) * len(_DISTURBANCE_SIZES)
NOISE_PRIORS = np.array([1 - _DISTURBED, *[_DISTURBED / _DISTURBANCES] * _DISTURBANCES])


@dataclass(frozen=True)
class Record:
    """A problem on the host, its plain fit, and a slab's `diameter` (m) if that is known."""

    problem: FitProblem
    fit: FitResult
    diameter: float | None = None

    @cached_property
    def used(self) -> np.ndarray:
        return np.asarray(self.problem.restricted.used)

    @cached_property
    def scales(self) -> Scales:
        """The units of the priors. Time is in half-rise times."""
        model = self.fit.model
        curve = self.problem.restricted
        if model.geometry.watches_rear:
            rough = outline(curve, model)
            height = rough.height
            half_rise = rough.crossings[1]
        else:
            height = model.amplitude
            mean_time = shown_mean_time(model, float(curve.times[self.used][-1]))
            half_rise = model.delay + HALF_RISE_PER_MEAN_TIME * mean_time
        duration = np.ptp(curve.times[self.used])
        return Scales(float(half_rise), float(duration), abs(float(height)), float(model.geometry.thickness))

    @cached_property
    def bins(self) -> Bins:
        finer = 1 if self.fit.model.geometry.watches_rear else _FINER_AT_FRONT
        return Bins.of(np.asarray(self.problem.curve.times), self.used, self.scales.time / finer)

    @cached_property
    def coordinates(self) -> Coordinates:
        """Of the plain fit's parameters."""
        mean_time = np.asarray(self.scales.time / HALF_RISE_PER_MEAN_TIME)
        height = np.asarray(self.scales.height)
        return Coordinates.around(self.fit.model, self.problem.free, height, mean_time, self.problem.bounds)

    @cached_property
    def point(self) -> Float[np.ndarray, " free"]:
        return np.asarray(self.coordinates.point(self.fit.model))

    @cached_property
    def residuals(self) -> Float[np.ndarray, " samples"]:
        """The plain fit's, with outliers drawn in as far as a robust loss has them."""
        residuals = np.where(self.used, self.fit.residuals, 0)
        if self.problem.loss is None:
            return residuals
        return residuals * pulling(residuals, self.used, self.problem.loss)

    @cached_property
    def binned(self) -> Float[np.ndarray, " bins"]:
        """The same on the bins, in heights of the rise."""
        return self.bins.means(self.residuals) / self.scales.height

    @property
    def fits_unconstrained(self) -> bool:
        """Whether the plain model explains the curve once the priors and the bounds are dropped."""
        problem = self.problem.replace(model=self.fit.model, given=self.fit.free, priors=None, bounds=None)
        return bool(run_on_host(converge, problem).status != Status.MISFIT)

    def on_samples(self, values: Float[np.ndarray, " bins"]) -> Float[np.ndarray, " samples"]:
        """A smooth curve on the bins, at every sample and in the signal's units."""
        return np.interp(self.problem.curve.times, self.bins.times, values) * self.scales.height

    def priors(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres and precisions of the fit's own priors, in its coordinates about its optimum."""
        priors = self.problem.priors
        if priors is None:
            return self.point, np.zeros_like(self.point)
        slopes = self.coordinates.slopes(self.point)
        centres = self.point + (priors.means - self.coordinates.values(self.point)) / slopes
        return np.asarray(centres), np.asarray(priors.precisions * abs(slopes))

    @cached_property
    def _steady_covariance(self) -> Float[np.ndarray, "bins bins"]:
        """What is added to any noise's covariance.

        Without a small floor, a curve with no noise would be weighed by the errors of binning. And a hum's
        size is free, so residuals of its shape must count for nothing.
        """
        misfit = np.mean(self.binned**2)
        covariance = np.eye(len(self.binned)) * (1e-6 * misfit + 1e-15)
        if (regressors := self.problem.regressors) is not None:
            shapes = self.bins.means(np.asarray(regressors)) / (
                abs(regressors).max(axis=0) + np.finfo(float).tiny
            )
            covariance += 1e6 * misfit * shapes @ shapes.T
        return covariance

    def covariances(self, noise: Noise) -> Float[np.ndarray, "noises bins bins"]:
        """That of the bins under this noise alone, and then with each kind of unknown disturbance."""
        times = self.bins.times / self.scales.time
        covariance = self.bins.covariance(noise) / self.scales.height**2
        during_rise = self.bins.counts * np.exp(-3 * (times - times[times > 0][0] - 0.5) ** 2)
        of_mean = during_rise @ covariance @ during_rise / during_rise.sum() ** 2
        apart = abs(times[:, None] - times)
        disturbances = [
            size**2 * of_mean * np.exp(-apart / time)
            for time in _DISTURBANCE_TIMES
            for size in _DISTURBANCE_SIZES
        ]
        return covariance + self._steady_covariance + np.array([np.zeros_like(apart), *disturbances])
