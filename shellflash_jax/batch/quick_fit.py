"""The quick path of a batch: where its curves' walks begin, which of their ends counts, and its status.

Where a free effect may have a second optimum, the walk is repeated from the other starts that `fit` tries,
and with the result held to either side.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..fitting.dispatch import prepared, split_batch
from ..fitting.judging.rivals import SHOULDER, is_rival
from ..fitting.judging.verdict import verdict
from ..fitting.problem import FitProblem
from ..fitting.search.coordinates import Coordinates
from ..fitting.start.outline import Outline
from ..fitting.start.survey import rough_shape
from ..fitting.start.values import other_starts
from ..fitting.status import CONTRADICTED, FIRST_FAILURE, Status
from ..noise.levels import sample_noise
from ..physics.model import FlashModel
from ..runtime.chunks import own_part
from .lattice import MOST_AXES, Lattice, Place, Points
from .rows import BatchRow, put_rows, take_rows
from .samples import Numbers
from .walk import FAR_WORSE, End, Flags, Members, Walk, by_tile, excess, spread

# The first tile is chosen by the outlines of a few strong curves, among so many that are looked at.
_LOOKED_AT, _OUTLINED = 32, 3
# No table serves a curve whose noise is below this share of its range.
_NOISELESS = 1e-6
# So many curves go first, and find the tile in which all others begin.
_SCOUTS = 64


class Quick(NamedTuple):
    """The `rows` of the curves that neither `stand` nor are `lost` mean nothing."""

    rows: BatchRow
    stand: Flags
    are_lost: Flags


def _usual_starts(problem: FitProblem) -> list[FlashModel]:
    """Where `fit` would start a few strong curves. There are none if those have no rise, or no noise."""
    each, common = split_batch(problem)
    rows = spread(len(problem.curve.signal), _LOOKED_AT)
    strengths = np.nan_to_num(np.std(np.nan_to_num(problem.curve.signal[rows]), axis=1), posinf=0)
    starts = []
    # Every third one, since the very strongest may all be faulty.
    for row in rows[np.argsort(-strengths)][::3]:
        one = prepared(eqx.combine(own_part(each, row), common))
        curve = one.restricted
        rough, (model, *_) = rough_shape(curve, one.model, one.from_data)
        signal = curve.signal[curve.used]
        if rough.rises and model.is_valid() and sample_noise(signal, order=6) > _NOISELESS * np.ptp(signal):
            starts.append(model)
        if len(starts) == _OUTLINED:
            break
    return starts


def _valid_rows(problem: FitProblem, points: Points) -> Members:
    """Those whose own values are physical. `fit` names what is wrong with the others."""
    is_valid = np.isfinite(points).all(axis=1)
    for holds, _ in problem.model.rules():
        if np.shape(holds) == is_valid.shape:
            is_valid &= np.asarray(holds)
    return np.flatnonzero(is_valid)


def _from_trials(walk: Walk, rows: Members, given: Points, usual: Place) -> End:
    """Each curve begins in the `usual` tile, but for the values that it was given."""
    lattice = walk.lattice
    is_sought = lattice.is_free & (np.arange(len(lattice.is_free)) < len(lattice.axes))
    starts = np.where(is_sought, np.nan, given[rows])
    everywhere = Place(*(np.tile(part, (len(rows), 1)) for part in usual))
    end = walk.follow(rows, starts, walk.moved(everywhere, starts), may_leap=True)
    # A gross misfit may be a false optimum, such as a falling curve that is taken for a negative rise.
    lost = np.flatnonzero(walk.is_lost(end.attempt))
    if len(lost):
        again = walk.leap(rows[lost], starts[lost], usual)
        is_better = again.attempt.squares < end.attempt.squares[lost]
        is_better |= again.stands & ~end.stands[lost] & ~walk.is_lost(again.attempt)
        put_rows(end, lost[is_better], take_rows(again, is_better))
    return end


def _first_ends(walk: Walk, rows: Members, given: Points, usual: Place) -> End:
    scouts = _from_trials(walk, rows[spread(len(rows), _SCOUTS)], given, usual)
    if len(rows) <= _SCOUTS:
        return scouts
    are_good = (
        scouts.stands
        & np.isin(scouts.attempt.status, (Status.OK, *CONTRADICTED))
        & ~walk.is_lost(scouts.attempt)
    )
    if are_good.any():
        levels = next(by_tile(take_rows(scouts.place, are_good)))[0].levels
        middle = np.median(scouts.attempt.point[are_good], axis=0)
        # Where there may be several optima, the first search starts where that of `fit` does.
        may_fold = walk.lattice.may_fold
        steps = np.where(may_fold, usual.steps * 2**levels, walk.lattice.nearest(middle, levels))
        usual = Place(levels, steps)
    return _from_trials(walk, rows, given, usual)


def _found_model(problem: FitProblem, lattice: Lattice, points: Points) -> FlashModel:
    """The usual model, with each curve's own value for each of its arguments that is free."""
    values = dict(zip(lattice.coordinates.names, lattice.coordinates.values(points).T, strict=True))
    return lattice.origin.replace(
        **{name: values[name] for name in problem.free if name in lattice.origin.values}
    )


