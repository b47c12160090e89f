"""The general solver: conservative radial finite volumes, integrated by Diffrax."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..errors import FlashError
from ..physics.checks import as_float
from ..physics.model import FlashModel
from ..runtime.precision import epsilon, exact_products
from .base import AbstractSolver, check_solved, check_times, nan_unless_valid
from .both_modes import FEW_INPUTS, in_both_modes
from .heat_balance import HeatBalance
from .marching import Course, march
from .stepper import State, SteadyController, TridiagonalKenCarp5

_CHECKPOINTS = 200


class TemperatureField(NamedTuple):
    """The `rise`, in the amplitude's units, at `times` (s) and `positions` (m; the radius, in a shell).

    `capacities` is each node's share of the heat capacity, so `rise @ capacities` is the mean rise.
    """

    times: Float[Array, " samples"]
    positions: Float[Array, " nodes"]
    rise: Float[Array, "samples nodes"]
    capacities: Float[Array, " nodes"]


class FiniteVolume(AbstractSolver):
    """Second-order finite volumes on `num_nodes` nodes, shared evenly among the layers.

    `tolerance` bounds the error of each time step, relative to the amplitude; float32 raises it to 1e-4. It
    solves nonlinear models too, but not discs. `method` is any adaptive Diffrax solver, in place of the tuned
    one, and `adjoint` is the Diffrax adjoint that reverse mode is to use.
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
        return max(self.tolerance, 840 * epsilon())

    def _course(self, times: Array, model: FlashModel) -> Course:
        edges = jnp.nan_to_num(model.pulse.edges)
        scale = jax.lax.stop_gradient(jnp.nan_to_num(jnp.abs(model.wall.time_scale), nan=1.0, posinf=1.0))
        first_step = scale / self.num_nodes**2 / 100
        # A loose tolerance allows steps too long for the cubic between them, unless they grow slowly.
        growth = 1.2 if self.roughness > 1e-6 else 10.0
        controller = SteadyController(
            self.roughness, self.roughness, dtmin=first_step * 1e-14, force_dtmin=False, factormax=growth
        )
        tuned = TridiagonalKenCarp5(
            1 if model.nonlinear is None else 4,
            any(effect.joins_faces for effect in model.acting),
            len(model.filters),
        )
        return Course(
            self.method or tuned,
            diffrax.ClipStepSizeController(controller, jump_ts=jnp.where(edges > 0, edges, jnp.inf)),
            first_step,
            jax.lax.stop_gradient(times[-1] * 1.001 + first_step),
            (5000 if self.method is None else 200_000) + 100 * len(edges),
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
        """The part `keep` of dT/dt = rate(t, T), by `diffeqsolve`, at times that are not negative; or NaN."""
        course = self._course(times, model)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            course.stepper,
            t0=jnp.zeros(()),
            t1=course.end,
            dt0=course.first_step,
            y0=start,
            saveat=diffrax.SaveAt(
                ts=times, fn=lambda _, state, __: keep(state) if callable(keep) else state[keep]
            ),
            stepsize_controller=course.controller,
            adjoint=adjoint or diffrax.ForwardMode(),
            max_steps=course.max_steps,
            throw=False,
        )
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)

    @exact_products
    def _solve(self, model: FlashModel, times: Array, whole_field: bool, reversible: bool = False) -> Array:
        balance, nodes, filters = HeatBalance(model, self.num_nodes), self.num_nodes, model.filters

        def detect(state: State) -> tuple[Array, Array]:
            """The signal, and the rates of change of the filters' states, which follow the nodes'."""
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

        start = jnp.pad(balance.source / balance.capacities * model.pulse.instant, (0, len(filters)))
        # Diffrax raises on times out of order, which would fail a whole batch.
        ordered = jnp.where(jnp.isfinite(times) & (times > 0), times, 0)
        ordered = jnp.where(jnp.all(jnp.diff(ordered) >= 0), ordered, 0)
        if whole_field or self.method is not None or (reversible and self.adjoint is not None):
            adjoint = (
                (self.adjoint or diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)) if reversible else None
            )
            rise = self.integrate(rate, start, ordered, model, keep, adjoint)
        else:
            rise = march(rate, start, ordered, keep, self._course(ordered, model), reversible)
        return jnp.einsum("t...,t->t...", rise, (times > 0).astype(float))

    def _differentiable(self, model: FlashModel, times: Array, whole_field: bool) -> Array:
        solve = functools.partial(self._solve, whole_field=whole_field)
        reversible = (
            None
            if isinstance(self.adjoint, diffrax.ForwardMode)
            else functools.partial(solve, reversible=True)
        )
        return in_both_modes(
            model, times, function=solve, reversible=reversible, few=FEW_INPUTS * (self.adjoint is None)
        )

    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        return self._differentiable(model, times, whole_field=False)

    @eqx.filter_jit
    def _field(self, model: FlashModel, times: Array) -> TemperatureField:
        rise = model.amplitude * self._differentiable(model, times - model.flash_time, whole_field=True)
        mesh, wall = HeatBalance(model, self.num_nodes), model.wall
        positions = (wall.inner_ratio + mesh.depths) * model.geometry.thickness
        shares = mesh.capacities / mesh.capacities.sum()
        return TemperatureField(times, positions, nan_unless_valid(rise, model, times), shares)

    def field(self, model: FlashModel, times: Float[ArrayLike, " samples"]) -> TemperatureField:
        """The rise T(x, t) throughout the wall, which no detector has touched."""
        times = as_float(times, "times")
        check_times(times)
        field = self._field(model, times)
        check_solved(field.rise)
        return field
