"""The default way through time: Diffrax's solver and controller, stepped by hand.

`diffeqsolve` checks its arguments by a call to the host, which an exported module cannot make.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .stepper import State, TridiagonalKenCarp5
from .taped_loop import taped_loop


class _Step(NamedTuple):
    start: Any
    end: Any
    last: Array
    state: State
    slope: State
    jumped: Array
    control: Any
    healthy: Any


class Course(NamedTuple):
    """How to integrate from time 0 to `end`."""

    stepper: Any
    controller: diffrax.AbstractStepSizeController
    first_step: Array
    end: Array
    max_steps: int


def march(
    rate: Callable,
    start: State,
    times: Float[Array, " samples"],
    keep: Callable,
    course: Course,
    reversible: bool,
) -> Float[Array, " samples"]:
    """The number `keep(state)`, which is linear in the state, at `times`; or NaN on failure."""
    stepper: TridiagonalKenCarp5 = course.stepper
    term, zero, order = diffrax.ODETerm(rate), jnp.zeros(()), 5

    def turn(now: _Step) -> tuple[_Step, Array]:
        after, error, dense, slope, _ = stepper.step(
            term, now.start, now.end, now.state, None, now.slope, now.jumped
        )
        accept, begin, end, jumped, control, result = course.controller.adapt_step_size(
            now.start, now.end, now.state, after, None, error, order, now.control
        )
        state, slope, jumped = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old),
            (after, slope, jumped),
            (now.state, now.slope, now.jumped),
        )
        values = jnp.where(accept, jnp.array([keep(dense[name]) for name in ("y0", "y1", "k0", "k1")]), 0)
        following = _Step(
            begin, end, now.last, state, slope, jumped, control, result == diffrax.RESULTS.successful
        )
        return following, jnp.append(jnp.array([now.start, now.end]), values)

    end, control = course.controller.init(
        term, zero, course.end, start, course.first_step, None, stepper.func, order
    )
    first = _Step(
        zero, end, course.end, start, rate(zero, start, None), jnp.array(False), control, jnp.array(True)
    )
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), first)
    count, last, rows = taped_loop(
        lambda now: now.healthy & (now.start < now.last), turn, first, course.max_steps, reversible
    )

    # A rejected step starts where the next one does, so the last to start before a time is the one that
    # counts.
    starts = jnp.where(jnp.arange(len(rows)) < count, rows[:, 0], jnp.inf)
    begin, end, before, after, rising, risen = rows[jnp.maximum(jnp.searchsorted(starts, times) - 1, 0)].T
    part, change = (times - begin) / (end - begin), after - before
    cubic = before + part * (
        rising + part * (3 * change - 2 * rising - risen + part * (rising + risen - 2 * change))
    )
    return jnp.where(last.healthy & (last.start >= last.last), cubic, jnp.nan)
