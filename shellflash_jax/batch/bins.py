"""A curve as two values for each of a few dozen bins, in a form that a batch can trace.

A bin keeps the mean and the slope of its samples, as two values at its Gauss points. That loses next to
nothing of a smooth curve, and a model is then needed at those points alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..noise.model import Noise

# The variance of the places in a bin of one sample, which keeps its two points apart.
_POINT = 1e-6


def _log_steps(span: Array, knee: Array, count: int) -> Float[Array, " count+1"]:
    """From 0 to `span`, evenly in log(knee + t)."""
    return knee * jnp.expm1(jnp.log1p(span / knee) * np.arange(count + 1) / count)


class Bins(NamedTuple):
    """`times` and `weights` are those of the Gauss points.

    Each sample is in the bin `members`, at `places` from that bin's mean time. `offsets` are the Gauss
    points' places, and `variances` those of the samples' places.
    """

    members: Int[Array, " samples"]
    places: Float[Array, " samples"]
    offsets: Float[Array, "bins 2"]
    variances: Float[Array, " bins"]
    times: Float[Array, "bins 2"]
    weights: Float[Array, "bins 2"]

    @classmethod
    def of(
        cls, times: Array, used: Bool[Array, " samples"], flash: Array, knee: Array, before: int, after: int
    ) -> "Bins":
        """So many bins `before` and `after` the `flash` (s).

        They widen with the distance from it, beyond the `knee` (s).
        """
        end = jnp.where(used, times, 0).max()
        earlier = _log_steps(jnp.maximum(flash - times[0], 0), knee, before)
        later = _log_steps(jnp.maximum(end - flash, knee), knee, after)
        edges = flash + jnp.append(-earlier[:0:-1], later)
        members = jnp.sum(times[:, None] > edges[None, 1:-1], axis=1, dtype=jnp.int32)
        centres = (edges[1:] + edges[:-1]) / 2
        widths = jnp.maximum(jnp.diff(edges), 1e-9 * end)

        x = jnp.where(used, (times - centres[members]) / widths[members], 0)
        moments = jnp.stack([used.astype(float), x, x**2, x**3], axis=1)
        count, *sums = jax.ops.segment_sum(moments, members, before + after, indices_are_sorted=True).T
        mean, square, cube = (one / jnp.maximum(count, 1) for one in sums)
        variance = jnp.where(count > 1, square - mean**2, _POINT)
        half_skew = jnp.where(count > 1, (cube - 3 * mean * square + 2 * mean**3) / variance / 2, 0)

        # The two-point Gauss rule of the bin's own samples.
        reach = jnp.sqrt(half_skew**2 + variance)
        sides = np.array([[-1.0, 1.0]])
        offsets = half_skew[:, None] + sides * reach[:, None]
        weights = count[:, None] * (1 - sides * (half_skew / reach)[:, None]) / 2
        at_points = centres[:, None] + widths[:, None] * (mean[:, None] + offsets)
        return cls(members, x - mean[members], offsets, variance, at_points, weights)

    def values_of(self, signal: Float[Array, " samples"]) -> Float[Array, " 2*bins"]:
        """Each bin's least-squares line at its Gauss points. The signal is zero where it is not used."""
        moments = jnp.stack([signal, self.places * signal], axis=1)
        sums = jax.ops.segment_sum(moments, self.members, len(self.times), indices_are_sorted=True)
        level, product = (sums / jnp.maximum(self.weights.sum(axis=1), 1)[:, None]).T
        return (level[:, None] + (product / self.variances)[:, None] * self.offsets).ravel()

    def variances_of(self, influence: Float[Array, "free bins 2"], noise: Noise) -> Float[Array, " free"]:
        """Of the estimates that move by `influence` for each sample about a Gauss point, under correlated
        noise.
        """
        counts = self.weights.sum(axis=1)[:, None]
        rho = noise.correlations[None]
        means = ((influence * self.weights[None]).sum(axis=2) / jnp.maximum(counts.T, 1)).T

        # For each AR(1) part: how it fades across a bin, the sum of ρⁱ over it, and the variance of its sum.
        fading = jnp.where(counts > 0, jnp.exp(counts * jnp.log(jnp.maximum(rho, 1e-30))), 1)
        reach = (1 - fading) / (1 - rho)
        within = (counts * (1 + rho) - 2 * rho * reach) / (1 - rho)

        def onward(earlier: Array, one: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            mean, fading, reach = one
            return earlier * fading[None] + mean[:, None] * reach[None], earlier

        earlier = jax.lax.scan(onward, jnp.zeros((len(influence), rho.size)), (means, fading, reach))[1]
        carried = jnp.einsum("bfp,bp->bf", earlier, rho * reach * noise.shares[None])
        slow = means * (means * (within @ noise.shares)[:, None] + 2 * carried)
        # What varies within a bin sees about the noise of a run of half its length.
        fine = (influence**2 * self.weights[None]).sum(axis=2).T - means**2 * counts
        gain = jnp.minimum(within / jnp.maximum(counts, 1), 1)
        return noise.sigma**2 * (slow + fine * (gain @ noise.shares)[:, None]).sum(axis=0)
