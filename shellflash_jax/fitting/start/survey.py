"""The starts of a fit. Where no slab's curve will do as a trial, the model's own curves are tried.

That is so along a plate, at the front face, at a probe, and under a long pulse. The sample says which mean
times and losses to try, and a free effect may add values of its own.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...physics.effects.base import AbstractEffect
from ...physics.model import FlashModel
from ...physics.thermogram import Thermogram
from ...runtime.arrays import Array, constant, is_traced, namespace, nan_where, select, when
from ...runtime.devices import for_one_curve
from ...solvers.modal import CoarseModal
from ...solvers.model_curve import TracedCurve, signals_on_grid
from .bins import LogBins
from .matching import Trials, best_matches
from .outline import Outline, outline
from .values import HALF_RISE_PER_MEAN_TIME, starting_model

# A pulse is long if its centroid passes this share of the record, or if the signal's rms under it passes this
# share of the outline's height.
_LONG_PULSE, _MOVED = 0.05, 0.2
# A flux of any shape gets so many further bins, which resolve about 100 of its cycles.
_EVEN_BINS = 440
# So many valleys give a start. One is not worth a search if it leaves this many times the deepest's squares.
_STARTS, _SHALLOW = 3, 15.0
# When an insulated slab's rear face passes 25, 50, 75 and 100 % of its rise, in mean times.
_SLAB_CROSSINGS = np.array([0.56, HALF_RISE_PER_MEAN_TIME, 1.26, 5])

# A sample is hot once it has gone this share of the way from the first one to the peak.
_HOT = 0.25
# A record that ends beyond this share of that way has no peak, and so was hot from its first sample.
_NO_RETURN = 0.9
# The flash was at most so many centroids of the pulse, and steps between samples, before the first hot one.
_OLDEST = 2.0
# So many values of a delay are tried.
_DELAYS = 8
# A pulse ends just before a sample if it does so by this share of a step.
_JUST_BEFORE = 1e-6
# A detector's lags, from this share of a step between samples to this share of the record.
_SHORTEST_LAG, _LONGEST_LAG = 0.5, 0.1


class _Valley(NamedTuple):
    """The outline by the model's own curve, and the values that gave it."""

    outline: Outline
    values: dict[str, Array]
    is_worth_a_search: Bool[Array, ""]


def _first_hot(curve: Thermogram) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """At the heated face, the time of the first hot sample and the step that leads to it."""
    xp = namespace(curve)
    first = xp.argmax(curve.used)
    last = len(curve.times) - 1 - xp.argmax(curve.used[::-1])
    excursions = xp.where(curve.used, abs(curve.signal - curve.signal[first]), 0)
    has_a_peak = excursions[last] < _NO_RETURN * excursions.max()
    first_hot = xp.where(has_a_peak, xp.argmax(excursions > _HOT * excursions.max()), first)
    return curve.times[first_hot], xp.diff(curve.times)[xp.maximum(first_hot - 1, 0)]


def further_surveyed(model: FlashModel, from_data: Collection[str]) -> AbstractEffect | None:
    """The free effect, if any, whose size a search could not find from afar."""
    for effect in model.acting:
        size = effect.size
        is_a_time = effect.moves_the_flash or (size.unit, size.power) == ("s", 1)
        if effect.name in from_data and (size.surveyed or (model.geometry.face == "front" and is_a_time)):
            return effect
    return None


def _further_values(curve: Thermogram, model: FlashModel, from_data: Collection[str]) -> dict[str, Array]:
    xp = namespace(curve, model)
    effect = further_surveyed(model, from_data)
    if effect is None:
        return {}
    if effect.size.surveyed:
        return {effect.name: xp.array(effect.size.surveyed)}
    # At the heated face, a delay shapes a peak that outweighs the rest of the curve.
    if effect.moves_the_flash:
        hot, step = _first_hot(curve)
        return {effect.name: xp.linspace(hot - _OLDEST * (model.pulse.centroid + step), hot, _DELAYS)}
    ends = _SHORTEST_LAG * xp.diff(curve.times).min(), _LONGEST_LAG * _record(curve)
    return {effect.name: xp.geomspace(*ends, _DELAYS)}


