"""Starting values for samples whose curve is unlike a slab's: along a plate, at the front face or at a probe.

The sample's own curve is computed once, on a grid that is even in log time, and slid along the data.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from ..physics.model import FlashModel, argument_names
from ..physics.pulse import InstantPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import constant, namespace, unchecked
from ..solvers.modal import Modal
from ..solvers.model_curve import model_curve
from .starting_values import HALF_RISE_PER_LAG, Outline, outline, starting_model, unknown_for_lag
from .templates import LogBins, best_template

# Times in units of the wall's time scale; time scales, and rates of loss, in units of the record.
_LOG_TIMES = np.linspace(np.log(1e-5), np.log(1e7), 280)
_LOG_SCALES = np.arange(np.log(1e-6), np.log(30), 0.1)
_LOSSES = np.array([0, 0.15, 0.4, 0.8, 1.5, 3])
_BINS = 60
# A pulse is over after this many of its centroids, or nearly so.
_PULSE_ENDS = 2.5
# A first guess at how many lags a record lasts. It only sets the proportions of a layered wall.
_LAGS_IN_A_RECORD = 12
# When an insulated slab's rear face passes 25, 50, 75 and 100 % of its rise, in lags.
_SLAB_CROSSINGS = np.array([0.56, HALF_RISE_PER_LAG, 1.26, 5])
_OF_DETECTOR = argument_names(lambda effect: effect.belongs_to == "instrument")


def rough_shape(curve: Thermogram, model: FlashModel, from_data: list[str]) -> tuple[Outline, FlashModel]:
    """The curve's outline, and `model` with starting values for the parameters in `from_data`."""
    rough = outline(curve, model)
    if model.geometry.rises_like_a_slab:
        return rough, starting_model(model, from_data, rough)
    found, surveyed = _survey(*constant((curve, model, rough)), from_data)
    started = starting_model(model, from_data, found).replace(**surveyed)
    if model.geometry.watches_rear:
        return found._replace(lag=rough.lag), started
    # Nearer the heated face, the curve's own scales are those of the rear face.
    return found._replace(crossings=constant(model.delay) + found.lag * _SLAB_CROSSINGS), started


def _master_curves(
    model: FlashModel, surveyed: tuple[str, ...], trials: Float[np.ndarray, "trials surveyed"]
) -> Float[Array, "trials times"]:
    """The bare sample's rise at `_LOG_TIMES` after an instant pulse, for each trial of the surveyed
    parameters.
    """
    xp = namespace(model)
    bare = FlashModel.blank(model.geometry, unchecked(InstantPulse))
    of_sample = {
        name: value for name, value in model.values.items() if name not in (*_OF_DETECTOR, *bare.values)
    }
    bare = bare.replace(**{name: value for name, value in of_sample.items() if name in vars(bare)})
    bare = bare.replace(**{model.unknown: model.values[model.unknown]})
    sampled = model_curve(bare, surveyed, Modal(), xp.asarray(model.wall.time_scale) * np.exp(_LOG_TIMES))
    if xp is np:
        return np.stack([sampled.signal(trial) for trial in trials])  # type: ignore[return-value]
    return jax.lax.map(sampled.signal, trials)


def _survey(
    curve: Thermogram, model: FlashModel, rough: Outline, from_data: Sequence[str]
) -> tuple[Outline, dict[str, Array]]:
    """The outline by the sample's own curve, and the best trial of a free parameter that reshapes
    that curve.
    """
    xp = namespace(curve, model)
    delay = xp.asarray(model.delay)
    # An instant pulse stands in for the real one, so the samples under it are left out.
    weights = curve.used * xp.where((curve.times <= 0) | (curve.times > _PULSE_ENDS * delay), 1.0, 0.0)
    bins = LogBins.of(curve.times - delay, curve.signal - model.baseline(curve.times), weights, _BINS)
    if model.unknown in from_data:
        model = model.replace(**{model.unknown: unknown_for_lag(model, bins.end / _LAGS_IN_A_RECORD)})
    surveyed = tuple(
        name for name in from_data if name in model.parameters and model.parameters[name].surveyed
    )[:1]
    trials = np.array(model.parameters[surveyed[0]].surveyed)[:, None] if surveyed else np.zeros((1, 0))

    times = xp.maximum(bins.times / bins.end, 1e-30)
    places = xp.log(times)[None] - _LOG_SCALES[:, None]
    masters = _master_curves(model, surveyed, trials)
    shapes = xp.stack([xp.interp(places, _LOG_TIMES, master) for master in masters])
    fading = xp.exp(-_LOSSES[:, None] * times[None]) * (np.arange(_BINS + 1) > 0)[None]
    match = best_template(shapes[:, :, None] * fading[None, None], bins)
    trial, scale, loss = match.index

    time_scale = bins.end * xp.exp(xp.asarray(_LOG_SCALES)[scale])
    peak = match.amplitude * xp.where(bins.counts > 0, match.shape, 0).max()
    found = rough._replace(
        lag=time_scale * xp.asarray(model.wall.lag / model.wall.time_scale),
        biot=xp.asarray(_LOSSES)[loss] * time_scale / bins.end / 2,
        amplitude=match.amplitude,
        offset=match.offset,
        height=peak if model.geometry.watches_rear else match.amplitude,
        rises=match.rises,
    )
    return found, {name: xp.asarray(trials)[trial, 0] for name in surveyed}
