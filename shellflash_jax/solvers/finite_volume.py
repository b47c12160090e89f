"""The general solver: conservative radial finite volumes, integrated by Diffrax.

    ρc·∂T/∂t = x^(1−d)·∂/∂x ( k·x^(d−1)·∂T/∂x ),    d = 1, 2 or 3 for a slab, a cylinder or a sphere

`HeatBalance` turns that into one ordinary differential equation for each node, and `diffrax.diffeqsolve`
integrates them. The detector's filters are further states after the nodes.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import FlashError
from ..physics.checks import as_float
from ..physics.model import FlashModel
from ..runtime.arrays import Array
from ..runtime.compiled import traced
from ..runtime.precision import epsilon, exact_products
from .base import AbstractSolver, check_solved, check_times, nan_unless_valid
from .both_modes import FEW_INPUTS, in_both_modes
from .heat_balance import HeatBalance
from .stepper import State, SteadyController, TridiagonalKenCarp5

# Reverse mode keeps this many states. A usual solve takes fewer steps, so none is computed twice.
_CHECKPOINTS = 500
# A solve that needs more steps has failed. A stock method is of lower order, and gets more.
_MOST_STEPS = 5000
_MOST_STOCK_STEPS = 200_000
_STEPS_FOR_AN_EDGE = 100
# Beyond this many nodes, a field's cubics for every step would take too much memory.
_MOST_NODES_KEPT = 2001
# Chord steps for each stage of a nonlinear model. One is exact for a linear model.
_NONLINEAR_ITERATIONS = 4
# Above this tolerance, steps must grow slowly, or they get too long for the cubic between them.
_LOOSE = 1e-6
# The tightest tolerance that rounding allows, in units of the precision: 1e-4 in float32.
_TIGHTEST = 840


class TemperatureField(NamedTuple):
    """The `rise`, in the amplitude's units, at `times` (s) and `positions` (m; the radius, in a shell).

    `capacities` is each node's share of the heat capacity, so `rise @ capacities` is the mean rise.
    """

    times: Float[Array, " samples"]
    positions: Float[Array, " nodes"]
    rise: Float[Array, "samples nodes"]
    capacities: Float[Array, " nodes"]

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each time and position, in SI, as `pandas.DataFrame` takes it."""
        times, positions = np.meshgrid(self.times, self.positions, indexing="ij")
        return {"time": times.ravel(), "position": positions.ravel(), "rise": np.ravel(self.rise)}


