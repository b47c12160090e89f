"""The general solver: conservative radial finite volumes, integrated by Diffrax."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..errors import FlashError
from ..physics.checks import as_float
from ..physics.model import FlashModel
from ..runtime.precision import epsilon, exact_products
from .base import AbstractSolver, check_solved, check_times, nan_unless_valid
from .both_modes import in_both_modes
from .stepper import State, SteadyController, TridiagonalKenCarp5


class TemperatureField(NamedTuple):
    """The `rise`, in the amplitude's units, at `times` (s) and `positions` (m; the radius, in a shell).

    `capacities` is each node's share of the heat capacity, so `rise @ capacities` is the mean rise.
    """

    times: Float[Array, " samples"]
    positions: Float[Array, " nodes"]
    rise: Float[Array, "samples nodes"]
    capacities: Float[Array, " nodes"]


class HeatBalance(eqx.Module):
    """dT/dt of every node, for a loss-free final rise of 1. Each contact has a node on either side."""

    model: FlashModel
    depths: State
    capacities: State
    conductances: Float[Array, " nodes-1"]
    source: State

    def __init__(self, model: FlashModel, num_nodes: int) -> None:
        if model.geometry.lateral_modes(model.biot) is not None:
            raise FlashError("FiniteVolume is one-dimensional; solve a disc with Modal().")
        wall = model.wall
        counts = [len(part) for part in np.array_split(np.arange(num_nodes), len(wall.widths))]
        if min(counts) < 3:
            raise FlashError(f"Each layer needs 3 nodes; raise num_nodes to {3 * len(counts)} or more.")
        layer = np.repeat(np.arange(len(counts)), counts)
        position = np.concatenate([np.linspace(0, 1, count) for count in counts])
        spacing = np.repeat(1 / (np.array(counts) - 1), counts)
        low, high = np.maximum(position - spacing / 2, 0), np.minimum(position + spacing / 2, 1)
        start, width = wall.starts[layer], wall.widths[layer]

        resistance = jnp.asarray(wall.resistances)[layer] * spacing
        perfect = epsilon() ** 0.5 / 10
        resistance = resistance.at[np.cumsum(counts)[:-1] - 1].set(wall.contacts + perfect)
        volumes = wall.volume(start + width * low, width * (high - low))
        self.model = model
        self.depths = start + width * position
        self.capacities = (wall.capacities / wall.widths)[layer] * volumes
        self.conductances = (wall.area(start + width * high) / resistance)[:-1]
        if model.penetration is None:
            absorbed = jnp.zeros(num_nodes).at[0 if wall.outward else -1].set(1)
        else:
            faces = jnp.concatenate([jnp.zeros(1), (start + width * high)[:-1], jnp.ones(1)])
            absorbed = jnp.diff(model.absorption(faces))
        self.source = self.capacities.sum() * absorbed / absorbed.sum()

    def __call__(self, time: Any, rise: State, _: None = None) -> State:
        model, wall, ends = self.model, self.model.wall, np.array([0, len(rise) - 1])
        flows = self.conductances * (rise[:-1] - rise[1:])
        capacities, biot = self.capacities, model.biot
        if (laws := model.nonlinear) is not None:
            kelvin = rise * (model.amplitude if laws.final_rise is None else laws.final_rise)
            flows *= laws.relative(laws.conductivity, (kelvin[:-1] + kelvin[1:]) / 2)
            capacities *= laws.relative(laws.heat_capacity, kelvin)
            biot += laws.radiative_speed(kelvin[ends]) * wall.time_scale / model.geometry.thickness
        lost = biot * wall.area(jnp.array([0.0, 1.0])) * rise[ends]
        if model.coupling is not None:
            lost += model.coupling * wall.area(0.0) * (rise[ends] - rise[ends[::-1]])
        gained = -jnp.diff(jnp.concatenate([-lost[:1], flows, lost[1:]]))
        return (gained / wall.time_scale + self.source * model.pulse.flux(time)) / capacities


class FiniteVolume(AbstractSolver):
    """Second-order finite volumes on `num_nodes` nodes, shared evenly among the layers.

    `tolerance` bounds the error of each time step, relative to the amplitude; float32 raises it to 1e-4.
    It solves nonlinear models too, but not discs.
    """

    num_nodes: int = eqx.field(static=True, default=501)
    tolerance: float = eqx.field(static=True, default=1e-9)

    def __check_init__(self) -> None:
        if not 3 <= self.num_nodes <= 100_000:
            raise FlashError(f"num_nodes must lie from 3 to 100,000, not {self.num_nodes}; 501 is usual.")
        if not 0 < self.tolerance < 1:
            raise FlashError(f"tolerance must lie between 0 and 1, not {self.tolerance}; 1e-9 is usual.")

    @property
    def roughness(self) -> float:
        return max(self.tolerance, 840 * epsilon())

    def integrate(
        self, rate: Callable, start: State, times: Array, model: FlashModel, keep: Callable = lambda state: state
    ) -> Array:
        """`keep(T)` for dT/dt = rate(t, T) at times that are not negative, or NaN on failure."""
        edges = jnp.nan_to_num(model.pulse.edges)
        scale = jax.lax.stop_gradient(jnp.nan_to_num(jnp.abs(model.wall.time_scale), nan=1.0, posinf=1.0))
        first_step = scale / self.num_nodes**2 / 100
        # A loose tolerance allows steps too long for the cubic between them, unless they grow slowly.
        growth = 1.2 if self.roughness > 1e-6 else 10.0
        controller = SteadyController(
            self.roughness, self.roughness, dtmin=first_step * 1e-14, force_dtmin=False, factormax=growth
        )
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rate),
            TridiagonalKenCarp5(1 if model.nonlinear is None else 4, model.coupling is not None, len(model.filters)),
            t0=jnp.zeros(()),
            t1=jax.lax.stop_gradient(times[-1] * 1.001 + first_step),
            dt0=first_step,
            y0=start,
            saveat=diffrax.SaveAt(ts=times, fn=lambda _, rise, __: keep(rise)),
            stepsize_controller=diffrax.ClipStepSizeController(
                controller, jump_ts=jnp.where(edges > 0, edges, jnp.inf)
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=5000 + 100 * len(edges),
            throw=False,
        )
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)

    @exact_products
    def _solve(self, model: FlashModel, times: Array, whole_field: bool) -> Array:
        balance, nodes, filters = HeatBalance(model, self.num_nodes), self.num_nodes, model.filters

        def detect(state: State) -> tuple[Array, Array]:
            """The signal, and the rates of change of the filters' states, which follow the nodes'."""
            signal, changes = state[nodes - 1 if model.wall.outward else 0], []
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
        rise = self.integrate(rate, start, ordered, model, keep)
        return jnp.einsum("t...,t->t...", rise, (times > 0).astype(float))

    def rise(self, model: FlashModel, times: Float[Array, " samples"]) -> Float[Array, " samples"]:
        return in_both_modes(model, times, function=functools.partial(self._solve, whole_field=False))

    @eqx.filter_jit
    def _field(self, model: FlashModel, times: Array) -> TemperatureField:
        solve = functools.partial(self._solve, whole_field=True)
        rise = model.amplitude * in_both_modes(model, times - model.shift, function=solve)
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
