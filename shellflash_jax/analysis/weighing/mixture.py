"""A mixture of normal distributions, summed up so that a remote and unlikely part does not decide."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special


def _crossing(rising: Callable[[np.ndarray], np.ndarray], level: float, low: float, high: float) -> float:
    for _ in range(6):
        grid = np.linspace(low, high, 17)
        above = min(max(int(np.searchsorted(rising(grid), level)), 1), 16)
        low = grid[above - 1]
        high = grid[above]
    return (low + high) / 2


class Mixture(NamedTuple):
    weights: Float[np.ndarray, " parts"]
    means: Float[np.ndarray, " parts"]
    deviations: Float[np.ndarray, " parts"]

    def _below(self, values: np.ndarray) -> np.ndarray:
        return (
            special.ndtr((values[:, None] - self.means) / self.deviations) @ self.weights / self.weights.sum()
        )

    def median(self) -> float:
        return _crossing(self._below, 0.5, self.means.min(), self.means.max())

    def spread(self, centre: float) -> float:
        """The standard uncertainty whose usual 95 % interval about `centre` holds 95 % of the mixture."""
        reach = np.max(abs(self.means - centre) + 2 * self.deviations)
        return (
            _crossing(lambda half: self._below(centre + half) - self._below(centre - half), 0.95, 0, reach)
            / 1.96
        )