def _record(curve: Thermogram) -> Float[Array, ""]:
    return namespace(curve).where(curve.used, curve.times, 0).max()


def _axes(curve: Thermogram, model: FlashModel, from_data: Collection[str]) -> dict[str, Array]:
    """The values to try: the loss's first, then the unknown's. A number that is given keeps its own."""
    xp = namespace(curve, model)
    mean_times, biots = model.geometry._trials(**model.lateral_options)
    _, factor = model.geometry.lag_terms()
    unknowns = model.geometry._linear_in_mean_time(xp.asarray(mean_times * _record(curve) / factor))
    axes = {"biot": xp.asarray(biots), model.unknown: unknowns, **_further_values(curve, model, from_data)}
    return {name: axes[name] if name in from_data else xp.reshape(model.values[name], 1) for name in axes}


def _rises(model: FlashModel, axes: dict[str, Array], times: Array) -> Float[Array, "*axes times"]:
    """The linear model's curves, of amplitude 1 and with no baseline."""
    xp = namespace(model, times)
    plain: dict[str, Any] = {"amplitude": xp.ones(()), "offset": xp.zeros(())}
    for effect in model.acting:
        if not effect.is_linear:  # it bends the curve as it would at its own amplitude
            levels = [one.name for one in effect.parameters[1:] if one.unit == "signal"]
            plain |= {name: xp.ones(()) for name in levels if name in model.values}
    model = model.replace(nonlinear=None, solver=None, **plain)
    with for_one_curve():
        signals = signals_on_grid(TracedCurve(model, tuple(axes), CoarseModal(), times), tuple(axes.values()))
    baseline = xp.broadcast_to(model.baseline(times), signals.shape)
    return xp.nan_to_num(xp.asarray(signals, float) - baseline, posinf=0, neginf=0)


def _binned(curve: Thermogram, model: FlashModel, flashes: Array) -> LogBins:
    """The bins count from the earliest of the `flashes` that are tried."""
    xp = namespace(curve, flashes)
    is_used = curve.used
    if xp.ndim(flashes):
        # A sample jumps as the flash moves past it. The later ones move smoothly, and show its time as well.
        hot, step = _first_hot(curve)
        is_used = is_used & (abs(curve.times - hot) > _OLDEST * step)
    even_bins = _EVEN_BINS if model.pulse._has_any_shape else 0
    signal = curve.signal - model.baseline(curve.times)
    return LogBins.of(curve.times - xp.min(flashes), signal, is_used, even_bins)


def _trials(bins: LogBins, rises: Array, axes: dict[str, Array]) -> Trials:
    """Each is marked with 1 over its height and with its place on each axis, the unknown's as a logarithm."""
    xp = namespace(bins, rises)
    rises = xp.where(xp.broadcast_to(bins.counts > 0, rises.shape), rises, 0)
    per_height = 1 / xp.maximum(abs(rises).max(axis=-1), np.finfo(np.float32).eps)
    biots, unknowns, *further = axes.values()
    log_unknowns = xp.log(xp.maximum(unknowns, np.finfo(np.float32).tiny))  # a contact may be given as 0
    places = xp.meshgrid(biots, log_unknowns, *further, indexing="ij")
    return Trials.of(rises * per_height[..., None], xp.stack([per_height, *places], axis=-1))


def _safer_flashes(curve: Thermogram, model: FlashModel, found: Outline, flash: Array) -> list[Array]:
    """The heated face has a kink at each edge of the pulse, and a search cannot carry a sample across one."""
    xp = namespace(curve, model)
    step = _first_hot(curve)[1]
    # A sample feels an edge only once that has passed, so a search is safest from too early.
    earlier = flash - step / 2
    if model.pulse.instant:
        return [earlier]
    # The fall after a block of heat begins so steeply that a search finds it only from its very top.
    rise = (curve.signal - found.offset) / found.amplitude
    hottest = curve.times[xp.argmax(xp.where(curve.used, rise, -np.inf))]
    return [hottest - 2 * xp.asarray(model.pulse.centroid) - _JUST_BEFORE * step, earlier]


