"""The quick path of a batch: each curve is surveyed, searched for in the table, and judged."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from ..fitting.dispatch import split_batch
from ..fitting.problem import FitProblem
from ..fitting.status import Status
from ..runtime.arrays import altered, namespace
from ..runtime.chunks import Chunk, Group, joined, map_groups, own_part
from .costs import Allowance
from .routes import scales_with_thickness
from .rows import BatchRow, put_rows, take_rows
from .samples import Numbers, Samples, Sampling, curves_for_a_core
from .search.second_optima import first_starts, with_rivals
from .search.survey import Start, starts, survey_of
from .search.tile_search import Rows, TileSearch
from .table.lattice import MOST_AXES, Lattice, Points, is_surely_linear, usual_value


class Quick(NamedTuple):
    """The `rows` of the curves that neither `stand` nor `are_lost` mean nothing."""

    rows: BatchRow
    stand: Bool[np.ndarray, " curves"]
    are_lost: Bool[np.ndarray, " curves"]

    @classmethod
    def blank(cls, curves: int, free: int) -> "Quick":
        return cls(BatchRow.blank(curves, free), np.zeros(curves, bool), np.zeros(curves, bool))


def _for_rows(problem: FitProblem, function: Any, rows: Rows, shared: Any) -> Any:
    curves = split_batch(problem)[0].curve
    per_core = curves_for_a_core(curves.signal.shape[1])
    return joined([part for *_, part in map_groups(function, curves, [Group(rows, None, shared)], per_core)])


def _surveyed(lattice: Lattice, rows: Rows) -> Start:
    return _for_rows(lattice.problem, starts, rows, (lattice.grid.sampling, survey_of(lattice)))


def _ranges(chunk: Chunk, _: None, sampling: Sampling) -> Numbers:
    def of_some(samples: Samples) -> Numbers:
        xp = namespace(samples.signal)
        return xp.std(samples.signal, axis=1, where=True if samples.used is None else samples.used)

    return sampling.map(of_some, chunk)


def _usual_size(sizes: np.ndarray) -> float:
    """The middle one among the larger half, since the others may be a background."""
    sizes = sizes[np.isfinite(sizes) & (sizes != 0)]
    larger = sizes[np.argsort(abs(sizes))][len(sizes) // 2 :]
    return float(np.sort(larger)[len(larger) // 2]) if len(larger) else 1.0


def _lattice(problem: FitProblem, rows: Rows) -> Lattice:
    """A detector that is not linear is tabulated about a usual amplitude, which a first survey finds."""
    if is_surely_linear(problem.model):
        return Lattice(problem, 1.0)
    rough = Lattice(problem, _usual_size(_for_rows(problem, _ranges, rows, Sampling.of(problem))))
    if "amplitude" not in rough.axes:
        return rough
    start = _surveyed(rough, rows)
    return Lattice(problem, _usual_size(np.asarray(start.amplitude)[start.status == Status.OK]))


def _start_points(lattice: Lattice, rows: Rows, start: Start) -> Points:
    """The survey's, with what each curve was given."""
    problem, origin = lattice.problem, lattice.origin
    each, common = split_batch(problem)
    model = eqx.combine(own_part(each.model, rows), common.model)
    model = model.replace(**{name: origin.values[name] for name in problem.free if name in origin.values})
    given = lattice.points_of(model, len(rows) if jax.tree.leaves(each.model) else 1)
    points = np.array(np.broadcast_to(given, (len(rows), given.shape[1])), order="F")
    points[:, survey_of(lattice).axes] = start.point
    if "amplitude" in problem.free:
        place = lattice.coordinates.names.index("amplitude")
        ratios: Any = start.amplitude / lattice.coordinates.scales[place]
        points[:, place] = lattice.coordinates.axes[place].coordinate(np, ratios)
    if lattice.may_fold.any():
        points = first_starts(lattice, points, np.asarray(start.amplitude))
    return points


def _is_physical(problem: FitProblem, rows: Rows) -> Bool[np.ndarray, " rows"]:
    """Whether each curve's own values are. `fit` names what is wrong with the others."""
    is_physical = np.ones(len(rows), bool)
    for holds, _ in problem.model.rules():
        if np.shape(holds) == problem.curve.signal.shape[:1]:
            is_physical &= np.asarray(holds)[rows]
    return is_physical


def _fit_in_table(problem: FitProblem, rows: Rows) -> Quick:
    lattice = _lattice(problem, rows)
    if len(lattice.axes) > MOST_AXES:
        return Quick.blank(len(rows), len(problem.free))
    start = _surveyed(lattice, rows)
    points = _start_points(lattice, rows, start)
    is_usable = start.is_tabulated & _is_physical(problem, rows)
    is_bad = is_usable & (start.status != Status.OK)
    is_sought = is_usable & ~is_bad & np.isfinite(points).all(axis=1)
    allowed_error = float(usual_value(np.asarray(start.allowed_error)[is_sought]))
    allowance = Allowance(lattice, points[is_sought], allowed_error)
    is_sought[is_sought] = allowance.is_worth_it

    search = TileSearch(lattice, survey_of(lattice).axes, allowance)
    end = search.follow(rows, points, among=is_sought)
    if lattice.may_fold.any():
        is_open = np.isfinite(end.fit.judged.unit) & (end.fit.stands | ~end.fit.judged.is_lost)
        if is_open.any():
            put_rows(end, is_open, with_rivals(search, rows[is_open], take_rows(end, is_open)))
    found = end.fit.judged
    stands = np.asarray(end.fit.stands)
    found.row.status[~stands & (found.row.status == Status.OK)] = Status.NOT_CONVERGED
    found.row.status[is_bad] = start.status[is_bad]
    return Quick(found.row, stands | np.asarray(is_bad), ~stands & np.asarray(found.is_lost))


def _with_one_thickness(problem: FitProblem, rows: Rows) -> Quick:
    """Slabs that differ in thickness alone are fitted as one slab, and α is scaled afterwards."""
    thickness = np.asarray(problem.model.geometry.thickness)[rows]
    is_physical = (thickness > 0) & (thickness < np.inf)
    usual = 2 ** np.round(np.log2(_usual_size(thickness[is_physical])))
    slab = altered(problem.model.geometry, thickness=np.asarray(usual))
    found = _fit_in_table(problem.replace(model=problem.model.replace(geometry=slab)), rows)
    place = problem.free.index(problem.unknown)
    of_unknown = found.rows.parameters[:, place], found.rows.uncertainties[:, place]
    for column in (found.rows.value, found.rows.uncertainty, found.rows.rival, *of_unknown):
        column *= (thickness / usual) ** 2
    return Quick(found.rows, found.stand & is_physical, found.are_lost & is_physical)


def fit_quickly(problem: FitProblem, rows: Rows) -> Quick:
    if scales_with_thickness(problem):
        return _with_one_thickness(problem, rows)
    return _fit_in_table(problem, rows)
