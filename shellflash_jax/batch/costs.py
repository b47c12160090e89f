"""When a table pays. Costs are counted in solves of the model, so that no route depends on a clock.

Each curve's share of the tiles that it is expected to need is set against a full fit. What the crowded tiles
save may then be spent on lone curves, which keeps those off the full model's program.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

from ..fitting.problem import FitProblem
from ..fitting.start.survey import further_surveyed
from ..fitting.start.values import names_with_other_starts
from .table.lattice import Lattice, Place, Points, degrees_of, delay_at_the_front
from .table.tile import solves_for_a_tile

# The least that a fit costs: a plain one, one with priors or a robust loss, and one with a second start or
# with a wide survey of its own.
_FIT, _FIT_IN_TURNS, _HARD_FIT = 20, 35, 70
# The survey, and what a tile's visits add to its solves.
_SURVEY, _VISITS = 90, 30
# So few curves are fitted before a batch has even been set up. A search for a second optimum visits about as
# many tiles for few curves as for more, so it needs the second number to pay.
_FEW, _FEW_WITH_TWO_OPTIMA = 16, 40
# For each tile that the survey foresees, a search takes so many: with a third axis, and with a second
# optimum or a free delay at the heated face.
_DETOURS, _HARD_DETOURS = 1.5, 6.0
# A whole tile's usual error with up to two axes and with more, and what halving the tile gains.
_USUAL_ERROR, _USUAL_ERROR_BEYOND, _GAIN_BY_HALVING = 2e-6, 3e-5, 20
_MOST_HALVINGS = 3
# Tiles that do not pay may take this share of a loop over `fit`, and this share of what the others save.
_OF_THE_LOOP, _OF_THE_SAVINGS = 0.1, 0.7


def _fit_cost(problem: FitProblem) -> int:
    model = problem.model
    if names_with_other_starts(model, problem.free):
        return _HARD_FIT
    if not model.geometry.rises_like_a_slab and further_surveyed(model, problem.from_data) is not None:
        return _HARD_FIT
    return _FIT if problem.priors is None and problem.loss is None else _FIT_IN_TURNS


def _tile_cost(axes: tuple[str, ...]) -> int:
    return solves_for_a_tile(degrees_of(axes)) + _VISITS


def _foreseen_tile_cost(problem: FitProblem, axes: tuple[str, ...]) -> float:
    model = problem.model
    if names_with_other_starts(model, problem.free) or delay_at_the_front(model) in problem.free:
        return _HARD_DETOURS * _tile_cost(axes)
    return _DETOURS * _tile_cost(axes) if len(axes) > 2 else _tile_cost(axes)


def is_worth_a_survey(problem: FitProblem, axes: tuple[str, ...]) -> bool:
    """Whether a table would pay if all curves were alike."""
    curves = len(problem.curve.signal)
    few = _FEW_WITH_TWO_OPTIMA if names_with_other_starts(problem.model, problem.free) else _FEW
    return curves > few and curves * _fit_cost(problem) >= _SURVEY + _foreseen_tile_cost(problem, axes)


def _halvings(axes: int, allowed_error: float) -> int:
    usual = _USUAL_ERROR if axes <= 2 else _USUAL_ERROR_BEYOND
    if not allowed_error < usual:
        return 0
    gain = usual / max(allowed_error, usual / _GAIN_BY_HALVING**_MOST_HALVINGS)
    return math.ceil(math.log(gain, _GAIN_BY_HALVING))


def _shares(lattice: Lattice, points: Points, allowed_error: float) -> Float[np.ndarray, " curves"]:
    """Each curve's share of the cost of its tiles, from the whole one to the finest."""
    axes = len(lattice.axes)
    cost = _foreseen_tile_cost(lattice.problem, lattice.axes)
    shares = np.zeros(len(points))
    for level in range(_halvings(axes, allowed_error) + 1):
        levels = np.broadcast_to(level, (len(points), axes))
        for _, members in lattice.nearest(points, levels).grouped():
            shares[members] += cost / len(members)
    return shares


def _afforded(losses: Float[np.ndarray, " curves"], spare: float) -> Bool[np.ndarray, " curves"]:
    """The smallest losses that the `spare` covers. Equal ones go together, so the order does not count."""
    sizes, counts = np.unique(losses[losses > 0], return_counts=True)
    is_covered = np.cumsum(counts * sizes) <= spare
    return losses <= sizes[is_covered].max(initial=0)


class Allowance:
    """What one batch may spend on tiles. Those that an earlier batch has left are paid for again.

    Attributes:
        is_worth_it: For each curve, whether it is to be searched for in the table at all.
    """

    def __init__(self, lattice: Lattice, points: Points, allowed_error: float) -> None:
        """`points` are the curves' starts, and `allowed_error` is that of a table for a usual curve."""
        self._fit = _fit_cost(lattice.problem)
        self._tile = _tile_cost(lattice.axes)
        self._with_detours = _foreseen_tile_cost(lattice.problem, lattice.axes)
        self._built: set[tuple] = set()
        self.is_worth_it = np.ones(len(points), bool)
        self._left = 0.0
        # Each curve that drops out leaves a larger share to the others in its tiles.
        while self.is_worth_it.any():
            shares = _shares(lattice, points[self.is_worth_it], allowed_error)
            savings = np.maximum(self._fit - shares, 0).sum()
            spare = max(_OF_THE_LOOP * self._fit * len(points) + _OF_THE_SAVINGS * savings - _SURVEY, 0)
            self._left = spare + np.minimum(shares, self._fit).sum()
            is_afforded = _afforded(shares - self._fit, spare)
            if is_afforded.all():
                break
            self.is_worth_it[self.is_worth_it] = is_afforded

    def builds(self, place: Place, curves: int) -> bool:
        if place.key in self._built:
            return True
        pays_for_itself = curves * self._fit >= self._with_detours
        if not pays_for_itself and self._left < self._tile:
            return False
        self._left -= self._tile
        self._built.add(place.key)
        return True
