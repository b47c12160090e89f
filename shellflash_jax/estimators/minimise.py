"""Bounded least squares by Levenberg–Marquardt or by Optax, differentiated implicitly at the optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Float

from .linear import invert
from .parameters import Vector

Residuals = Float[Array, " residuals"]
Jacobian = Float[Array, "residuals free"]
# An Equinox module, so that the optimum can be differentiated by the arrays in it.
Objective = Callable[[Vector], Residuals]

_LONGEST_STEP = 1.0


class Limits(NamedTuple):
    """The bounds, how many residuals carry data, and how far each may jitter."""

    lower: Vector
    upper: Vector
    samples: Float[Array, ""]
    roughness: Float[Array, ""]


class Quadratic(NamedTuple):
    """The Gauss–Newton model of the sum of squares about `point`."""

    point: Vector
    normal: Float[Array, "free free"]
    gradient: Vector
    squares: Float[Array, ""]

    @classmethod
    def of(cls, point: Vector, residuals: Residuals, jacobian: Jacobian) -> "Quadratic":
        return cls(point, jacobian.T @ jacobian, residuals @ jacobian, residuals @ residuals)

    def held(self, limits: Limits) -> Bool[Array, " free"]:
        """The parameters that press against a bound."""
        at_lower, at_upper = self.point <= limits.lower, self.point >= limits.upper
        return (at_lower & (self.gradient >= 0)) | (at_upper & (self.gradient <= 0))

    def step(self, limits: Limits, damping: Array | float = 0.0) -> Vector:
        """The damped step. A parameter that it takes past a bound stops there, and the others adjust."""
        held, low, high = self.held(limits), limits.lower - self.point, limits.upper - self.point
        free = -invert(self.normal, held, damping) @ self.gradient
        held |= (free < low) | (free > high)
        forced = jnp.where(held, jnp.clip(free, low, high), 0)
        step = forced - invert(self.normal, held, damping) @ (self.gradient + self.normal @ forced)
        return jnp.clip(step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP), low, high)

    def distance(self, limits: Limits) -> Float[Array, ""]:
        """The squared way left to the optimum: 1 is a thousandth of a standard uncertainty, or rounding."""
        variance = self.squares / limits.samples
        rounding = 20 * limits.roughness * jnp.sqrt(variance) + limits.samples * (10 * limits.roughness) ** 2
        return (
            self.gradient
            @ invert(self.normal, self.held(limits))
            @ self.gradient
            / (1e-6 * variance + rounding)
        )


class Optimum(NamedTuple):
    """`shortfall` is how far from the true optimum a search may have stopped, beyond what is negligible."""

    point: Vector
    residuals: Residuals
    jacobian: Jacobian
    converged: Bool[Array, ""]
    shortfall: Float[Array, ""] | float = 0.0


def linearise(objective: Objective, point: Vector) -> tuple[Residuals, Jacobian]:
    jacobian, residuals = jax.jacfwd(lambda point: (objective(point),) * 2, has_aux=True)(point)
    return residuals, jacobian


_linearise_once = eqx.filter_jit(linearise)


@eqx.filter_custom_jvp
def _with_dense_jacobian(point: Vector, objective: Objective) -> Residuals:
    """The objective, for optimisers that apply its Jacobian many times at each point."""
    return _linearise_once(objective, point)[0]


@_with_dense_jacobian.def_jvp
def _dense_jvp(primals: Any, tangents: Any) -> tuple[Residuals, Residuals]:
    residuals, jacobian = _linearise_once(primals[1], primals[0])
    return residuals, jacobian @ tangents[0]


def _silent(**_: Any) -> None:
    pass


class _BoundedDescent(optx.AbstractDescent):
    """Marquardt's scaled damping, within bounds, which Optimistix's own descent has not."""

    limits: Limits

    def init(self, y: Vector, f_info_struct: Any) -> Quadratic:
        return Quadratic(y, jnp.eye(len(y)), jnp.zeros_like(y), jnp.zeros(()))

    def query(self, y: Vector, f_info: Any, state: Quadratic) -> Quadratic:
        return Quadratic.of(y, f_info.residual, f_info.jac.as_matrix())

    def step(self, step_size: Array, state: Quadratic) -> tuple[Vector, Any]:
        return state.step(self.limits, damping=1e-4 / step_size), optx.RESULTS.successful


class _LevenbergMarquardt(optx.AbstractGaussNewton):
    descent: _BoundedDescent
    search: Any
    rtol: float
    atol: float
    norm: Callable
    verbose: Callable

    def __init__(self, limits: Limits) -> None:
        self.descent = _BoundedDescent(limits)
        self.search = optx.ClassicalTrustRegion(high_constant=10.0, low_constant=0.1)
        # Optimistix's test on successive steps is replaced below, so its settings are idle.
        self.rtol, self.atol, self.norm, self.verbose = 0.0, 0.0, optx.max_norm, _silent

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        arrived = ~(state.descent_state.distance(self.descent.limits) > 1)
        stalled = state.num_steps_since_acceptance > 10
        return ~state.first_step & (arrived | stalled), optx.RESULTS.successful


def _levenberg_marquardt(objective: Objective, start: Vector, limits: Limits, max_steps: int) -> Optimum:
    solver = _LevenbergMarquardt(limits)
    state = optx.least_squares(
        _with_dense_jacobian, solver, start, objective, max_steps=max_steps, throw=False
    ).state
    there, jacobian = state.descent_state, state.f_info.jac.as_matrix()
    distance = there.distance(limits)
    # Once there, the last undamped step costs nothing.
    step = jnp.where(distance <= 1, there.step(limits), 0)
    return Optimum(there.point + step, state.f_info.residual + jacobian @ step, jacobian, distance < 1e3)


def _descend(objective: Objective, start: Vector, limits: Limits, max_steps: int, optimizer: Any) -> Optimum:
    """Optax works in coordinates that make the loss round, so its usual learning rates suit any curve."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    residuals, jacobian = _linearise_once(objective, start)
    normal = jacobian.T @ jacobian / limits.samples
    normal += jnp.diag(1e-6 * jnp.diagonal(normal) + 1e-12)
    # Bounded parameters come last in a triangular map, and keep an axis each along which to be clipped.
    bounded = (limits.lower >= 0) & jnp.isfinite(limits.upper)
    order = jnp.argsort(bounded)
    factor = jnp.linalg.cholesky(normal[order][:, order]).T[jnp.argsort(order)][:, jnp.argsort(order)]
    factor = jnp.where(bounded[:, None], jnp.diag(jnp.diagonal(factor)), factor)
    unwhiten = jnp.linalg.inv(factor)

    def locate(whitened: Vector) -> Vector:
        return jnp.clip(start + unwhiten @ whitened, limits.lower, limits.upper)

    def loss(whitened: Vector) -> Array:
        return jnp.sum(_with_dense_jacobian(locate(whitened), objective) ** 2) / (2 * limits.samples)

    def unfinished(carry: Any) -> Array:
        steps, _, _, here = carry
        return (steps < max_steps) & (Quadratic.of(*here).distance(limits) > 100)

    def advance(carry: Any) -> Any:
        steps, whitened, state, here = carry
        there = Quadratic.of(*here)
        gradient = jnp.where(there.held(limits), 0, there.gradient) @ unwhiten / limits.samples
        value = there.squares / (2 * limits.samples)
        change, state = optimizer.update(gradient, state, whitened, value=value, grad=gradient, value_fn=loss)
        point = locate(whitened + change)
        return steps + 1, factor @ (point - start), state, (point, *_linearise_once(objective, point))

    origin = jnp.zeros_like(start)
    *_, here = jax.lax.while_loop(
        unfinished, advance, (0, origin, optimizer.init(origin), (start, residuals, jacobian))
    )
    return Optimum(here[0], here[1], here[2], Quadratic.of(*here).distance(limits) < 1e4)