class FiniteVolume(AbstractSolver):
    """The general solver: second-order finite volumes in space, and Diffrax in time.

    It solves nonlinear models too, but not discs.

    Args:
        num_nodes: From 3 to 100,000, shared evenly among the layers.
        tolerance: For the error of each time step, relative to the amplitude. In float32 it is at least 1e-4.
        method: Any adaptive Diffrax solver, in place of the tuned one.
        adjoint: The Diffrax adjoint that reverse mode is to use.

    Raises:
        FlashError: If a setting is out of range, or the adjoint would solve diffusion backwards.

    Examples:
        >>> by_volumes = sf.simulate(model, times, solver=sf.FiniteVolume())
        >>> bool(abs(by_volumes - sf.simulate(model, times)).max() < 1e-4)
        True
    """

    num_nodes: int = eqx.field(static=True, default=501)
    tolerance: float = eqx.field(static=True, default=1e-9)
    method: diffrax.AbstractSolver | None = None
    adjoint: diffrax.AbstractAdjoint | None = None

    applies_filters: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not 3 <= self.num_nodes <= 100_000:
            raise FlashError(f"num_nodes must lie from 3 to 100,000, not {self.num_nodes}; 501 is usual.")
        if not 0 < self.tolerance < 1:
            raise FlashError(f"tolerance must lie between 0 and 1, not {self.tolerance}; 1e-9 is usual.")
        if not isinstance(self.method, diffrax.AbstractAdaptiveSolver | None):
            raise FlashError(
                "method must be a Diffrax solver with an error estimate, such as diffrax.Kvaerno3()."
            )
        unsuited = isinstance(self.adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint)
        if unsuited or not isinstance(self.adjoint, diffrax.AbstractAdjoint | None):
            raise FlashError(
                "adjoint must go back through the steps, since diffusion cannot be solved backwards; "
                "give diffrax.RecursiveCheckpointAdjoint()."
            )

    @property
    def roughness(self) -> float:
        return max(self.tolerance, _TIGHTEST * epsilon())

    def _diffeqsolve(
        self,
        rate: Callable,
        start: State,
        times: Array,
        model: FlashModel,
        keep: Callable[[State], Array],
        saveat: diffrax.SaveAt,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> diffrax.Solution:
        time_scale = jnp.nan_to_num(jnp.abs(model.wall.time_scale), nan=1.0, posinf=1.0)
        first_step = jax.lax.stop_gradient(time_scale) / self.num_nodes**2 / 100
        controller = SteadyController(
            rtol=self.roughness,
            atol=self.roughness,
            dtmin=first_step * 1e-14,
            force_dtmin=False,
            factormax=1.2 if self.roughness > _LOOSE else 10.0,
            first_step=first_step,
        )
        edges = jnp.nan_to_num(model.pulse.edges)
        tuned = TridiagonalKenCarp5(
            iterations=1 if model.nonlinear is None else _NONLINEAR_ITERATIONS,
            cyclic=any(effect.joins_faces for effect in model.acting),
            border=len(model.filters),
            keep=keep if saveat.dense else None,
        )
        most_steps = _MOST_STEPS if self.method is None else _MOST_STOCK_STEPS
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            self.method or tuned,
            t0=0.0,
            t1=jax.lax.stop_gradient(times[-1] * 1.001 + first_step),
            # Diffrax would check a first step by a call to the host, so the controller brings its own.
            dt0=None,
            y0=start,
            saveat=saveat,
            stepsize_controller=diffrax.ClipStepSizeController(
                controller, jump_ts=jnp.where(edges > 0, edges, jnp.inf)
            ),
            adjoint=adjoint or diffrax.ForwardMode(),
            max_steps=most_steps + _STEPS_FOR_AN_EDGE * len(edges),
            throw=False,
        )

    def integrate(
        self,
        rate: Callable,
        start: State,
        times: Array,
        model: FlashModel,
        keep: int | slice | Callable = slice(None),
        adjoint: diffrax.AbstractAdjoint | None = None,
    ) -> Array:
        """The part `keep` of the solution of dT/dt = rate(t, T, None), at times from 0 on. NaN on failure.

        Diffrax checks the times by a call to the host, so this cannot be exported.
        """
        kept = keep if callable(keep) else lambda state: state[keep]
        saveat = diffrax.SaveAt(ts=times, fn=lambda _, state, __: kept(state))
        solution = self._diffeqsolve(rate, start, times, model, kept, saveat, adjoint)
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)  # type: ignore[arg-type]

    def _interpolate(
        self,
        rate: Callable,
        start: State,
        times: Array,
        model: FlashModel,
        keep: Callable[[State], Array],
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> Array:
        """The same from each step's cubic, with no call to the host. `keep` must be linear in the state."""
        solution = self._diffeqsolve(rate, start, times, model, keep, diffrax.SaveAt(dense=True), adjoint)
        cubics = eqx.tree_at(lambda cubics: cubics.y0_if_trivial, solution.interpolation, keep(start))
        values = jax.vmap(cubics.evaluate)(times)
        return jnp.where(solution.result == diffrax.RESULTS.successful, values, jnp.nan)

    @exact_products
    def _solve(
        self,
        model: FlashModel,
        times: Array,
        whole_field: bool,
        adjoint: diffrax.AbstractAdjoint | None = None,
    ) -> Array:
        nodes = self.num_nodes
        balance = HeatBalance(model, nodes)
        filters = model.filters

        def detect(state: State) -> tuple[Array, Array]:
            """The signal, and the rates of change of the filters' states."""
            signal = balance.watched(state[:nodes])
            changes = []
            for held, stage in zip(state[nodes:], filters, strict=True):
                changes.append(stage.rate * (signal - held))
                signal = stage.direct * signal + stage.share * held
            return signal, jnp.array(changes)

        def rate(time: Any, state: State, _: None) -> State:
            return jnp.append(balance(time, state[:nodes]), detect(state)[1])

        def keep(state: State) -> Array:
            return state[:nodes] if whole_field else detect(state)[0]

        # An instant pulse is all in the starting state.
        start = jnp.pad(balance.source / balance.capacities * model.pulse.instant, (0, len(filters)))
        # Diffrax raises on times out of order, which would fail a whole batch.
        ordered = jnp.where(jnp.isfinite(times) & (times > 0), times, 0)
        ordered = jnp.where(jnp.all(jnp.diff(ordered) >= 0), ordered, 0)
        if self.method is not None or (whole_field and nodes > _MOST_NODES_KEPT):
            rise = self.integrate(rate, start, ordered, model, keep, adjoint)
        else:
            rise = self._interpolate(rate, start, ordered, model, keep, adjoint)
        return jnp.einsum("t...,t->t...", rise, (times > 0).astype(float))

    def _differentiable(self, model: FlashModel, times: Array, whole_field: bool) -> Array:
        solve = functools.partial(self._solve, whole_field=whole_field)
        reversible = None
        if not isinstance(self.adjoint, diffrax.ForwardMode):
            adjoint = self.adjoint or diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)
            reversible = functools.partial(solve, adjoint=adjoint)
        few = FEW_INPUTS if self.adjoint is None else 0
        return in_both_modes(model, times, function=solve, reversible=reversible, few=few)

    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        return self._differentiable(model, times, whole_field=False)

    def field(self, model: FlashModel, times: Float[ArrayLike, " samples"]) -> TemperatureField:
        """The rise T(x, t) throughout the wall at `times` (s), which no detector has touched."""
        times = as_float(times, "times")
        check_times(times)
        field = _field(self, model, times)
        check_solved(field.rise)
        return field


@traced
def _field(solver: FiniteVolume, model: FlashModel, times: Array) -> TemperatureField:
    rise = model.amplitude * solver._differentiable(model, times - model.flash_time, whole_field=True)
    mesh = HeatBalance(model, solver.num_nodes)
    positions = (model.wall.inner_ratio + mesh.depths) * model.geometry.thickness
    shares = mesh.capacities / mesh.capacities.sum()
    return TemperatureField(times, positions, nan_unless_valid(rise, model, times), shares)
