"""Starting values for samples whose curve is unlike a slab's: along a plate, at the front face or at a probe.

The sample's own curve is computed for a few trials of its loss, on a grid that is even in log time. In one
material α only stretches time, so each curve is slid along the data. A layered wall's curve changes its shape
with the unknown, so that is among its trials instead. The sum of squares may have several valleys, and the
best match in each of the deepest is a start.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...physics.model import FlashModel, argument_names
from ...physics.pulse import InstantPulse
from ...physics.thermogram import Thermogram
from ...runtime.arrays import constant, each_of, is_traced, namespace, unchecked
from ...runtime.devices import for_one_curve
from ...solvers.modal import Modal
from ...solvers.model_curve import TracedCurve, signals
from ..judging.verdict import lag_variable
from .front_delay import delays_at_front
from .starting_values import (
    HALF_RISE_PER_LAG,
    LAGS_IN_A_RECORD,
    Outline,
    outline,
    starting_model,
    unknown_for_lag,
)
from .templates import LOG_STEP, LogBins

# Times in units of the wall's time scale; time scales, and rates of loss, in units of the record.
_LOG_TIMES = np.linspace(np.log(1e-5), np.log(1e7), 280)
_LOG_SCALES = np.arange(np.log(1e-6), np.log(30), 0.1)
_LOSSES = np.array([0, 0.15, 0.4, 0.8, 1.5, 3])
_BIOTS = np.array([0, 0.3, 1.5])
# The part of a layered wall's lag that its unknown makes, in units of the record.
_OWN_LAGS = np.geomspace(1e-5, 10, 19)
_BINS = 60
# So many valleys give a start, and they lie this far apart in the logarithm of the unknown.
_STARTS, _VALLEY_WIDTH = 3, 1.0
# A valley is not worth a search if it leaves this many times the squares of the deepest.
_SHALLOW = 5.0
# A pulse is over after this many of its centroids, or nearly so.
_PULSE_ENDS = 2.5
# When an insulated slab's rear face passes 25, 50, 75 and 100 % of its rise, in lags.
_SLAB_CROSSINGS = np.array([0.56, HALF_RISE_PER_LAG, 1.26, 5])
_OF_DETECTOR = argument_names(lambda effect: effect.belongs_to == "instrument")


def rough_shape(
    curve: Thermogram, model: FlashModel, from_data: list[str]
) -> tuple[Outline, list[FlashModel]]:
    """The curve's outline, and starts for the parameters in `from_data`, the likeliest first.

    A traced program has a fixed number of starts, so those that are not worth a search are NaN there.
    """
    rough = outline(curve, model)
    if model.geometry.rises_like_a_slab:
        return rough, [starting_model(model, from_data, rough)]
    delays, *other_delays = delays_at_front(*constant((curve, model)), from_data)
    matches = _survey(*constant((curve, model.replace(**delays), rough)), from_data)
    starts: list = []
    for found, tried, is_shallow in matches:
        start = starting_model(model, from_data, found).replace(**tried, **delays)
        if is_traced(is_shallow) and starts:
            starts.append(
                start.replace(**{model.unknown: jnp.where(is_shallow, np.nan, start.values[model.unknown])})
            )
        elif not starts or not is_shallow:
            starts.append(start)
    starts += [starts[0].replace(**other) for other in other_delays]
    best = matches[0][0]
    if model.geometry.watches_rear:
        return best._replace(lag=rough.lag), starts
    # Nearer the heated face, the curve's own scales are those of the rear face.
    return best._replace(crossings=constant(model.delay) + best.lag * _SLAB_CROSSINGS), starts


def _trials(model: FlashModel, from_data: Sequence[str], record: Array) -> dict[str, Float[Array, " trials"]]:
    """All combinations of the values that are tried, for the free parameters that reshape the curve."""
    xp = namespace(model, record)
    values: dict[str, Any] = {"biot": xp.reshape(model.biot, 1)}
    if "biot" in from_data:
        # Along a plate, the loss only fades the curve.
        biots = _BIOTS[:1] if model.geometry.spreads_heat else _BIOTS
        values["biot"] = biots / xp.asarray(model.geometry.cooling_area)
    if model.geometry.is_layered and model.unknown in from_data:
        factor = xp.asarray(model.geometry.lag_terms()[1])
        values[model.unknown] = lag_variable(model, _OWN_LAGS * record / factor)
    for name in from_data:
        if name in model.parameters and model.parameters[name].surveyed:
            values[name] = xp.array(model.parameters[name].surveyed)
            break
    places = np.array(list(itertools.product(*(range(len(one)) for one in values.values()))))
    return {name: xp.asarray(one)[at] for (name, one), at in zip(values.items(), places.T, strict=True)}


def _master_curves(model: FlashModel, trials: dict[str, Array], times: Array) -> Float[Array, "trials times"]:
    """The bare sample's rise after an instant pulse, for each trial."""
    xp = namespace(model)
    bare = FlashModel.blank(model.geometry, unchecked(InstantPulse))
    of_sample = {
        name: value for name, value in model.values.items() if name not in (*_OF_DETECTOR, *bare.values)
    }
    bare = bare.replace(**{name: value for name, value in of_sample.items() if name in vars(bare)})
    bare = bare.replace(**{model.unknown: model.values[model.unknown]})
    values = xp.stack(list(trials.values()), axis=1)
    with for_one_curve():
        return xp.asarray(signals(TracedCurve(bare, tuple(trials), Modal(), times), values))