@eqx.filter_custom_jvp
def follow_optimum(objective: Objective, point: Vector, limits: Limits) -> Vector:
    """`point`, with the derivative that keeps the gradient zero as the objective's data change."""
    return point


@follow_optimum.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    objective, _, limits = primals
    point = follow_optimum(*primals)
    if not jax.tree.leaves(tangents[0]):
        return point, jnp.zeros_like(point)

    def gradient(objective: Objective, point: Vector) -> Vector:
        residuals, jacobian = linearise(objective, point)
        return residuals @ jacobian

    held = (point <= limits.lower) | (point >= limits.upper)
    inverse = invert(jax.jacfwd(gradient, argnums=1)(objective, point), held)
    _, push = eqx.filter_jvp(lambda objective: gradient(objective, point), (objective,), (tangents[0],))
    return point, -inverse @ push


def constant(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def minimise(
    objective: Objective, start: Vector, limits: Limits, max_steps: int | None = None, optimizer: Any = None
) -> Optimum:
    """The optimum as a constant; `follow_optimum` gives it its derivative. NaN residuals stop it at once."""
    objective, start, limits = constant((objective, start, limits))
    if optimizer is None:
        return _levenberg_marquardt(objective, start, limits, max_steps or 100)
    return _descend(objective, start, limits, max_steps or 5000, optimizer)
