"""Carr and Filippini's closed form, and its extension to layered walls, discs, the front face and probes."""

from typing import Any, NamedTuple

from jaxtyping import ArrayLike, Float

from ..fitting.dispatch import run
from ..fitting.judging.statements import StatedNoise
from ..fitting.judging.verdict import not_applicable, verdict
from ..fitting.problem import Problem, check_names
from ..fitting.results import Estimate
from ..fitting.search.coordinates import WIDEST
from ..fitting.status import Status, input_status
from ..noise.levels import QUICK_SAMPLES, quick_sigma
from ..noise.model import NoiseLike
from ..physics.effects import AbstractEffect
from ..physics.geometry import AbstractGeometry
from ..physics.model import FlashModel, argument_names
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, namespace
from ..runtime.chunks import LIGHT_CHUNK
from ..runtime.precision import epsilon
from . import sample_weights
from .front_integral import half_space_level, missed_area
from .sample_weights import SIGNIFICANT, TOLERATED_BIAS

CLOSED_FORM_VALUES = argument_names(lambda effect: effect.suits_closed_form)

# Below this ln(b/a), a cylinder's G comes from a series, whose error is then under 1e-10.
_THIN_WALL = 0.15
# The final level is the mean over this last share of the record.
_TAIL = 0.2
# A rise is sought between the tail and these first shares of the record.
_BEGINNINGS = (1 / 100, 1 / 16, 1 / 4)
# It is there if it stands this many deviations clear of the white noise, and determined if of all the noise.
_CLEAR_OF_WHITE_NOISE, _CLEAR = 6, 5
# After this many mean times, a slab's rise is within 0.1 % of its end.
_SETTLED = 4.5
# Where the tail gives that end, it must last so many. In a shorter one, the last of the rise hides a cooling.
_SHOWS_COOLING = 7.5
# A tail that slopes by s over the record changes the integral by about this share of s times the record.
_BIAS_PER_SLOPE = 0.4
# Near 0.42 of the way through a slab, G passes through zero. Under this share of the rear face's G, errors in
# the probe's depth and in the pulse's timing swamp the result.
_LEAST_FACTOR = 0.2
# Near the heated face, the rule needs this many samples within the time that the heat takes to arrive.
_SAMPLES_IN_ARRIVAL = 2
_FRONT_ITERATIONS = 12


def diffusivity(geometric_factor: Array, rise_integral: Array, pulse_integral: Array) -> Array:
    """The paper's formula:

        α = G / ( ∫₀^∞ [1 − T(t)/T∞] dt − ∫₀^∞ [1 − Q(t)/Q∞] dt )

    T is the rear face's rise and Q the heat delivered so far. The second integral is the pulse's centroid.
    """
    return geometric_factor / (rise_integral - pulse_integral)


def geometric_factor(dimension: int, inner: Array, thickness: Array) -> Array:
    """G (m²) of a slab, a cylindrical shell or a spherical shell, whose radii are a and b."""
    a = inner
    b = inner + thickness
    if dimension == 1:
        return thickness**2 / 6
    if dimension == 3:
        return thickness**2 * (a**2 + 3 * a * b + b**2) / (10 * (a**2 + a * b + b**2))
    xp = namespace(inner, thickness)
    x = xp.log1p(thickness / xp.where(a > 0, a, b))  # ln(b/a), which does not count in a solid rod
    by_logarithm = (a**2 + b**2) / 8 - a**2 * b**2 * x / (2 * thickness * (a + b))
    # In a thin wall those two terms nearly cancel, so their series in ln(b/a) takes over.
    series = a * b * x**2 * (1 / 6 + x**2 / 180 + 13 * x**4 / 15120 - x**6 / 21600)
    return xp.where(x < _THIN_WALL, series, by_logarithm)


class _Sums(NamedTuple):
    """All that the method needs of a record. Each is a weighted sum, so a batch is one matrix product."""

    area: Array
    final: Array
    baseline: Array
    first: Array
    tail_slope: Array
    rises: Array

    @staticmethod
    def weights(curve: Thermogram) -> Float[Array, "sums samples"]:
        xp = namespace(curve)
        times = curve.times
        start, end = sample_weights.span(curve)
        final = sample_weights.mean_over(curve, times >= start + (1 - _TAIL) * (end - start))
        baseline = sample_weights.mean_over(curve, times < 0)
        first = sample_weights.mean_over(curve, xp.arange(len(times)) == xp.argmax(curve.used))
        rises = [
            final - sample_weights.mean_over(curve, times <= start + share * (end - start))
            for share in _BEGINNINGS
        ]
        return xp.stack(
            [
                sample_weights.trapezoid(curve),
                final,
                baseline,
                first,
                sample_weights.tail_slope(curve),
                *rises,
            ]
        )

    @classmethod
    def of(cls, values: Float[Array, " sums"]) -> "_Sums":
        return cls(values[0], values[1], values[2], values[3], values[4], values[5:])


