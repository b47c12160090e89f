"""Whether a curve agrees with what the user stated: a level of noise, priors and bounds.

A false statement leaves residuals that would pass for slow noise, and so excuse it. Each is therefore tested
against what is left once the parameters have taken the step that the statements deny them.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...noise.model import Noise
from ...runtime.arrays import Array, namespace
from .stretches import Numbers, Stretches

Each = Float[Array, "*curves free"]

# A true statement lies this many standard uncertainties from the curve's own word once in a thousand times.
_CONTRADICTS = 3.3
# A stated variance may be too small by this factor, which leaves an interval 0.7 times as wide as is right.
_MOST_EXCESS = 2.0
# A pull of under a hundredth of a prior's width is within the search's own tolerance.
_LEAST_PULL = 0.01


class StatedNoise(NamedTuple):
    """A noise as the tests need it.

    Attributes:
        factors: They put each residual in units of its σ, and are 1 unless the noise `is_testable`.
        inflation: How far correlation raises the variance of a long mean, or 0 unless it `is_testable`.
        freedom: How well the level is known.
        is_testable: Whether every σ is above zero. One of zero says that the noise is not to count.
    """

    factors: Float[Array, " samples"]
    inflation: Float[Array, ""]
    freedom: Float[Array, ""]
    is_testable: Bool[Array, ""]

    @classmethod
    def of(cls, noise: Noise, used: Bool[Array, " samples"]) -> "StatedNoise":
        xp = namespace(noise, used)
        is_testable = ((noise.sigma > 0) | ~used).all()
        factors = 1 / xp.where(is_testable & used, noise.sigma, 1)
        return cls(
            factors, xp.maximum(noise.inflation, 1) * is_testable, noise.degrees_of_freedom, is_testable
        )

    def reduced_chi_square(self, squares: Any, samples: Any, parameters: Any) -> Any:
        xp = namespace(self, squares)
        return xp.where(self.is_testable, squares / xp.maximum(samples - parameters, 1), np.nan)

    def _by_chance(self, independent: Numbers) -> Numbers:
        """How far a variance of so many values may pass the stated one, after Wilson and Hilferty."""
        spread = 2 / 9 * (1 / namespace(independent).maximum(independent, 1) + 1 / self.freedom)
        return (1 - spread + _CONTRADICTS * spread**0.5) ** 3

    def is_too_small_for(self, chi_square: Numbers, independent: Any) -> Bool[Array, " curves"]:
        """Whether a reduced χ² of so many independent values matters, and is beyond chance."""
        most = namespace(self, chi_square).maximum(_MOST_EXCESS, self._by_chance(independent))
        return self.is_testable & (chi_square > most)

    def is_exceeded(self, stretches: Stretches, parameters: Any) -> Bool[Array, " curves"]:
        """Whether the residuals are larger than this noise, or slower."""
        xp = namespace(self, stretches)
        independent = (stretches.samples - parameters) / self.inflation
        chi_square = self.reduced_chi_square(stretches.squares, stretches.samples, parameters)
        most_slow = _MOST_EXCESS * self._by_chance(xp.minimum(independent, stretches.filled))
        is_slower = stretches.slow_variance > most_slow * stretches.slow_variance_of(self.inflation)
        return self.is_too_small_for(chi_square, independent) | (self.is_testable & is_slower)


def is_against_prior(pulls: Each, deviations: Each, following: Each) -> Bool[Array, "*curves free"]:
    """Whether the fit without each prior would lie too far from it. A parameter without one has zeros.

    Args:
        pulls: The estimate less the prior's mean, in widths of the prior.
        deviations: The estimate's standard uncertainty, likewise.
        following: The estimate's derivative by the prior's mean.
    """
    # The estimate and the mean both miss the truth, and `following` is their covariance.
    variance = 1 + deviations**2 - 2 * following
    return pulls**2 > _CONTRADICTS**2 * namespace(variance).maximum(variance, _LEAST_PULL**2)


def is_against_bound(
    point: Each, ends: Any, step: Each, deviations: Each, is_result: Any
) -> Bool[Array, "*curves free"]:
    """Whether each parameter rests on one of the user's two `ends`, which denies it too long a `step`.

    A result that does is the user's number and no measurement, however short the step.
    """
    lower, upper = ends
    is_far = is_result | (namespace(step).abs(step) > _CONTRADICTS * deviations)
    return ((point <= lower) & (step < 0) | (point >= upper) & (step > 0)) & is_far
