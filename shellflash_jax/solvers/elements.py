"""High-order Galerkin matrices for a wall.

With T = Σ Tⱼ·φⱼ(x), the heat equation becomes mass·dT/dt = −stiffness·T + source·q(t), where

    massᵢⱼ = ∫ ρc·A·φᵢ·φⱼ dx,    stiffnessᵢⱼ = ∫ k·A·φᵢ′·φⱼ′ dx + the losses at the faces and contacts

The basis is the constant, a step at each contact, and the integrals of each element's Legendre polynomials.
Stiffness is then nearly diagonal, so that contrasts between layers cost no digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev as chebyshev_series
from numpy.polynomial import legendre

from ..physics.model import FlashModel
from ..physics.wall import Wall
from ..runtime.arrays import Array
from ..runtime.precision import cached_table, epsilon
from .modes import chebyshev

# Share of a layer and polynomial degree of the small elements beside a face, nearest first.
SmallElements = tuple[tuple[float, int], ...]
_AT_CAVITY = ((0.1, 12),)
AT_LIT_FACE = ((0.004, 9), (0.07, 13))
# Quadrature points beyond an element's degree, for the area's own variation.
_SPARE_POINTS = 4


class _Element(NamedTuple):
    """`start` and `share` are in widths of its layer."""

    layer: int
    start: float
    share: float
    degree: int


class Basis(NamedTuple):
    """The basis functions at all quadrature points. `position` runs from 0 to 1 in each point's element."""

    elements: tuple[_Element, ...]
    layer: Int[np.ndarray, " points"]
    start: Float[np.ndarray, " points"]
    share: Float[np.ndarray, " points"]
    position: Float[np.ndarray, " points"]
    weight: Float[np.ndarray, " points"]
    values: Float[np.ndarray, "points size"]
    slopes: Float[np.ndarray, "points size"]


class Matrices(NamedTuple):
    """mass·dT/dt = −stiffness·T + source·q(t), and the detector reads probe·T."""

    mass: Float[Array, "size size"]
    stiffness: Float[Array, "size size"]
    source: Float[Array, " size"]
    probe: Float[Array, " size"]


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes include the ends, so that ever shallower absorption becomes absorption at the face."""
    order = np.arange(1, count - 2)
    recurrence = np.diag(np.sqrt(order * (order + 2) / ((2 * order + 1) * (2 * order + 3))), -1)
    nodes = np.concatenate([[-1], np.linalg.eigvalsh(recurrence), [1]])
    return nodes, 2 / (count * (count - 1) * legendre.legval(nodes, np.eye(count)[-1]) ** 2)


def _shapes(nodes: np.ndarray, degree: int) -> Float[np.ndarray, "nodes degree"]:
    """An element's functions on [−1, 1]. All start at 0; the first ends at 1, and the others at 0."""
    return legendre.legval(nodes, legendre.legint(np.eye(degree), lbnd=-1)).T / 2


def _elements(degrees: tuple[int, ...], is_curved: bool, at_faces: SmallElements) -> tuple[_Element, ...]:
    at_inner_face = _AT_CAVITY if is_curved and not at_faces else at_faces
    elements = []
    for layer, degree in enumerate(degrees):
        first = at_inner_face if layer == 0 else ()
        last = at_faces[::-1] if layer == len(degrees) - 1 else ()
        rest = 1 - sum(share for share, _ in first + last)
        start = 0.0
        for share, own_degree in (*first, (rest, degree), *last):
            elements.append(_Element(layer, start, share, own_degree))
            start += share
    return tuple(elements)


@cached_table
def _basis(degrees: tuple[int, ...], is_curved: bool, at_faces: SmallElements) -> Basis:
    elements = _elements(degrees, is_curved, at_faces)
    size = len(degrees) + sum(element.degree for element in elements)
    # Column 0 is the constant, and the next ones are the steps. `finished` holds the functions that are 1 by
    # now.
    finished = np.zeros(size)
    column = len(degrees)
    rows = []
    for layer, start, share, degree in elements:
        finished[layer] = 1
        nodes, weights = _lobatto(degree + _SPARE_POINTS)
        values = np.tile(finished, (len(nodes), 1))
        values[:, column : column + degree] = _shapes(nodes, degree)
        slopes = np.zeros((len(nodes), size))
        slopes[:, column : column + degree] = legendre.legvander(nodes, degree - 1)
        constants = [np.full(len(nodes), value) for value in (layer, start, share)]
        rows.append((*constants, (nodes + 1) / 2, weights / 2, values, slopes))
        finished[column] = 1
        column += degree
    return Basis(elements, *(np.concatenate(parts) for parts in zip(*rows, strict=True)))