def _binned(curve: Thermogram, model: FlashModel) -> LogBins:
    xp = namespace(curve, model)
    delay = xp.asarray(model.delay)
    # An instant pulse stands in for the real one, so the samples under it are left out. So are those before
    # the first bin, which would count as baseline.
    first_bin = xp.where(curve.used, curve.times, 0).max() * np.exp(-LOG_STEP * _BINS)
    flash = xp.asarray(model.flash_time)
    is_kept = (curve.times <= flash) | (curve.times > flash + _PULSE_ENDS * (delay - flash) + first_bin)
    weights = curve.used * xp.where(is_kept, 1.0, 0.0)
    return LogBins.of(curve.times - delay, curve.signal - model.baseline(curve.times), weights, _BINS)


def _survey(
    curve: Thermogram, model: FlashModel, rough: Outline, from_data: Sequence[str]
) -> list[tuple[Outline, dict[str, Array], Array]]:
    """For each valley: the outline by the sample's own curve, the values tried, and if it is shallow."""
    xp = namespace(curve, model)
    bins = _binned(curve, model)
    is_sought = model.unknown in from_data
    if is_sought:
        model = model.replace(**{model.unknown: unknown_for_lag(model, bins.end / LAGS_IN_A_RECORD)})
    trials = _trials(model, from_data, bins.end)
    # Between a layered wall's coarse trials, a fading would stand in for the unknown and not for the loss.
    may_fade = "biot" in from_data and model.unknown not in trials
    losses = xp.asarray(_LOSSES if may_fade else _LOSSES[:1])

    # The shapes, and how much of the signal each explains, are [trials, scales, losses].
    times = xp.maximum(bins.times / bins.end, 1e-30)
    if model.unknown in trials:
        slid = _master_curves(model, trials, times * bins.end)[:, None]
        log_unknowns = xp.log(trials[model.unknown])[:, None, None]
    else:
        masters = _master_curves(model, trials, xp.asarray(model.wall.time_scale) * np.exp(_LOG_TIMES))
        places = xp.log(times)[None] - _LOG_SCALES[:, None]
        slid = each_of(lambda master: xp.interp(places, _LOG_TIMES, master), masters)
        log_unknowns = xp.asarray(_LOG_SCALES)[None, :, None]
    fading = xp.exp(-losses[:, None] * times[None]) * (np.arange(_BINS + 1) > 0)[None]
    shapes = slid[:, :, None] * fading[None, None]
    explained = bins.explained(shapes)
    rises = bins.is_a_rise(explained.max())
    most_left = _SHALLOW * (bins.squares - explained.max())

    matches = []
    for _ in range(_STARTS if is_sought else 1):
        trial, scale, loss = xp.unravel_index(xp.argmax(explained), explained.shape)
        shape = shapes[trial, scale, loss]
        amplitude, offset = bins.line(shape)
        tried = {name: values[trial] for name, values in trials.items()}
        wall = model.replace(**tried).wall
        here = xp.broadcast_to(log_unknowns, explained.shape)[trial, scale, loss]
        time_scale = wall.time_scale if model.unknown in trials else bins.end * xp.exp(here)
        peak = amplitude * xp.where(bins.counts > 0, shape, 0).max()
        # A slab cools at the rate 2·biot/time_scale.
        of_fading = losses[loss] * time_scale / bins.end / 2
        found = rough._replace(
            lag=time_scale * xp.asarray(wall.lag / wall.time_scale),
            biot=tried.pop("biot") * xp.asarray(model.geometry.cooling_area) + of_fading,
            amplitude=amplitude,
            offset=offset,
            height=peak if model.geometry.watches_rear else amplitude,
            rises=rises,
        )
        is_shallow = bins.squares - explained.max() > abs(most_left)
        matches.append((found, tried, is_shallow))
        explained = xp.where(abs(log_unknowns - here) < _VALLEY_WIDTH, -1, explained)
    return matches
