"""The methods that labs know: half rise, rise ratio and cooling ratio.

Each reads the curve's level at a few times and finds the model that has the same levels. That replaces the
published constants and corrections, which hold for a slab alone. Levels are local averages, taken alike of
data and model, so they are steady under noise and the averaging adds no bias.
"""

import numpy as np
from jaxtyping import ArrayLike, Float

from ..fitting.dispatch import run
from ..fitting.judging.verdict import not_applicable
from ..fitting.problem import KNOWN, Problem, check_names
from ..fitting.results import Estimate
from ..fitting.status import Status
from ..noise.model import NoiseLike
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, constant, namespace
from . import sample_weights
from .matched_sums import first_look, knows_loss, match

# Cowan's late reading, in half-rise times, and the latest at which his peak is read.
_LATE, _LATEST_PEAK = 10, 3.5
# No level is read later than this share of the record, so that its average lies within it.
_LAST_READING = 0.9
# A level is a Gaussian average, with this share of its time for a standard deviation.
_WIDTH = 0.12
# The rear face has not moved until this share of the half-rise time, so the offset is read before it.
_QUIET = 0.25
# The shortest records, in half-rise times: to see the peak, and to see the cooling.
_SHOWS_PEAK, _SHOWS_COOLING = 3, 5
# A tail that falls by this share in a half-rise time biases Parker's result by about three times as much.
_BIAS_PER_SLOPE = 3
# Weights below exp of this would be denormal numbers, which are slow.
_LEAST_LOG_WEIGHT = -60