def _other_starts(problem: FitProblem, lattice: Lattice, end: End) -> list[Points]:
    """Those of `fit`, with the first optimum in place of the curve's outline."""
    points = end.attempt.point
    found = _found_model(problem, lattice, points)  # type: ignore[arg-type]
    given = lattice.origin.replace(
        **{name: problem.model.values[name] for name in problem.from_data if name in problem.model.values}
    )
    lag = lattice.lags(points) + found.delay - given.delay  # type: ignore[arg-type]
    biot = found.biot * lattice.origin.geometry.cooling_area
    rough = Outline(lag, biot, found.amplitude, found.offset, end.attempt.height, np.ones(4), np.True_)  # type: ignore[arg-type]
    is_started = np.isin(lattice.coordinates.names, problem.from_data)
    starts = (
        lattice.points_of(model, len(points))
        for model in other_starts(lattice.origin, problem.from_data, rough)
    )
    return [np.where(is_started, np.clip(start, lattice.lower, lattice.upper), points) for start in starts]


def _with_rivals(problem: FitProblem, walk: Walk, rows: Members, first: End) -> tuple[End, Numbers]:
    """The best end from all starts, and the result at its likeliest rival or NaN.

    If a search is in doubt, none stands.
    """
    lattice = walk.lattice
    best = jax.tree.map(np.copy, first)
    ends = [first]
    for starts in _other_starts(problem, lattice, first):
        levels = np.zeros_like(first.place.levels)
        place = Place(levels, lattice.nearest(starts, levels))
        other = walk.follow(rows, starts, place, best=best.attempt)
        is_better = excess(other.attempt, best.attempt) < 0
        put_rows(best, is_better, take_rows(other, is_better))
        ends.append(other)

    found = best.attempt
    deviation = found.deviations[:, walk.result]
    for side in (-SHOULDER, SHOULDER):
        starts = found.point.copy()
        starts[:, walk.free] += side * deviation[:, None] * found.valley
        starts = np.clip(np.where(np.isfinite(starts), starts, found.point), lattice.lower, lattice.upper)
        ends.append(walk.follow(rows, starts, walk.moved(best.place, starts), holds_result=True, best=found))

    result = walk.free[walk.result]
    rivals = np.full(len(rows), np.nan)
    least_worse = np.full(len(rows), np.inf)
    is_in_doubt = np.zeros(len(rows), bool)
    for end in ends:
        worse = excess(end.attempt, found)
        distance = (end.attempt.point[:, result] - found.point[:, result]) / deviation
        is_likeliest = is_rival(worse, distance) & (worse < least_worse)
        rivals[is_likeliest] = lattice.coordinates.values(end.attempt.point)[is_likeliest, result]
        least_worse[is_likeliest] = worse[is_likeliest]
        is_in_doubt |= ~end.stands & ((worse < FAR_WORSE) | np.isinf(worse))
    return best._replace(stands=best.stands & ~is_in_doubt), rivals


