"""Bounded least squares with Marquardt's scaled damping.

Each step solves (JᵀJ + λ·diag JᵀJ)·δ = −Jᵀr. The damping λ falls tenfold after a step that gains what the
linear model predicts, doubles after one that gains less, and rises tenfold after one that loses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.arrays import namespace, select, while_loop
from .quadratic import Limits, Objective, Optimum, Quadratic, Vector

_FIRST_DAMPING = 1e-4
_MOST_REJECTIONS = 10
# A usual fit takes five. A thin sample under a long pulse has a narrow, curved valley, and may take two
# hundred.
_MOST_STEPS = 300
# A search that stalls within this many times its goal, a thirtieth of an uncertainty, has converged all the
# same.
_NEAR_ENOUGH = 1e3
# A search from a further start gives up while its squares are this many times the best, after so many steps,
# or once a step can gain under 1 % of them. That is this `Quadratic.distance` for each sample.
_HOPELESS, _FAIR_TRY, _SETTLED = 2.0, 15, 1e4


class _Search(NamedTuple):
    best: Quadratic
    distance: Any
    damping: Any
    steps: Any
    rejections: Any


def blank_quadratic(objective: Objective, point: Vector) -> Any:
    """What a traced loop needs to begin with."""
    if namespace(point) is np:
        return None
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda at: objective.quadratic(at), point))


def levenberg_marquardt(
    objective: Objective,
    start: Vector,
    limits: Limits,
    max_steps: int | None = None,
    slack: float = 1.0,
    to_beat: Any = np.inf,
) -> Optimum:
    """It stops at a `Quadratic.distance` of `slack`. Residuals that start as NaN stop it at once.

    `to_beat` is the least sum of squares that another search has reached.
    """
    xp = namespace(start, limits)

    def unfinished(search: _Search) -> Any:
        stalled = (search.rejections > _MOST_REJECTIONS) | (search.steps >= (max_steps or _MOST_STEPS))
        has_tried = (search.steps >= _FAIR_TRY) | (search.distance < _SETTLED * limits.samples)
        is_hopeless = has_tried & (search.best.squares > _HOPELESS * to_beat)
        return (search.distance > slack) & xp.logical_not(stalled | is_hopeless)

    def advance(search: _Search) -> _Search:
        first = search.steps == 0
        there = objective.quadratic(select(first, start, search.best.moved(limits, search.damping)))
        gain = search.best.squares - there.squares
        better = first | (gain > 0)
        as_predicted = gain > 0.5 * search.best.gain(there.point)
        after_a_gain = xp.where(as_predicted, 0.1, 2)
        damping = search.damping * xp.where(first, 1, xp.where(better, after_a_gain, 10))
        best = select(better, there, search.best)
        rejections = xp.where(better, 0, search.rejections + 1)
        return _Search(best, best.distance(limits), damping, search.steps + 1, rejections)

    if xp is np:
        first = objective.quadratic(start)
        search = _Search(first, first.distance(limits), _FIRST_DAMPING, 1, 0)
    else:  # the loop makes the first evaluation too, so that the program holds the model once
        search = _Search(
            blank_quadratic(objective, start),
            jnp.asarray(np.inf),
            jnp.asarray(_FIRST_DAMPING),
            jnp.asarray(0),
            jnp.asarray(0),
        )
    best, distance, *_ = while_loop(unfinished, advance, search)
    # Once there, the last undamped step costs nothing.
    return Optimum(
        xp.where(distance <= slack, best.moved(limits), best.point), best, distance < _NEAR_ENOUGH * slack
    )