def closed_form(model: FlashModel, rise_integral: Array, pulse_integral: Array) -> tuple[Array, Array]:
    """The unknown, and the size of its slope by the first integral."""
    xp = namespace(rise_integral)
    geometry = model.geometry
    wall = geometry.unit_wall
    if geometry.watches_rear and len(wall.widths) == 1 and not geometry.has_rim:
        thickness = xp.asarray(wall.time_scale) ** 0.5
        factor = geometric_factor(wall.dimension, wall.inner_ratio * thickness, thickness)
        known = xp.zeros(())
    else:
        # G depends on where the sample is watched, and known layers delay the rise as the pulse does.
        known, factor = map(xp.asarray, geometry.watched_lag_terms())
        factor = factor + xp.asarray(geometry.lateral_lag_factor(**model.lateral_options))
    value = diffusivity(factor, rise_integral, pulse_integral + known)
    if model.unknown == "contact_resistance":  # it stands where 1/α does
        value = 1 / value
    return value, abs(value / (rise_integral - pulse_integral - known))


def _closed_form_at_front(
    model: FlashModel, mean_time: Array, times: Array, weights: Array, end: Array
) -> tuple[Array, Array]:
    """The samples miss part of the front face's peak.

    That part grows with the root of 1/α, and is added back.
    """
    xp = namespace(mean_time)
    missed = missed_area(model.pulse, times - model.flash_time, weights, end - model.flash_time)
    known, factor = map(xp.asarray, model.geometry.watched_lag_terms())
    value = model.geometry._linear_in_mean_time(xp.minimum(mean_time - known, -end / 100) / factor)
    for _ in range(_FRONT_ITERATIONS):
        added = missed * half_space_level(model, value)
        value = model.geometry._linear_in_mean_time((mean_time - added - known) / factor)
    return value, abs(value / (mean_time - added / 2 - known))


def _cases_at_probe(model: FlashModel, value: Array, curve: Thermogram) -> list[tuple[Array, Status]]:
    geometry = model.geometry
    if not geometry.has_probe:
        return []
    xp = namespace(value)
    is_insensitive = abs(geometry.watched_lag_terms()[1]) < _LEAST_FACTOR * geometry.lag_terms()[1]
    arrival = geometry.watched_share**2 * geometry.wall(abs(value)).lag + xp.asarray(model.pulse.centroid)
    early_samples = xp.sum(
        curve.used & (curve.times > model.flash_time) & (curve.times <= model.flash_time + arrival)
    )
    return [(is_insensitive, Status.INSENSITIVE), (early_samples < _SAMPLES_IN_ARRIVAL, Status.UNDETERMINED)]


def _cases_of_noise(problem: Problem) -> list[tuple[Any, Status]]:
    """With no fitted curve, a given noise is held against the last samples alone."""
    if problem.noise is None:
        return []
    curve = problem.curve
    chi_square = (quick_sigma(curve) / problem.noise.sigma.max()) ** 2
    independent = namespace(curve).minimum(QUICK_SAMPLES, curve.used.sum()) / 2
    return [
        (
            StatedNoise.of(problem.noise, curve.used).is_too_small_for(chi_square, independent),
            Status.WRONG_NOISE,
        )
    ]


def _applies(model: FlashModel) -> bool:
    """At the front face, the peak is only known for a sample without an edge, behind a detector without
    filters.
    """
    has_filters = any(type(effect).filters is not AbstractEffect.filters for effect in model.acting)
    return model.geometry.face != "front" or not (model.geometry.has_rim or has_filters)


