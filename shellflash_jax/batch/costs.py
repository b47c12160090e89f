"""When a table pays. Costs are counted in solves of the model, so that no route depends on a clock."""

from ..fitting.problem import FitProblem
from ..fitting.start.values import names_with_other_starts
from .table.lattice import Place, degrees_of, delay_at_the_front
from .table.tile import solves_for_a_tile

# The least that a fit costs: a plain one, one with priors or a robust loss, and one with a second start or
# with a free delay at the heated face.
_FIT, _FIT_IN_TURNS, _HARD_FIT = 20, 30, 100
# A curve with a second start takes about so many searches in the table.
_SEARCHES = 5
_SURVEY, _VISIT = 120, 5
# Like curves take about so many tiles for each axis beyond the first.
_TILES_FOR_AN_AXIS = 3
# So few curves are fitted before a batch has even been set up.
_FEW = 16
# Beyond the fits that they have saved, tiles for a few curves each may cost this share of a loop.
_RISKED = 0.3


def _fit_cost(problem: FitProblem) -> int:
    if (
        names_with_other_starts(problem.model, problem.free)
        or delay_at_the_front(problem.model) in problem.free
    ):
        return _HARD_FIT
    return _FIT if problem.priors is None and problem.loss is None else _FIT_IN_TURNS


def is_worth_a_table(problem: FitProblem, axes: tuple[str, ...]) -> bool:
    curves = len(problem.curve.signal)
    tiles = _TILES_FOR_AN_AXIS * (len(axes) - 1)
    return curves > _FEW and curves * _fit_cost(problem) >= _SURVEY + tiles * solves_for_a_tile(
        degrees_of(axes)
    )


class Allowance:
    """What one batch may still spend on tiles. Those that an earlier batch has left are paid for again."""

    def __init__(self, problem: FitProblem, axes: tuple[str, ...], curves: int) -> None:
        self._fit = _fit_cost(problem)
        self._searches = _SEARCHES if names_with_other_starts(problem.model, problem.free) else 1
        self._loop = curves * self._fit
        self._tile = solves_for_a_tile(degrees_of(axes))
        self._owed = 0.0
        self._built: set[tuple] = set()

    def builds(self, place: Place, curves: int) -> bool:
        """A tile that these curves alone pay for may run the debt up to the cost of a whole loop."""
        if place.key in self._built:
            return True
        pays_for_itself = curves * self._fit >= self._tile
        if self._built and self._owed + self._tile > self._loop * (1 if pays_for_itself else _RISKED):
            return False
        self._owed += self._tile
        self._built.add(place.key)
        return True

    def visited(self, served: int) -> None:
        self._owed += _VISIT - served * self._fit / self._searches
