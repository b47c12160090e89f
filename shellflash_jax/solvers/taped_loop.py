"""A while loop that records a row for each turn, and its discrete adjoint."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

Turn = Callable[[Any], tuple[Any, Array]]


def _loop(unfinished: Callable, turn: Turn, state: Any, most: int, taped: bool) -> Any:
    def advance(carry: Any) -> Any:
        count, state, rows, tape = carry
        after, row = turn(state)
        tape = jax.tree.map(lambda kept, now: kept.at[count].set(now), tape, state) if taped else None
        return count + 1, after, rows.at[count].set(row), tape

    row = jax.eval_shape(turn, state)[1]
    tape = jax.tree.map(lambda now: jnp.zeros((most, *jnp.shape(now)), now.dtype), state) if taped else None
    start = (0, state, jnp.zeros((most, *row.shape), row.dtype), tape)
    return jax.lax.while_loop(lambda carry: (carry[0] < most) & unfinished(carry[1]), advance, start)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _reversible(unfinished: Callable, turn: Callable, most: int, state: Any, constants: Any) -> Any:
    return _loop(unfinished, lambda state: turn(state, *constants), state, most, False)[:3]


def _forward(unfinished: Callable, turn: Callable, most: int, state: Any, constants: Any) -> Any:
    count, last, rows, tape = _loop(unfinished, lambda state: turn(state, *constants), state, most, True)
    return (count, last, rows), (count, tape, (state, constants))


def _backward(_: Callable, turn: Callable, __: int, kept: Any, cotangents: Any) -> Any:
    (count, tape, moving), of_rows = kept, cotangents[2]
    constants = moving[1]

    def undo(turns_undone: Array, pulls: Any) -> Any:
        index = count - 1 - turns_undone
        state = jax.tree.map(lambda column: column[index], tape)
        of_state, of_constants = eqx.filter_vjp(lambda *both: turn(both[0], *both[1]), state, constants)[1](
            (pulls[0], of_rows[index])
        )
        return of_state, jax.tree.map(jnp.add, pulls[1], of_constants)

    return jax.lax.fori_loop(
        0, count, undo, jax.tree.map(jnp.zeros_like, eqx.filter(moving, eqx.is_inexact_array))
    )


_reversible.defvjp(_forward, _backward)


def taped_loop(
    unfinished: Callable, turn: Turn, state: Any, most: int, reversible: bool
) -> tuple[Array, Any, Array]:
    """The number of turns, at `most`, the last state, and the rows.

    It is differentiable in forward mode; or, if `reversible`, in reverse mode by its rows alone. That keeps
    every state, and costs the same however many numbers `turn` closes over.
    """
    if not reversible:
        return _loop(unfinished, turn, state, most, False)[:3]
    converted, constants = jax.closure_convert(turn, state)
    return _reversible(unfinished, converted, most, state, constants)
