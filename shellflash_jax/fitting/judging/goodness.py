"""Whether a model misses its curve grossly: the one rule of `fit`, `weigh_effects` and a batch.

The residuals are averaged over 32 stretches of the record. Noise averages out in a stretch, and a misfit does
not. Arrays may have a leading axis for the curves of a batch.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...noise.model import Noise
from ...runtime.arrays import AnyArray, bin_sums, namespace

STRETCHES = 32
# A slow residual above this share of the rise moves the result by several per cent.
POOR_FIT = 0.01
# The stretches' variance over that which white noise leaves in them. Chance passes this once in 100,000
# curves.
_BEYOND_WHITE = 2.5
# The same over what their own jitter suggests, which also allows for correlated noise and is less well known.
_BEYOND_JITTER = 6.0
# The same over the whole variance of a slow noise that the user has stated.
_BEYOND_STATED = 3.0
# The jitter leaves out squares beyond 5 variances, and a factor of 1.2 makes up for that tail.
_WILD, _LOST_TAIL, _TRIMMINGS = 5.0, 1.2, 4


def stretch_of_each(used: Bool[AnyArray, "*curves samples"]) -> Int[AnyArray, "*curves samples"]:
    """Each stretch has an equal share of the used samples, and at least two."""
    xp = namespace(used)
    earlier = xp.maximum(xp.cumsum(used, axis=-1) - 1, 0)
    size = xp.maximum(used.sum(axis=-1, keepdims=True) / STRETCHES, 2)
    return (earlier / size).astype(int)


def rise_height(fitted: Any, used: Any, amplitude: Any) -> Float[Array, "*curves"]:
    """The range of the fitted curve. The brief peak near a heated face does not count."""
    xp = namespace(fitted, used)
    where = True if used is None else used
    highest = xp.max(fitted, axis=-1, where=where, initial=-np.inf)
    lowest = xp.min(fitted, axis=-1, where=where, initial=np.inf)
    return xp.minimum(highest - lowest, abs(amplitude))


class Stretches(NamedTuple):
    """The residuals' `sums` and `counts` in each stretch, and the sum of all their `squares`."""

    sums: Float[AnyArray, "*curves stretches"]
    counts: Float[AnyArray, "*curves stretches"]
    squares: Float[AnyArray, "*curves"]

    @classmethod
    def of(cls, residuals: Float[AnyArray, " samples"], used: Bool[AnyArray, " samples"]) -> "Stretches":
        residuals = namespace(residuals, used).where(used, residuals, 0)
        members = stretch_of_each(used)
        sums = bin_sums(residuals, members, STRETCHES)  # type: ignore[arg-type]
        counts = bin_sums(used.astype(float), members, STRETCHES)  # type: ignore[arg-type]
        return cls(sums, counts, residuals @ residuals)

    def _variances(self) -> tuple[Any, Any]:
        """That of the stretches' means, and the part of it that white noise explains."""
        xp = namespace(self.sums)
        between = (self.sums**2 / xp.maximum(self.counts, 1)).sum(axis=-1)
        filled = (self.counts > 0).sum(axis=-1)
        total = self.counts.sum(axis=-1)
        of_one_sample = (self.squares - between) / xp.maximum(total - filled, 1)
        return between / total, filled * of_one_sample / total

    def _jitter(self) -> Any:
        """The variance of a stretch's mean, from second differences.

        A misfit adds little to those, since it is smooth or shows in only a few stretches.
        """
        xp = namespace(self.sums)
        means = self.sums / xp.maximum(self.counts, 1)
        squares = xp.diff(means, 2) ** 2 / 6
        is_empty = xp.broadcast_to(self.counts, means.shape) == 0
        is_filled = ~(is_empty[..., 2:] | is_empty[..., 1:-1] | is_empty[..., :-2])
        variance = xp.full_like(squares[..., 0], np.inf)
        for _ in range(_TRIMMINGS):
            is_kept = is_filled & (squares <= _WILD * variance[..., None])
            mean_square = xp.where(is_kept, squares, 0).sum(axis=-1) / xp.maximum(is_kept.sum(axis=-1), 1)
            variance = _LOST_TAIL * mean_square
        return variance

    @property
    def swing(self) -> Float[AnyArray, "*curves"]:
        """The rms of the stretches' means, beyond white noise's."""
        of_means, of_white = self._variances()
        return namespace(of_means).maximum(of_means - of_white, 0) ** 0.5

    def is_misfit(self, height: Any, stated: Noise | None) -> Bool[Array, "*curves"]:
        """`height` is that of the rise, and `stated` the noise if the user gave it."""
        of_means, of_white = self._variances()
        is_large = (of_means - of_white > (POOR_FIT * height) ** 2) & (of_means > _BEYOND_WHITE * of_white)
        if stated is not None:
            is_large &= of_means > _BEYOND_STATED * (stated.sigma**2).mean() * stated.correlation
        if namespace(is_large) is np and not is_large.any():
            return is_large
        return is_large & (of_means > _BEYOND_JITTER * self._jitter())
