"""Chebyshev series in several variables, each of which runs from −1 to 1.

A series keeps the products T_i(x)·T_j(y)·… with i/degree_x + j/degree_y + … ≤ 1. For a smooth function the
others are as small as the error, and leaving them out saves most of the model's evaluations.
"""

import functools
import itertools

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev
from scipy import linalg

from ...runtime.arrays import Array, namespace

Degrees = tuple[int, ...]

# The nodes are picked from so many random points for each term.
_CANDIDATES = 6
_ROUNDING = 1e-9


@functools.cache
def orders(degrees: Degrees) -> Int[np.ndarray, "terms axes"]:
    every = np.array(list(itertools.product(*(range(degree + 1) for degree in degrees))))
    return every[(every / np.array(degrees)).sum(axis=1) < 1 + _ROUNDING]


def terms_at(positions: Float[Array, "axes points"], degrees: Degrees) -> Float[Array, "terms points"]:
    xp = namespace(positions)
    polynomials = [xp.ones_like(positions), positions]
    for _ in range(max(degrees) - 1):
        polynomials.append(2 * positions * polynomials[-1] - polynomials[-2])
    by_axis = xp.stack(polynomials, axis=1)
    first, *others = orders(degrees).T
    products = by_axis[0][first]
    for axis, order in enumerate(others, 1):
        products *= by_axis[axis][order]
    return products


def random_positions(axes: int, count: int) -> Float[np.ndarray, "axes count"]:
    """They crowd near the edges, where a series is at its worst."""
    return np.cos(np.pi * np.random.default_rng(count).random((axes, count)))


@functools.cache
def nodes(degrees: Degrees) -> tuple[Float[np.ndarray, "axes terms"], Float[np.ndarray, "terms terms"]]:
    """Positions at which to interpolate, and the map from the values there to the series.

    A pivoted QR picks those at which the terms differ most, which keeps that map well conditioned.
    """
    count = len(orders(degrees))
    candidates = random_positions(len(degrees), _CANDIDATES * count)
    terms = np.asarray(terms_at(candidates, degrees))
    picked = linalg.qr(terms, mode="r", pivoting=True)[1][:count]
    return candidates[:, picked], np.linalg.inv(terms[:, picked].T)


def slope(series: Float[np.ndarray, "terms n"], degrees: Degrees, axis: int) -> Float[np.ndarray, "terms n"]:
    """The series of the derivative along one axis."""
    own = orders(degrees)[:, axis]
    others = np.delete(orders(degrees), axis, axis=1)
    in_one_variable = np.pad(chebyshev.chebder(np.eye(degrees[axis] + 1)), ((0, 1), (0, 0)))
    is_alike = (others[:, None] == others[None]).all(axis=2)
    return (in_one_variable[own[:, None], own[None]] * is_alike) @ series