class _Placement(NamedTuple):
    """Where elements lie in the wall.

    In a shell, the innermost is even in log radius, for the 1/r at a cavity.
    """

    start: Array
    width: Array
    growth: Array | None
    is_innermost: np.ndarray

    @classmethod
    def of(cls, wall: Wall, layer: np.ndarray, start: np.ndarray, share: np.ndarray) -> "_Placement":
        width = wall.widths[layer] * share
        growth = None
        if wall.dimension > 1:
            # The two small terms keep it finite for a solid body and for a thin wall.
            growth = jnp.log1p(width / (wall.inner_ratio + width / 100)) + 1e-3
            # A solid body has no cavity to resolve, and its derivatives are best on an even element.
            growth = jnp.where(wall.inner_ratio == 0, 1e-3, growth)
        return cls(
            wall.starts[layer] + wall.widths[layer] * start, width, growth, (layer == 0) & (start == 0)
        )

    def depth(self, position: np.ndarray) -> tuple[Array, Array]:
        """The depth at each position, and its derivative by the position."""
        if self.growth is None:
            return self.start + self.width * position, self.width
        warped = jnp.expm1(self.growth * position) / jnp.expm1(self.growth)
        stretch = self.growth * jnp.exp(self.growth * position) / jnp.expm1(self.growth)
        depth = self.start + self.width * jnp.where(self.is_innermost, warped, position)
        return depth, self.width * jnp.where(self.is_innermost, stretch, 1)

    def position(self, depth: Array) -> Array:
        """Where a depth lies in each element: 0 in those beyond it, and 1 in those before."""
        share = (depth - self.start) / self.width
        # Exactly one element moves with a depth on a border, so that its derivative is whole.
        is_last = np.arange(len(share)) == len(share) - 1
        share = jnp.where(share < 0, 0, jnp.where((share < 1) | is_last, share, 1))
        if self.growth is None:
            return share
        unwarped = jnp.log1p(share * jnp.expm1(self.growth)) / self.growth
        return jnp.where(self.is_innermost, unwarped, share)


def _values_at(depth: Array, wall: Wall, elements: tuple[_Element, ...]) -> Float[Array, " size"]:
    """The basis functions at a depth, which may be traced. On a contact, that is the heated side of it."""
    layers, starts, shares, degrees = map(np.array, zip(*elements, strict=True))
    positions = _Placement.of(wall, layers, starts, shares).position(depth)
    polynomials = chebyshev(2 * positions - 1, degrees.max() + 1)
    steps = depth > wall.starts[1:] if wall.outward else depth >= wall.starts[1:]
    parts = [jnp.ones(1), jnp.asarray(steps, float)]
    for index, degree in enumerate(degrees):
        nodes = chebyshev_series.chebpts1(degree + 1)
        series = chebyshev_series.chebfit(nodes, _shapes(nodes, degree), degree)
        parts.append(polynomials[: degree + 1, index] @ series)
    return jnp.concatenate(parts)


def assemble(model: FlashModel, degree: int, at_lit_face: SmallElements) -> Matrices:
    """Dimensionless matrices, scaled so that a loss-free wall ends at a rise of 1."""
    wall = model.wall
    degrees = tuple(degree // coarseness for coarseness in model.geometry.coarseness)
    basis = _basis(degrees, wall.dimension > 1, () if model.starts_quietly else at_lit_face)
    # XLA would spend many seconds on folding large constant matrices.
    values, slopes = jax.lax.optimization_barrier((jnp.asarray(basis.values), jnp.asarray(basis.slopes)))
    depth, stretch = _Placement.of(wall, basis.layer, basis.start, basis.share).depth(basis.position)
    area = wall.area(depth) * basis.weight

    capacity = (wall.capacities / wall.widths)[basis.layer] * area * stretch
    mass = values.T @ (capacity[:, None] * values)

    conductance = (wall.widths / wall.resistances)[basis.layer] * area / stretch
    stiffness = slopes.T @ (conductance[:, None] * slopes)
    if len(degrees) > 1:
        steps = np.arange(1, len(degrees))
        contacts = wall.contacts + epsilon() ** 0.75  # a perfect contact still needs a finite conductance
        stiffness = stiffness.at[steps, steps].add(wall.area(wall.starts[1:]) / contacts)
    faces = basis.values[[0, -1]]
    stiffness += faces.T @ model.face_conductances @ faces
    for effect in model.acting:
        if (further := effect.stiffness(basis)) is not None:
            stiffness += further

    heated, rear = jnp.asarray(faces if wall.outward else faces[::-1])
    source = heated
    if (remaining := model.absorption(depth)) is not None:
        absorbed = remaining * stretch * basis.weight
        source = absorbed @ values / absorbed.sum()

    probe = rear * model.at_a_cavity if model.geometry.watches_rear else heated
    if model.geometry.has_probe:
        probe = _values_at(wall.depth_of(model.geometry.watched_share), wall, basis.elements)
    return Matrices(mass, stiffness, capacity.sum() * source, probe)