def integral(problem: Problem) -> Estimate:
    xp = namespace(problem)
    curve = problem.curve
    model = problem.model
    if not _applies(model):
        return not_applicable(problem)
    start, end = sample_weights.span(curve)
    weights = _Sums.weights(curve)
    sums = _Sums.of(weights @ curve.signal)

    is_amplitude_given = "amplitude" in problem.given
    is_offset_open = not is_amplitude_given and "offset" not in problem.given
    uses_baseline = (curve.used & (curve.times < 0)).any() & is_offset_open
    offset = xp.where(uses_baseline, sums.baseline, model.offset)
    amplitude = model.amplitude if is_amplitude_given else sums.final - offset

    # ∫ T/T∞ dt, and from it ∫ (1 − T/T∞) dt. A trigger or a detector delays the rise as the pulse does.
    filled = (sums.area - offset * (end - start)) / amplitude
    delay = xp.asarray(model.delay)
    rise_integral = end - filled
    mean_time = rise_integral - delay
    at_front = model.geometry.face == "front"
    if at_front:
        value, steepness = _closed_form_at_front(model, mean_time, curve.times, weights[0], end)
    else:
        value, steepness = closed_form(model, rise_integral, delay)

    # The noise enters the mean time through the area, the final level and the baseline.
    by_final = 0.0 if is_amplitude_given else filled
    by_baseline = xp.where(uses_baseline, end - start - by_final, 0)
    gradient = xp.array([-1, by_final, by_baseline]) / amplitude
    noise = problem.noise or sample_weights.tail_noise(curve)
    covariance = noise.propagate(weights)
    uncertainty = xp.sqrt(abs(gradient @ covariance[:3, :3] @ gradient)) * steepness

    # The formula's assumptions, each against the noise of the sum that tests it.
    rounding = 20 * epsilon() * abs(sums.final)
    deviations = _Sums.of((xp.sqrt(abs(xp.diagonal(covariance))) + rounding) / abs(amplitude))
    leverage = end / abs(mean_time)
    slope = sums.tail_slope / amplitude
    starts_off_baseline = abs((sums.first - offset) / amplitude) > _CLEAR * deviations.first + TOLERATED_BIAS
    off_level = abs((sums.final - offset) / amplitude - 1)
    ends_off_level = off_level > SIGNIFICANT * deviations.final + 2 * TOLERATED_BIAS / leverage
    centroid = xp.asarray(model.pulse.centroid)
    at_rear = mean_time if model.geometry.watches_rear else model.geometry.wall(abs(value)).lag
    shortest_record = _SETTLED if is_amplitude_given else _SHOWS_COOLING
    is_short = end < centroid + shortest_record * (at_rear + xp.maximum(delay - centroid, 0))
    is_faint = xp.all(abs(sums.rises / amplitude) < _CLEAR * deviations.rises)
    # A quick noise level decides whether there is a value at all, so that under jit the value alone is cheap.
    white_noise = quick_sigma(curve) * xp.linalg.norm(weights[5:], axis=1)
    rises = xp.any(abs(sums.rises) > _CLEAR_OF_WHITE_NOISE * white_noise + rounding)

    fields = verdict(
        model,
        value,
        uncertainty,
        *_cases_at_probe(model, value, curve),
        *_cases_of_noise(problem),
        *sample_weights.tail_cases(slope, deviations.tail_slope, _BIAS_PER_SLOPE * slope * leverage),
        (starts_off_baseline & (not at_front), Status.BASELINE),
        (ends_off_level, Status.WRONG_AMPLITUDE),
        (is_short, Status.SHORT_RECORD),
        ((uncertainty > WIDEST * abs(value)) | is_faint, Status.UNDETERMINED),
        bad_input=input_status(curve, model, finite=xp.isfinite(xp.hstack(sums)).all(), rises=rises),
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
    **known: ArrayLike,
) -> Estimate:
    """The paper's closed form, α = G / (∫[1 − T/T∞] dt − the pulse's centroid), by the trapezoidal rule.

    It needs a sample that does not cool and a record that levels off; the status says when the data show
    otherwise. At a probe about 0.37 to 0.48 of the way through a slab, G is near 0 and the status
    `INSENSITIVE`.

    Args:
        curve: The recorded signal, on any spacing, or a batch of signals.
        geometry: The sample.
        pulse: The flux on the heated face.
        amplitude: T∞, in the signal's units. By default it is the mean of the record's last fifth above the
            mean before the flash, and the uncertainty includes both.
        offset: The signal before the flash. It is 0 by default if the amplitude is given or nothing precedes
            the flash.
        noise: A `Noise` or a sigma. By default it is estimated from the record's tail.
        **known: Delays of the trigger and the detector, and a disc's ratio of diffusivities, as for `fit`.

    Returns:
        The estimate, with the uncertainty from the noise.

    Raises:
        FlashError: If the input cannot be used.

    Examples:
        >>> insulated = sf.Thermogram(times, sf.simulate(sf.FlashModel(slab, pulse, 91.8e-6), times))
        >>> round(1e6 * float(sf.integral_estimate(insulated, slab, pulse, amplitude=1.0).diffusivity), 3)
        91.8
    """
    check_names(known, CLOSED_FORM_VALUES)
    problem = Problem.of(curve, geometry, pulse, noise=noise, amplitude=amplitude, offset=offset, **known)
    return run(integral, problem, 3 * LIGHT_CHUNK)  # each call builds the weights anew
