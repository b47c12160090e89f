"""The heat equation on a radial mesh of conservative finite volumes."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import FlashError
from ..physics.model import FlashModel
from ..runtime.precision import epsilon

State = Float[Array, " nodes"]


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
        return (gained / wall.time_scale + self.source * model.pulse._unit_flux(time)) / capacities
