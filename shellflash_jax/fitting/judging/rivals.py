"""Whether values outside a fit's interval explain the curve about as well as the optimum does.

Some effects can trade places with a part of the sample's own curve. That gives a second optimum, and in more
noise the two merge into one valley with a shoulder. Both make the interval too narrow.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...runtime.arrays import Array, each_of, namespace
from ..problem import FitProblem
from ..search.levenberg_marquardt import levenberg_marquardt
from ..search.matrices import invert
from ..search.quadratic import Limits, Objective, Optimum, Vector
from ..search.residuals import Misfit
from ..start.values import names_with_other_starts
from .covariance import Spread

# A shoulder is sought this many standard uncertainties to either side. A parabola's χ² has risen by 9 there.
SHOULDER = 3.0
# Less than this share of a parabola's rise means that under 94 % of such intervals hold the truth.
_TOO_FLAT = 7 / 9
# A value within this many standard uncertainties is inside the interval already.
_INSIDE = 2.0
# χ² is needed only to about 0.1, which is this `Quadratic.distance`.
_SLACK, _MOST_STEPS = 1e5, 20


class Ends(NamedTuple):
    """Where several searches ended, and with which sums of squares."""

    points: Float[Array, "searches free"]
    squares: Float[Array, " searches"]


def is_rival(excess: Any, distance: Any) -> Bool[Array, "*ends"]:
    """`excess` is χ² over the optimum's, and `distance` the result's change in standard uncertainties."""
    of_parabola = namespace(distance).minimum(abs(distance), SHOULDER) ** 2
    return (abs(distance) > _INSIDE) & (excess < _TOO_FLAT * of_parabola)


def _shoulders(objective: Objective, optimum: Optimum, limits: Limits, result: int, deviation: Array) -> Ends:
    """The best fits with the result held to either side of its optimum."""
    xp = namespace(optimum.point)
    inverse = invert(optimum.near.normal.matrix)
    along_valley = inverse[result] / inverse[result, result]
    is_held = np.arange(len(optimum.point)) == result

    def at(change: Array) -> tuple[Vector, Array]:
        start = xp.clip(optimum.point + change * along_valley, limits.lower, limits.upper)
        lower = xp.where(is_held, start, limits.lower)
        upper = xp.where(is_held, start, limits.upper)
        held = limits._replace(lower=lower, upper=upper)
        found = levenberg_marquardt(objective, start, held, _MOST_STEPS, _SLACK)
        return found.point, found.near.squares - found.near.gain(found.point)

    return Ends(*each_of(at, SHOULDER * deviation * np.array([-1.0, 1.0])))


def rival_point(
    objective: Objective,
    optimum: Optimum,
    ends: Ends,
    limits: Limits,
    result: int,
    deviation: Array,
    may_fold: bool,
) -> Vector:
    """The likeliest rival, or NaN.

    Args:
        objective: The sum of squares.
        optimum: The best of the `ends`.
        ends: Of the searches from all starts.
        limits: Of those searches.
        result: The place in a point of the parameter that the fit is for.
        deviation: Its standard uncertainty, in coordinates.
        may_fold: Whether the valley may have a shoulder.
    """
    xp = namespace(ends, deviation)
    if may_fold:
        shoulders = _shoulders(objective, optimum, limits, result, deviation)
        ends = Ends(*map(xp.concatenate, zip(ends, shoulders, strict=True)))
    # This much of the sum of squares is 1 of χ², in correlated noise too.
    unit = deviation**2 / invert(optimum.near.normal.matrix)[result, result]
    excess = (ends.squares - optimum.near.squares) / unit
    are_rivals = is_rival(excess, (ends.points[:, result] - optimum.point[result]) / deviation)
    likeliest = xp.argmin(xp.where(are_rivals, excess, np.inf))
    return xp.where(are_rivals.any(), ends.points[likeliest], np.nan)


def rival_of(
    problem: FitProblem, misfit: Misfit, optimum: Optimum, ends: Ends, limits: Limits, errors: Spread
) -> dict[str, Array] | None:
    """Other parameters that fit one curve about as well. A traced fit gives NaN if there are none."""
    may_fold = bool(names_with_other_starts(problem.model, problem.free))
    if len(ends.points) == 1 and not may_fold:
        return None
    result = problem.free.index(problem.headline)
    slope = misfit.coordinates.slopes(optimum.point)[result]
    deviation = errors.covariance[result, result] ** 0.5 / abs(slope)
    point = rival_point(misfit, optimum, ends, limits, result, deviation, may_fold)
    if namespace(point) is np and np.isnan(point).any():
        return None
    return dict(zip(problem.free, misfit.coordinates.values(point), strict=True))
