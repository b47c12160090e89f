"""Inputs whose errors are correlated, as sums of independent parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..errors import FlashError
from .propagation import Dependence, Input, Uncertain, triangular_root

Correlations = Mapping[tuple[str, str], float]

# Correlations that are typed to three digits may leave an eigenvalue this far below zero.
_TYPED_DIGITS = 1e-3
_FOR_THE_DERIVATIVE = Dependence(0.0, 1.0)


def correlation_matrix(names: Sequence[str], correlations: Correlations) -> Float[np.ndarray, "names names"]:
    matrix = np.eye(len(names))
    stated: dict[frozenset[str], float] = {}
    for pair, value in correlations.items():
        if not isinstance(pair, tuple) or len(set(pair)) != 2 or len(pair) != 2:
            raise FlashError(
                f"correlations takes pairs of two inputs, not {pair!r}; write {{('a', 'b'): 0.5}}."
            )
        if stray := [name for name in pair if name not in names]:
            raise FlashError(f"{stray[0]!r} has a correlation but no uncertainty; add it to inputs.")
        if not -1 <= value <= 1:
            raise FlashError(
                f"The correlation of {' and '.join(pair)} must lie from -1 to 1, not at {value}."
            )
        if stated.setdefault(frozenset(pair), value) != value:
            raise FlashError(f"{' and '.join(pair)} have two correlations; give one.")
        first, second = map(names.index, pair)
        matrix[first, second] = matrix[second, first] = value
    if correlations and np.linalg.eigvalsh(matrix)[0] < -_TYPED_DIGITS:
        raise FlashError(
            "No covariance has these correlations, since they contradict each other. "
            "A pair that is left out counts as uncorrelated; give it too, or correct them."
        )
    return matrix


def _groups(matrix: Float[np.ndarray, "n n"]) -> list[np.ndarray]:
    """For each input, all that are tied to it, directly or through others."""
    is_tied = matrix != 0
    for _ in range(len(matrix)):
        is_tied = is_tied @ is_tied
    return [np.flatnonzero(row) for row in is_tied]


def correlated_errors(
    sources: Sequence[Input], deviations: Sequence[Any], matrix: np.ndarray
) -> list[Uncertain]:
    """Each input's error, which is 0 within its standard uncertainty.

    Inputs that are correlated have no contribution of their own, so they make one term under all their names.
    A term in several parts also gets an input of no size, which only carries the derivative that a budget
    shows: that by the first of correlated inputs, and that by a move of all shots' own errors together.
    """
    root = triangular_root(matrix)
    errors = []
    for place, group in enumerate(_groups(matrix)):
        if len(group) == 1:
            whole = {sources[place]._replace(part=None): _FOR_THE_DERIVATIVE}
            errors.append(Uncertain(0.0, whole | {sources[place]: Dependence(deviations[place], 1.0)}))
            continue
        name = " and ".join(dict.fromkeys(sources[member].name for member in group))
        parts = {
            Input(name, None, part): Dependence(1.0, deviations[place] * root[place, part])
            for part in group.tolist()
        }
        if place == group[0]:
            parts[Input(name)] = _FOR_THE_DERIVATIVE
        errors.append(Uncertain(0.0, parts))
    return errors
