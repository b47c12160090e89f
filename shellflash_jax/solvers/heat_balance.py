"""The heat equation on a radial mesh of conservative finite volumes.

    ρc·∂T/∂t = x^(1−d)·∂/∂x ( k·x^(d−1)·∂T/∂x )

Each node owns the volume up to halfway to its neighbours. Its heat changes by what flows in less what flows
out.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import FlashError
from ..physics.model import FlashModel
from ..runtime.arrays import Array
from ..runtime.module import Module
from ..runtime.precision import epsilon

State = Float[Array, " nodes"]
_FEWEST_NODES_IN_A_LAYER = 3


def _check_solvable(model: FlashModel) -> None:
    if model.lateral_modes() is not None:
        raise FlashError("FiniteVolume is one-dimensional; solve a disc with Modal().")
    for effect in model.acting:
        if effect.needs_modes:
            raise FlashError(f"FiniteVolume does not solve a model with {effect.name}; use Modal().")


class HeatBalance(Module):
    """dT/dt of every node, for a loss-free final rise of 1. Each contact has a node on either side."""

    model: FlashModel
    depths: State
    capacities: State
    conductances: Float[Array, " nodes-1"]
    face_conductances: Float[Array, "2 2"]
    source: State
    pulse_energy: Float[Array, ""]

    def __init__(self, model: FlashModel, num_nodes: int) -> None:
        _check_solvable(model)
        wall = model.wall
        counts = [len(part) for part in np.array_split(np.arange(num_nodes), len(wall.widths))]
        if min(counts) < _FEWEST_NODES_IN_A_LAYER:
            raise FlashError(f"Each layer needs 3 nodes; raise num_nodes to {3 * len(counts)} or more.")

        # Each node's layer, and its place and its volume's two ends in widths of that layer.
        layer = np.repeat(np.arange(len(counts)), counts)
        position = np.concatenate([np.linspace(0, 1, count) for count in counts])
        spacing = np.repeat(1 / (np.array(counts) - 1), counts)
        low = np.maximum(position - spacing / 2, 0)
        high = np.minimum(position + spacing / 2, 1)
        start = wall.starts[layer]
        width = wall.widths[layer]
        borders = (start + width * high)[:-1]

        resistance = jnp.asarray(wall.resistances)[layer] * spacing
        perfect_contact = epsilon() ** 0.5 / 10
        resistance = resistance.at[np.cumsum(counts)[:-1] - 1].set(wall.contacts + perfect_contact)
        volumes = wall.volume(start + width * low, width * (high - low))

        remaining = model.absorption(jnp.concatenate([jnp.zeros(1), borders, jnp.ones(1)]))
        if remaining is None:
            absorbed = jnp.zeros(num_nodes).at[0 if wall.outward else -1].set(1)
        else:
            absorbed = jnp.diff(remaining)

        self.model = model
        self.pulse_energy = model.pulse._energy_of_flux
        self.depths = start + width * position
        self.capacities = (wall.capacities / wall.widths)[layer] * volumes
        self.conductances = wall.area(borders) / resistance[:-1]
        self.face_conductances = model.face_conductances
        self.source = self.capacities.sum() * absorbed / absorbed.sum()

    def __call__(self, time: Any, rise: State, _: None = None) -> State:
        model = self.model
        wall = model.wall
        at_faces = rise[np.array([0, len(rise) - 1])]
        flows = self.conductances * (rise[:-1] - rise[1:])
        lost = jnp.sum(self.face_conductances * at_faces[None], axis=1)
        capacities = self.capacities
        if (laws := model.nonlinear) is not None:
            final_rise = model.amplitude if laws.final_rise is None else laws.final_rise
            kelvin = rise * final_rise
            flows *= laws.relative(laws.conductivity, (kelvin[:-1] + kelvin[1:]) / 2)
            capacities *= laws.relative(laws.heat_capacity, kelvin)
            radiative_biot = (
                laws.radiative_speed(at_faces * final_rise) * wall.time_scale / model.geometry.thickness
            )
            lost += radiative_biot * wall.area(jnp.array([0.0, 1.0])) * at_faces
        gained = -jnp.diff(jnp.concatenate([-lost[:1], flows, lost[1:]]))
        flux = model.pulse._flux_in_span(time) / self.pulse_energy
        return (gained / wall.time_scale + self.source * flux) / capacities

    def watched(self, rise: State) -> Float[Array, ""]:
        """The rise where the detector looks."""
        geometry = self.model.geometry
        depth = self.model.wall.depth_of(geometry.watched_share)
        if not geometry.has_probe:
            return rise[0] * self.model.at_a_cavity if depth == 0 else rise[-1]
        # On a contact, the probe is on the heated side of it.
        side = "left" if self.model.wall.outward else "right"
        after = jnp.clip(
            jnp.searchsorted(self.depths, depth, side=side, method="compare_all"), 1, len(rise) - 1
        )
        share = (depth - self.depths[after - 1]) / (self.depths[after] - self.depths[after - 1])
        return rise[after - 1] + share * (rise[after] - rise[after - 1])
