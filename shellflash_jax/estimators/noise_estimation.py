"""The level and the correlation of noise, from residuals.

An estimate of diffusivity averages over hundreds of samples, so its error is set by the noise's slow part,
which a lag-1 correlation says little about. The residuals' Haar variances measure the noise at every scale.
Candidates of white plus AR(1) noise are weighed against them, and averaged by their posterior probability.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..physics.precision import cached_table
from .noise import Noise

# With these prior odds, white noise is left white and keeps its precisely known level.
_ODDS_OF_CORRELATION = 0.02
# Real noise follows no candidate exactly, so the finest scales may not outvote the coarse ones without limit.
_MOST_VOTES = 200
_MIXTURES = 12


def correlation_lengths(samples: int) -> np.ndarray:
    return 2.0 ** np.arange(max(samples.bit_length() - 1, 2)) / 2


def correlations(samples: int) -> np.ndarray:
    """The correlations of the mixture that `estimate_noise` returns. The first is white."""
    return np.append(0, np.exp(-1 / correlation_lengths(samples)))


@cached_table
def _candidates(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's Haar variances [candidates, levels] and its variance by part [candidates, parts]."""
    lengths = correlation_lengths(samples)[:, None]
    rho, gap = np.exp(-1 / lengths), -np.expm1(-1 / lengths)
    half = 2.0 ** np.arange(samples.bit_length() - 1)

    def variance_of_sum(count: np.ndarray) -> np.ndarray:
        return count * (1 + rho) / gap + 2 * rho * np.expm1(-count / lengths) / gap**2

    haar = (4 * variance_of_sum(half) - variance_of_sum(2 * half)) / (2 * half)
    # From a slow part that doubles the variance of a long mean, to one that hides the white part altogether.
    ratios = np.geomspace(gap / (1 + rho), 30 / gap, _MIXTURES)
    shares = ratios / (1 + ratios)
    levels = (1 - shares + shares * haar).reshape(-1, len(half))
    parts = np.concatenate([1 - shares, shares * np.eye(len(lengths))], axis=-1)
    return levels, parts.reshape(len(levels), -1)


def _haar_energies(residuals: Float[Array, " samples"], count: Array) -> Float[Array, " levels"]:
    """Sums of squared Haar coefficients over the blocks that lie within the first `count` samples."""
    sums, block, energies = residuals, 1, []
    while len(sums) > 1:
        pairs = sums[: len(sums) // 2 * 2].reshape(-1, 2)
        sums, block = pairs[:, 0] + pairs[:, 1], 2 * block
        inside = jnp.arange(len(sums)) < count // block
        energies.append(jnp.sum(jnp.where(inside, (pairs[:, 0] - pairs[:, 1]) ** 2, 0)) / block)
    return jnp.stack(energies)


def estimate_noise(
    residuals: Float[Array, " samples"], mask: Bool[Array, " samples"] | None, fitted: int | Array
) -> Noise:
    """The noise behind `residuals`, from which `fitted` smooth parameters were estimated."""
    residuals, samples = jax.lax.stop_gradient(residuals), len(residuals)
    count = jnp.asarray(samples)
    if mask is not None:
        count, places = mask.sum(), jnp.where(mask, jnp.cumsum(mask) - 1, samples)
        residuals = jnp.zeros(samples).at[places].set(residuals, mode="drop")
    freedom = jnp.maximum(count - fitted, 1).astype(float)
    white = jnp.sum(residuals**2) / freedom

    levels, parts = _candidates(samples)
    blocks = (count >> jnp.arange(1, levels.shape[1] + 1)).astype(float)
    # A fit takes part of the noise at the coarsest scales with it.
    kept = jnp.where(blocks >= 2, blocks**2 / (blocks + fitted / 3), 0)
    votes = jnp.minimum(kept, _MOST_VOTES)
    total = jnp.maximum(votes.sum(), 1)
    unit = jnp.maximum(white, jnp.finfo(white.dtype).tiny)
    observed = _haar_energies(residuals, count) / unit * votes / jnp.maximum(kept, 1) / total + 1e-20

    scales = (1 / levels) @ observed
    evidence = -(total * jnp.log(scales / observed.sum()) + np.log(levels) @ votes) / 2
    lengths = np.tile(correlation_lengths(samples), _MIXTURES)
    possible = lengths <= count / 4
    log_odds = jnp.where(possible, evidence + jnp.log(_ODDS_OF_CORRELATION / possible.sum()), -jnp.inf)
    top = jnp.maximum(log_odds.max(), 0)
    odds, white_odds = jnp.exp(log_odds - top), jnp.exp(-top)
    variances = ((odds * scales) @ parts).at[0].add(white_odds) / (odds.sum() + white_odds)

    shares, rho = variances / variances.sum(), correlations(samples)
    inflation = shares @ ((1 + rho) / (1 - rho))
    return Noise(
        jnp.sqrt(white * variances.sum()),
        rho,
        shares=shares,
        degrees_of_freedom=jnp.maximum(freedom / inflation, 2),
    )