class _Readings:
    """A curve's outline, and the weights that read its levels."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.shape = first_look(problem)
        self.quarter, self.half, self.three_quarters, self._peak = self.shape[0].crossings
        self._start, self.end = sample_weights.span(problem.curve)
        self.last = _LAST_READING * self.end

    def peak(self, latest: Array) -> Array:
        return namespace(self.problem).minimum(self._peak, latest)

    def at(self, *times: Array) -> Float[Array, "sums samples"]:
        """A row of weights for each time, and one for the offset unless that is given."""
        xp = namespace(self.problem)
        curve = self.problem.curve
        centres = xp.array(times)[:, None]
        log_weights = -(((curve.times[None] - centres) / (_WIDTH * centres)) ** 2) / 2
        if "offset" not in self.problem.given:
            since_flash = xp.maximum(curve.times / xp.maximum(_QUIET * self.half, self._start), 0)
            log_weights = xp.vstack([log_weights, -(since_flash**4)])
        log_weights = xp.where(curve.used[None], log_weights, -np.inf)
        log_weights = log_weights - constant(log_weights.max(axis=1, keepdims=True))
        weights = xp.exp(xp.maximum(log_weights, _LEAST_LOG_WEIGHT)) * curve.used[None]
        return weights / weights.sum(axis=1, keepdims=True)

    def too_short(self, half_rises: float) -> tuple[Array, Status]:
        return self.end < half_rises * self.half, Status.SHORT_RECORD

    def matched_with_loss(
        self, levels: Float[Array, "sums samples"], too_short: tuple[Array, Status]
    ) -> Estimate:
        noise = self.problem.noise
        return match(
            self.problem,
            self.shape,
            noise,
            of_signal=levels,
            of_model=levels,
            loses_heat=True,
            cases=[too_short],
        )


def half_rise(problem: Problem) -> Estimate:
    if not problem.model.geometry.watches_rear:
        return not_applicable(problem)
    xp = namespace(problem)
    read = _Readings(problem)
    if knows_loss(problem):
        levels = read.at(read.half, read.peak(read.last))
        return read.matched_with_loss(levels, read.too_short(_SHOWS_PEAK))
    height = read.shape[0].height
    noise = problem.noise or sample_weights.tail_noise(problem.curve)
    by_slope = sample_weights.tail_slope(problem.curve)
    slope = by_slope @ problem.curve.signal / height
    deviation = xp.sqrt(noise.propagate(by_slope[None])[0, 0]) / abs(height)
    cooling = sample_weights.tail_cases(slope, deviation, _BIAS_PER_SLOPE * slope * read.half / read.end)[0]

    # Parker takes the peak of a cooling curve for its final level.
    peak = read.peak(read.last)
    of_signal = read.at(read.half, read.half, peak)
    of_model = read.at(read.half, read.half, xp.where(cooling[0], read.last, peak))
    cases = [cooling, read.too_short(_SHOWS_PEAK)]
    return match(
        problem, read.shape, noise, of_signal=of_signal, of_model=of_model, loses_heat=False, cases=cases
    )


def rise_ratio(problem: Problem) -> Estimate:
    if not problem.model.geometry.watches_rear:
        return not_applicable(problem)
    read = _Readings(problem)
    levels = read.at(read.quarter, read.three_quarters, read.peak(read.last))
    return read.matched_with_loss(levels, read.too_short(_SHOWS_PEAK))


def cooling_ratio(problem: Problem) -> Estimate:
    if not problem.model.geometry.watches_rear:
        return not_applicable(problem)
    read = _Readings(problem)
    late = namespace(problem).minimum(_LATE * read.half, read.last)
    levels = read.at(read.half, late, read.peak(_LATEST_PEAK * read.half))
    return read.matched_with_loss(levels, read.too_short(_SHOWS_COOLING))


def half_rise_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    **known: ArrayLike,
) -> Estimate:
    """Parker's method: α = 0.1388·L²/t½ for a slab, here corrected for the pulse and the shape.

    It assumes that no heat is lost.

    Args:
        curve: The recorded signal, or a batch of signals.
        geometry: The sample.
        pulse: The flux on the heated face.
        offset: The signal before the flash. By default it comes from the data.
        noise: A `Noise` or a sigma. By default it is estimated from the data.
        **known: What is known of the detector, such as its lag, by the names that `fit` takes.

    Returns:
        The estimate. At the front face its status is NOT_APPLICABLE. On a sample that cools it is COOLING.

    Raises:
        FlashError: If the input cannot be used. In a batch, or under `jit` or `vmap`, that is a status
            instead.

    Examples:
        >>> found = sf.half_rise_estimate(curve, slab, pulse)
        >>> bool(abs(found.diffusivity / 91.8e-6 - 1) < 0.15)
        True
    """
    check_names(known, KNOWN)
    return run(half_rise, Problem.of(curve, geometry, pulse, noise=noise, offset=offset, **known))


def rise_ratio_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    **known: ArrayLike,
) -> Estimate:
    """Clark and Taylor's method: the times of 25 and 75 % of the rise give diffusivity and heat loss.

    Args:
        curve: The recorded signal, or a batch of signals.
        geometry: The sample.
        pulse: The flux on the heated face.
        offset: The signal before the flash. By default it comes from the data.
        noise: A `Noise` or a sigma. By default it is estimated from the data.
        **known: What is known of the detector, such as its lag, by the names that `fit` takes.

    Returns:
        The estimate. At the front face its status is NOT_APPLICABLE.

    Raises:
        FlashError: If the input cannot be used. In a batch, or under `jit` or `vmap`, that is a status
            instead.

    Examples:
        >>> found = sf.rise_ratio_estimate(curve, slab, pulse)
        >>> bool(abs(found.diffusivity / 91.8e-6 - 1) < 0.1)
        True
    """
    check_names(known, KNOWN)
    return run(rise_ratio, Problem.of(curve, geometry, pulse, noise=noise, offset=offset, **known))


def cooling_ratio_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    **known: ArrayLike,
) -> Estimate:
    """Cowan's method: the level at ten half-rise times, or as late as the record allows, gives heat loss.

    Args:
        curve: The recorded signal, or a batch of signals.
        geometry: The sample.
        pulse: The flux on the heated face.
        offset: The signal before the flash. By default it comes from the data.
        noise: A `Noise` or a sigma. By default it is estimated from the data.
        **known: What is known of the detector, such as its lag, by the names that `fit` takes.

    Returns:
        The estimate. At the front face its status is NOT_APPLICABLE.

    Raises:
        FlashError: If the input cannot be used. In a batch, or under `jit` or `vmap`, that is a status
            instead.

    Examples:
        >>> found = sf.cooling_ratio_estimate(curve, slab, pulse)
        >>> bool(abs(found.diffusivity / 91.8e-6 - 1) < 0.03)
        True
    """
    check_names(known, KNOWN)
    return run(cooling_ratio, Problem.of(curve, geometry, pulse, noise=noise, offset=offset, **known))
