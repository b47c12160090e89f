"""Starting values when the sample answers while the pulse still lasts, as a thin one or a periodic flux does.

The outline takes the pulse for an instant one at its centroid, and all before that for baseline. Where the
signal has moved by then, the model's own curve is tried on a grid of lags and losses instead.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from ...physics.model import FlashModel
from ...physics.thermogram import Thermogram
from ...runtime.arrays import constant, namespace, select, while_loop
from ...solvers.modal import Modal
from ...solvers.model_curve import model_curve
from .starting_values import Outline, unknown_for_lag
from .templates import RISE_EVIDENCE, without_gross_spikes

# Lags in units of the record's length, and rates of cooling in its inverse.
_LAGS, _COOLING = map(np.ravel, np.meshgrid(np.geomspace(1e-4, 0.3, 9), [0, *np.geomspace(0.3, 1000, 11)]))
# A slab's L²/α is six lags, and it cools at the rate 2·biot·α/L².
_BIOTS = np.minimum(3 * _LAGS * _COOLING, 3.0)
# The signal has moved under the pulse if its rms there passes this share of the outline's height.
_MOVED = 0.2
# A pulse whose centroid lies beyond this share of the record is long, whatever the signal does.
_LONG = 0.05


class _Trial(NamedTuple):
    explained: Any
    values: Any
    amplitude: Any
    offset: Any
    height: Any


def _moves_under_the_pulse(curve: Thermogram, model: FlashModel, rough: Outline) -> Bool[Array, ""]:
    xp = namespace(curve, model, rough)
    delay = xp.asarray(model.delay)
    under = curve.used & (curve.times > 0) & (curve.times < 2 * delay)
    squares = xp.where(under, (curve.signal - rough.offset) ** 2, 0).sum()
    has_moved = squares > under.sum() * (_MOVED * rough.height) ** 2
    # A place near the heated face moves under any pulse.
    return (has_moved & model.geometry.watches_rear) | (
        xp.asarray(model.pulse.centroid) > _LONG * curve.times[-1]
    )


def under_a_long_pulse(
    curve: Thermogram, model: FlashModel, from_data: Sequence[str], rough: Outline
) -> tuple[Outline, FlashModel]:
    """The outline and the starting model, improved where the pulse is long and otherwise as they are."""
    if model.pulse.instant:
        return rough, model
    xp = namespace(curve, model, rough)
    fixed_curve, fixed, fixed_rough = constant((curve, model, rough))
    fixed_curve = fixed_curve.replace(signal=without_gross_spikes(fixed_curve.signal, fixed_curve.used))
    is_needed = _moves_under_the_pulse(fixed_curve, fixed, fixed_rough)
    if isinstance(is_needed, np.bool_) and not is_needed:
        return rough, model
    best, squares = _best_trial(fixed_curve, fixed, from_data, is_needed)

    is_better = is_needed & (best.explained > 0)
    unexplained = xp.maximum(1 - best.explained / squares, 1e-30)
    rises = rough.rises | (-curve.used.sum() * xp.log(unexplained) > RISE_EVIDENCE)
    found = {model.unknown: best.values[0], "biot": best.values[1]}
    found |= {"amplitude": best.amplitude, "offset": best.offset}
    starts = {
        name: xp.where(is_better, found[name], getattr(model, name)) for name in found if name in from_data
    }
    improved = rough._replace(amplitude=best.amplitude, offset=best.offset, height=best.height, rises=rises)
    return select(is_better, improved, rough), model.replace(**starts)


def _best_trial(
    curve: Thermogram, model: FlashModel, from_data: Sequence[str], is_needed: Bool[Array, ""]
) -> tuple[_Trial, Array]:
    """The trial that explains most of the signal's squares about its mean, and those squares."""
    xp = namespace(curve, model)
    names = (model.unknown, "biot")
    grid = (unknown_for_lag(model, xp.asarray(_LAGS * curve.times[-1])), xp.asarray(_BIOTS))
    # The starting model is the first trial. A value that was given stays as it is.
    columns = []
    for name, values in zip(names, grid, strict=True):
        start = getattr(model, name)
        columns.append(xp.append(start, values if name in from_data else xp.full_like(values, start)))
    trials = xp.stack(columns, axis=1)

    linear = model.replace(amplitude=xp.ones(()), offset=xp.zeros(()), nonlinear=None, solver=None)
    shapes = model_curve(linear, names, Modal(), curve.times)
    baseline = model.baseline(curve.times)
    weights = curve.used / curve.used.sum()
    mean = (curve.signal - baseline) @ weights
    excursions = (curve.signal - baseline - mean) * curve.used

    def try_next(state: tuple[Any, _Trial]) -> tuple[Any, _Trial]:
        index, best = state
        shape = shapes.signal(trials[index]) - baseline
        centred = (shape - shape @ weights) * curve.used
        amplitude = (centred @ excursions) / (centred @ centred)
        explained = amplitude * (centred @ excursions)
        offset = mean - amplitude * (shape @ weights)
        trial = _Trial(explained, trials[index], amplitude, offset, amplitude * abs(shape).max())
        return index + 1, select(explained > best.explained, trial, best)

    zero = xp.zeros(())
    first = (xp.asarray(0), _Trial(zero, trials[0], zero, zero, zero))
    _, best = while_loop(lambda state: is_needed & (state[0] < len(trials)), try_next, first)
    return best, excursions @ excursions