def _valleys(
    curve: Thermogram, model: FlashModel, rough: Outline, from_data: Collection[str], most: int
) -> list[_Valley]:
    xp = namespace(curve, model)
    axes = _axes(curve, model, from_data)
    flashes = model.replace(**axes).flash_time
    bins = _binned(curve, model, flashes)
    trials = _trials(bins, _rises(model, axes, bins.times + xp.min(flashes)), axes)
    matches = best_matches(bins, trials, most)
    is_a_rise = rough.rises | bins.is_a_rise(matches[0].explained)
    least_left = bins.explicable - matches[0].explained

    valleys = []
    for marks, height, offset, explained in matches:
        per_height, biot, log_unknown, *further = marks
        unknown = xp.exp(log_unknown)
        values = dict(zip(axes, [biot, unknown, *further], strict=True))
        amplitude = height * per_height
        found = rough._replace(
            mean_time=model.geometry.wall(unknown).lag,
            amplitude=amplitude,
            offset=offset,
            height=height if model.geometry.watches_rear else amplitude,
            rises=is_a_rise,
        )
        sought = {name: value for name, value in values.items() if name in from_data}
        valleys.append(_Valley(found, sought, bins.explicable - explained < _SHALLOW * least_left))
    if xp.ndim(flashes):
        name = list(axes)[-1]
        for flash in _safer_flashes(curve, model, valleys[0].outline, valleys[0].values[name]):
            valleys.insert(1, valleys[0]._replace(values=valleys[0].values | {name: flash}))
    return valleys


def _start(model: FlashModel, from_data: Collection[str], valley: _Valley) -> FlashModel:
    return starting_model(model, from_data, valley.outline).replace(**valley.values)


def _is_long(curve: Thermogram, model: FlashModel, rough: Outline) -> Bool[Array, ""]:
    """Whether the sample answers while the pulse still lasts. The outline takes that part for baseline."""
    xp = namespace(curve, model)
    centroid = xp.asarray(model.pulse.centroid)
    is_under = curve.used & (curve.times > 0) & (curve.times < 2 * xp.asarray(model.delay))
    squares = xp.where(is_under, (curve.signal - rough.offset) ** 2, 0).sum()
    has_moved = squares > is_under.sum() * (_MOVED * rough.height) ** 2
    return has_moved | (centroid > _LONG_PULSE * _record(curve))


def _under_any_pulse(
    curve: Thermogram, model: FlashModel, from_data: Collection[str], rough: Outline
) -> tuple[Outline, FlashModel]:
    start = starting_model(model, from_data, rough)
    fixed = constant((curve, model, rough))
    is_long = not model.pulse.instant and _is_long(*fixed)
    if not is_traced(is_long) and not is_long:
        return rough, start

    def by_own_curves() -> tuple[Outline, dict[str, Array]]:
        (best,) = _valleys(*fixed, from_data, 1)
        return best.outline._replace(mean_time=constant(rough.mean_time)), best.values

    by_slab = rough, {name: start.values[name] for name in _axes(*fixed[:2], from_data) if name in from_data}
    found, values = select(is_long, when(is_long, by_own_curves, constant(by_slab)), by_slab)
    return found, starting_model(model, from_data, found).replace(**values)


def rough_shape(
    curve: Thermogram, model: FlashModel, from_data: Collection[str]
) -> tuple[Outline, list[FlashModel]]:
    """The curve's outline, and starts for the parameters in `from_data`, the likeliest first.

    A traced program has a fixed number of starts, so those that are not worth a search are NaN there.
    """
    rough = outline(curve, model)
    if model.geometry.rises_like_a_slab:
        rough, start = _under_any_pulse(curve, model, from_data, rough)
        return rough, [start]
    best, *others = _valleys(*constant((curve, model, rough)), from_data, _STARTS)
    starts = [_start(model, from_data, best)]
    for valley in others:
        if is_traced(valley.is_worth_a_search) or valley.is_worth_a_search:
            values = {name: nan_where(~valley.is_worth_a_search, one) for name, one in valley.values.items()}
            starts.append(_start(model, from_data, valley._replace(values=values)))
    if model.geometry.watches_rear:
        return best.outline._replace(mean_time=rough.mean_time), starts
    # Nearer the heated face, the curve's own scales are those of the rear face.
    crossings = constant(starts[0].delay) + best.outline.mean_time * _SLAB_CROSSINGS
    return best.outline._replace(crossings=crossings), starts
