"""High-order Galerkin matrices for a wall.

The basis is the constant, the integrals of each element's Legendre polynomials, and a step at each contact.
Stiffness is then nearly diagonal, so that contrasts between layers cost no digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..physics.model import FlashModel
from ..physics.wall import Wall
from ..runtime.precision import cached_table, epsilon

# Share of a layer and polynomial degree of the small elements beside a face, nearest first.
_AT_CAVITY = ((0.1, 12),)
_AT_LIT_FACE = ((0.004, 9), (0.07, 13))


class _Basis(NamedTuple):
    """One row for each quadrature point."""

    layer: np.ndarray
    start: np.ndarray
    share: np.ndarray
    position: np.ndarray
    weight: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    steps: np.ndarray


class Matrices(NamedTuple):
    """mass·dT/dt = −stiffness·T + source·q(t), and the detector reads probe·T."""

    mass: Float[Array, "size size"]
    stiffness: Float[Array, "size size"]
    source: Float[Array, " size"]
    probe: Float[Array, " size"]


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes include the ends, so that a vanishing penetration becomes absorption at the face."""
    order = np.arange(1, count - 2)
    recurrence = np.diag(np.sqrt(order * (order + 2) / ((2 * order + 1) * (2 * order + 3))), -1)
    nodes = np.concatenate([[-1], np.linalg.eigvalsh(recurrence), [1]])
    return nodes, 2 / (count * (count - 1) * legendre.legval(nodes, np.eye(count)[-1]) ** 2)


@cached_table
def _basis(layers: int, degree: int, curved: bool, opaque: bool) -> _Basis:
    at_outer = () if opaque else _AT_LIT_FACE
    at_inner = at_outer or (_AT_CAVITY if curved else ())
    elements = []
    for layer in range(layers):
        first, last = at_inner * (layer == 0), at_outer[::-1] * (layer == layers - 1)
        start = 0.0
        for share, order in (*first, (1 - sum(share for share, _ in first + last), degree), *last):
            elements.append((layer, start, share, order))
            start += share

    size = layers + sum(order for *_, order in elements)
    carried, column, rows = np.eye(size)[0], layers, []
    for layer, start, share, order in elements:
        carried[layer] = 1  # column 0 is the constant, the next ones are the steps
        nodes, weights = _lobatto(order + 4)
        own = slice(column, column + order)
        values, slopes = np.tile(carried, (len(nodes), 1)), np.zeros((len(nodes), size))
        values[:, own] = legendre.legval(nodes, legendre.legint(np.eye(order), lbnd=-1)).T / 2
        slopes[:, own] = legendre.legvander(nodes, order - 1)
        constants = [np.full(len(nodes), value) for value in (layer, start, share)]
        rows.append((*constants, (nodes + 1) / 2, weights / 2, values, slopes))
        carried[column] = 1
        column += order
    columns = [np.concatenate(parts) for parts in zip(*rows, strict=True)]
    return _Basis._make([*columns, np.arange(1, layers)])


def _coordinates(wall: Wall, basis: _Basis) -> tuple[Array, Array]:
    """Depth of each point and its derivative along the element."""
    width = wall.widths[basis.layer] * basis.share
    start = wall.starts[basis.layer] + wall.widths[basis.layer] * basis.start
    if wall.dimension == 1:
        return start + width * basis.position, width
    # The innermost element is even in log radius, which resolves the 1/r field around a small cavity.
    innermost = (basis.layer == 0) & (basis.start == 0)
    growth = jnp.log1p(width / (wall.inner_ratio + width / 100)) + 1e-3
    position = jnp.where(innermost, jnp.expm1(growth * basis.position) / jnp.expm1(growth), basis.position)
    stretch = jnp.where(innermost, growth * jnp.exp(growth * basis.position) / jnp.expm1(growth), 1)
    return start + width * position, width * stretch


def assemble(model: FlashModel, degree: int) -> Matrices:
    """Dimensionless matrices, scaled so that a loss-free wall ends at a rise of 1."""
    wall = model.wall
    basis = _basis(len(wall.widths), degree, wall.dimension > 1, model._starts_quietly)
    values, slopes = jnp.asarray(basis.values), jnp.asarray(basis.slopes)
    depth, stretch = _coordinates(wall, basis)
    area = wall.area(depth) * basis.weight
    capacity = (wall.capacities / wall.widths)[basis.layer] * area * stretch
    conductance = (wall.widths / wall.resistances)[basis.layer] * area / stretch
    inner, outer = values[0], values[-1]

    stiffness = slopes.T @ (conductance[:, None] * slopes)
    if len(basis.steps):
        contacts = wall.contacts + epsilon() ** 0.75
        stiffness = stiffness.at[basis.steps, basis.steps].add(wall.area(wall.starts[1:]) / contacts)
    stiffness += model.biot * (wall.area(0.0) * jnp.outer(inner, inner) + jnp.outer(outer, outer))
    if model.coupling is not None:
        stiffness += model.coupling * wall.area(0.0) * jnp.outer(inner - outer, inner - outer)

    source, probe = (inner, outer) if wall.outward else (outer, inner)
    if model.geometry.face == "front":
        probe = source
    if model.penetration is not None:
        absorbed = model.absorption(depth) * stretch * basis.weight
        source = absorbed @ values / absorbed.sum()
    return Matrices(values.T @ (capacity[:, None] * values), stiffness, capacity.sum() * source, probe)
