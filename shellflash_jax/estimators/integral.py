"""Carr and Filippini's closed form, extended to layered walls."""

from typing import Unpack

from jaxtyping import Array, ArrayLike

from ..fitting import sample_weights
from ..fitting.dispatch import run
from ..fitting.problem import Problem, check_names
from ..fitting.results import Estimate
from ..fitting.sample_weights import SIGNIFICANT, TOLERATED_BIAS
from ..fitting.status import Status
from ..fitting.verdict import input_status, lag_variable, not_applicable, verdict
from ..noise.model import NoiseLike
from ..physics.detector import Lags
from ..physics.disc import Disc
from ..physics.geometry import AbstractGeometry
from ..physics.model import FlashModel
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import namespace
from ..runtime.chunks import LIGHT_CHUNK
from ..runtime.precision import epsilon
from .front_integral import half_space_level, missed_area

LAGS = tuple(Lags.__annotations__)


def _at_rear(model: FlashModel, lag: Array, *_: Array) -> tuple[Array, Array]:
    """The unknown, and its derivative by the lag."""
    xp = namespace(lag)
    known, factor = map(xp.asarray, model.geometry.lag_terms())
    value = lag_variable(
        model, (lag - known) / (factor + xp.asarray(model.geometry.lateral_lag_factor(*model._along_plane)))
    )
    return value, value / (lag - known)


def _at_front(model: FlashModel, lag: Array, times: Array, weights: Array, end: Array) -> tuple[Array, Array]:
    """Here the lag is minus the excess. What the samples miss of that grows with the root of 1/α."""
    xp, missed = namespace(lag), missed_area(model.pulse, times - model.shift, weights, end - model.shift)
    known, factor = map(xp.asarray, model.geometry._excess_terms())
    value, added = lag_variable(model, xp.maximum(-lag - known, 0.01 * end) / factor), 0.0
    for _ in range(12):
        added = missed * half_space_level(model, value)
        value = lag_variable(model, (added - lag - known) / factor)
    return value, value / (added / 2 - lag - known)


def integral(problem: Problem) -> Estimate:
    xp, curve, model = namespace(problem), problem.curve, problem.model
    front = model.geometry.face == "front"
    if front and (
        isinstance(model.geometry, Disc) or model.response_time is not None or model.slow_share is not None
    ):
        return not_applicable(problem)
    amplitude_given, delay = "amplitude" in problem.given, xp.asarray(model.delay)
    centroid = xp.asarray(model.pulse.centroid)
    # Everything follows from a few weighted sums, so a batch on shared times is one matrix product.
    times, (start, end) = curve.times, sample_weights.span(curve)
    before_flash = curve.used & (times < 0)
    from_baseline = before_flash.any() & (not amplitude_given and "offset" not in problem.given)
    last_fifth = sample_weights.mean_over(curve, times >= start + 0.8 * (end - start))
    first = sample_weights.mean_over(curve, xp.arange(len(times)) == xp.argmax(curve.used))
    early = [sample_weights.mean_over(curve, times <= start + (end - start) / part) for part in (100, 16, 4)]
    rows = [sample_weights.trapezoid(curve), last_fifth, sample_weights.mean_over(curve, before_flash), first]
    weights = xp.stack([*rows, sample_weights.tail_slope(curve), *(last_fifth - mean for mean in early)])
    sums = weights @ curve.signal

    offset = xp.where(from_baseline, sums[2], model.offset)
    amplitude = model.amplitude if amplitude_given else sums[1] - offset
    filled = (sums[0] - offset * (end - start)) / amplitude
    lag = end - filled - delay
    value, steepness = (_at_front if front else _at_rear)(model, lag, times, rows[0], end)
    # The lag's derivatives by the integral, the final level and the baseline.
    by_level = filled * (not amplitude_given)
    gradient = xp.array([-1, by_level, from_baseline * (end - start - by_level)]) / amplitude

    noise = problem.noise or sample_weights.tail_noise(curve)
    covariance = noise.propagate(weights)
    rounding = 20 * epsilon() * abs(sums[1])
    deviations = xp.sqrt(abs(xp.diagonal(covariance))) + rounding
    level, opening, slope = (
        (sums[1] - offset) / amplitude,
        (sums[3] - offset) / amplitude,
        sums[4] / amplitude,
    )
    relative, leverage = deviations / abs(amplitude), end / abs(lag)
    uncertainty = xp.sqrt(abs(gradient @ covariance[:3, :3] @ gradient)) * abs(steepness)

    # A quick noise level decides whether there is a value at all, so that under jit the value alone is cheap.
    least = 6 * sample_weights.quick_sigma(curve) * xp.linalg.norm(weights[5:], axis=1) + rounding
    rises = xp.any(abs(sums[5:]) > least)
    fields = verdict(
        model,
        value,
        uncertainty,
        *sample_weights.tail_cases(slope, relative[4], 0.4 * slope * leverage),
        ((abs(opening) > 5 * relative[3] + TOLERATED_BIAS) & (not front), Status.BASELINE),
        (
            abs(level - 1) > SIGNIFICANT * relative[1] + 2 * TOLERATED_BIAS / leverage,
            Status.WRONG_AMPLITUDE,
        ),
        (
            end < centroid + 4.5 * ((-lag / 2 if front else lag) + xp.maximum(delay - centroid, 0)),
            Status.SHORT_RECORD,
        ),
        (
            (uncertainty > 0.25 * abs(value)) | xp.all(abs(sums[5:]) < 5 * deviations[5:]),
            Status.UNDETERMINED,
        ),
        bad_input=input_status(curve, model, finite=xp.isfinite(sums).all(), rises=rises),
    )
    return Estimate(**fields, noise=noise)


def integral_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    amplitude: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    **lags: Unpack[Lags],
) -> Estimate:
    """α = G / (∫[1 − T/T∞] dt − the pulse's centroid), by the trapezoidal rule on any spacing.

    `amplitude` is T∞. By default it is the mean of the record's last fifth above the mean before the flash,
    and the uncertainty includes both. `offset` is 0 by default if the amplitude is given or nothing precedes
    the flash. The formula needs a sample that does not cool and a record that levels off; the status says
    when the data show otherwise. At the front face the integral is minus an excess, L²/3α for a slab.
    Known `lags` add shift + response_time + slow_share·slow_time to the centroid.
    """
    check_names(lags, LAGS)
    problem = Problem.posed(curve, geometry, pulse, noise, amplitude=amplitude, offset=offset, **lags)
    return run(integral, problem, 3 * LIGHT_CHUNK)  # each call builds the weights anew