def _rows(problem: FitProblem, walk: Walk, end: End, rivals: Numbers) -> BatchRow:
    lattice = walk.lattice
    found = end.attempt
    names = [lattice.coordinates.names[place] for place in walk.free]
    order = [names.index(name) for name in problem.free]
    values = lattice.coordinates.values(found.point)
    parameters = values[:, walk.free[order]]
    uncertainties = (found.deviations * abs(lattice.coordinates.slopes(found.point))[:, walk.free])[:, order]

    # What is too uncertain is judged on the curve's own scales, as a single fit judges it.
    amplitudes = values[:, lattice.coordinates.names.index("amplitude")]
    own = Coordinates.around(
        lattice.origin.replace(amplitude=amplitudes),
        problem.free,
        found.height,
        lattice.lags(found.point),  # type: ignore[arg-type]
    )
    point = own.unbounded(parameters)
    is_undetermined = own.too_wide(point, uncertainties / abs(own.slopes(point))).any(axis=1)

    value = np.broadcast_to(getattr(lattice.origin, problem.unknown), amplitudes.shape)
    uncertainty = np.zeros(len(amplitudes))
    if problem.unknown in lattice.axes:
        value = values[:, lattice.axes.index(problem.unknown)]  # type: ignore[assignment]
    if problem.unknown in problem.free:
        uncertainty = uncertainties[:, problem.free.index(problem.unknown)]  # type: ignore[assignment]
    cases = (
        (is_undetermined, Status.UNDETERMINED),
        (~np.isnan(rivals), Status.TWO_OPTIMA),
        (~end.stands, Status.NOT_CONVERGED),
    )
    bad_input = np.where(found.status >= FIRST_FAILURE, found.status, Status.OK)
    fields = verdict(
        lattice.origin,
        value,  # type: ignore[arg-type]
        uncertainty,  # type: ignore[arg-type]
        *cases,
        bad_input=bad_input,  # type: ignore[arg-type]
        of_residuals=found.status,  # type: ignore[arg-type]
    )  # type: ignore[arg-type]
    is_at_bound = (found.point <= lattice.lower) | (found.point >= lattice.upper)
    row = BatchRow(
        value=fields["value"],
        uncertainty=fields["uncertainty"],
        status=fields["status"],
        parameters=parameters,
        uncertainties=uncertainties,
        misfit=found.misfit,
        reduced_chi_square=found.reduced_chi_square,
        rival=rivals,
        is_at_bound=is_at_bound[:, walk.free[order]],
    )
    for column in row[3:-1]:
        column[row.status >= FIRST_FAILURE] = np.nan  # type: ignore[index]
    return row


def fit_quickly(problem: FitProblem) -> Quick | None:
    """One block of curves, on the host. None if tiles cannot serve it."""
    count = len(problem.curve.signal)
    starts = _usual_starts(problem)
    if not starts:
        return None
    lattice = Lattice(problem, float(np.median([model.amplitude for model in starts])) or 1.0)
    placeholders = {
        name: lattice.origin.values[name] for name in problem.free if name in lattice.origin.values
    }
    given = lattice.points_of(problem.model.replace(**placeholders), count)
    rows = _valid_rows(problem, given)
    if len(lattice.axes) > MOST_AXES or not len(rows):
        return None
    middle = np.median([lattice.points_of(model, 1)[0] for model in starts], axis=0)
    levels = np.zeros(len(lattice.axes), int)
    walk = Walk(problem, lattice)
    end = _first_ends(walk, rows, given, Place(levels, lattice.nearest(middle, levels)))

    rivals = np.full(len(rows), np.nan)
    is_open = (end.attempt.status < FIRST_FAILURE) & np.isfinite(end.attempt.squares)
    is_open &= end.stands | ~walk.is_lost(end.attempt)
    if lattice.may_fold.any() and is_open.any():
        best, rivals[is_open] = _with_rivals(problem, walk, rows[is_open], take_rows(end, is_open))
        put_rows(end, is_open, best)

    found = Quick(BatchRow.blank(count, len(problem.free)), np.zeros(count, bool), np.zeros(count, bool))
    put_rows(
        found,
        rows,
        Quick(_rows(problem, walk, end, rivals), end.stands, ~end.stands & walk.is_lost(end.attempt)),
    )
    return found
