"""Kennedy and Carpenter's fifth-order stiff method as a Diffrax solver whose linear solves are tridiagonal.

Diffrax's own implicit solvers differentiate each stage with a dense solve, whatever their root finder uses.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array
from .heat_balance import State

# The implicit half of the pair. Unlike Kvaerno5 it has no stage past the step, and so past a pulse's edge.
_TABLEAU = diffrax.KenCarp5.tableau.tableaus[1]
_STAGES = len(_TABLEAU.b_sol)
_LOWER = np.array([np.pad(row, (0, _STAGES - len(row))) for row in _TABLEAU.a_lower])
_DIAGONAL = float(np.asarray(_TABLEAU.a_diagonal)[-1])


def banded_inverse(apply: Callable[[State], State], size: int, cyclic: bool) -> Callable[[State], State]:
    """The inverse of a linear map that is tridiagonal, but for the two far corners if `cyclic`.

    Columns three apart share no row, so three products reveal the bands; the end columns get their own.
    """
    rows = np.arange(size)
    colours = rows % 3
    if cyclic:
        colours[[0, -1]] = 3, 4
    probed = jax.vmap(apply)(jnp.asarray(colours[None] == np.arange(colours.max() + 1)[:, None], float))
    lower = probed[np.roll(colours, 1), rows].at[0].set(0)
    upper = probed[np.roll(colours, -1), rows].at[-1].set(0)
    middle = probed[colours, rows]

    def solve(vectors: Array) -> Array:
        return jax.lax.linalg.tridiagonal_solve(lower, middle, upper, vectors)

    if not cyclic:
        return lambda vector: solve(vector[:, None])[:, 0]
    # Woodbury's identity for the corners.
    spread = solve(jnp.zeros((size, 2)).at[0, 0].set(probed[4, 0]).at[-1, 1].set(probed[3, -1]))
    opposite = np.array([size - 1, 0])
    correction = spread @ jnp.linalg.inv(jnp.eye(2) + spread[opposite])

    def solve_cyclic(vector: State) -> State:
        plain = solve(vector[:, None])[:, 0]
        return plain - correction @ plain[opposite]

    return solve_cyclic


def bordered_inverse(
    apply: Callable[[State], State], size: int, border: int, cyclic: bool
) -> Callable[[State], State]:
    """The same with `border` more states at the end, which follow the others and do not act on them."""
    if not border:
        return banded_inverse(apply, size, cyclic)
    nodes = size - border
    banded = banded_inverse(lambda y: apply(jnp.pad(y, (0, border)))[:nodes], nodes, cyclic)
    corner = jnp.linalg.inv(jax.vmap(apply)(jnp.eye(border, size, nodes))[:, nodes:].T)

    def solve(vector: State) -> State:
        head = banded(vector[:nodes])
        return jnp.append(head, corner @ (vector - apply(jnp.pad(head, (0, border))))[nodes:])

    return solve


class SteadyController(diffrax.PIDController):
    """Step lengths are constants to JAX.

    Otherwise the derivative of a step that ends on a pulse's edge grows with every longer step after it, and
    magnifies their errors.
    """

    first_step: Array | None = None

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, dt0: Any, *rest: Any) -> Any:
        return super().init(terms, t0, t1, y0, self.first_step if dt0 is None else dt0, *rest)

    def adapt_step_size(self, *args: Any, **kwargs: Any) -> Any:
        keep, start, end, *rest = super().adapt_step_size(*args, **kwargs)
        return keep, start, start + jax.lax.stop_gradient(end - start), *rest


class TridiagonalKenCarp5(diffrax.AbstractAdaptiveSolver):
    """A Diffrax solver for states that act only on their neighbours.

    Attributes:
        iterations: The chord steps that solve each stage. One is exact for a linear problem.
        cyclic: Whether the first node and the last are neighbours too.
        border: How many states follow the nodes, and do not act on them.
        keep: A linear function of the state. If it is given, only that is interpolated between steps.
    """

    iterations: int = eqx.field(static=True)
    cyclic: bool = eqx.field(static=True)
    border: int = eqx.field(static=True)
    keep: Callable[[State], Array] | None = None

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> State:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> State:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: State, made_jump: Any
    ) -> Any:
        step = t1 - t0
        implicit = _DIAGONAL * step
        fresh, jacobian = jax.linearize(lambda y: terms.vf(t0, y, args), y0)
        solve = bordered_inverse(lambda y: y - implicit * jacobian(y), len(y0), self.border, self.cyclic)

        def stage(carry: tuple[Array, State, State], row: tuple[Array, Array, Array]) -> Any:
            slopes, slope, unsettled = carry
            index, lower, fraction = row
            known = y0 + step * (lower @ slopes)
            time = jnp.where(fraction == 1, t1, t0 + fraction * step)
            for _ in range(self.iterations):
                change = solve(terms.vf(time, known + implicit * slope, args) - slope)
                slope += change
            if self.iterations > 1:
                unsettled += jnp.abs(change)
            return (slopes.at[index].set(slope), slope, unsettled), None

        first = jnp.where(made_jump, fresh, solver_state)
        start = jnp.zeros((_STAGES, len(y0))).at[0].set(first), first, jnp.zeros_like(y0)
        rows = jnp.arange(1, _STAGES), jnp.array(_LOWER, float), jnp.array(_TABLEAU.c, float)
        (slopes, last, unsettled), _ = jax.lax.scan(stage, start, rows)
        y1 = y0 + step * (jnp.array(_TABLEAU.b_sol, float) @ slopes)
        # One more solve keeps stiff components, which the method damps, out of the error estimate.
        error = jnp.abs(solve(step * (jnp.array(_TABLEAU.b_error, float) @ slopes))) + implicit * unsettled
        dense = {"y0": y0, "y1": y1, "k0": step * first, "k1": step * last}
        if self.keep is not None:
            dense = {name: self.keep(state) for name, state in dense.items()}
        return y1, jnp.where(jnp.isnan(error), jnp.inf, error), dense, last, diffrax.RESULTS.successful
