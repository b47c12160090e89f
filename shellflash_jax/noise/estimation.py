"""The level and the correlation of noise, from residuals.

An estimate of diffusivity averages over hundreds of samples, so its error is set by the noise's slow part,
which a lag-1 correlation says little about. The residuals' Haar variances measure the noise at every scale.
Candidates of white plus AR(1) noise are weighed against them, and if they win, averaged by their
posterior probability.
"""

import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from ..runtime.arrays import AnyArray, compact, constant, namespace, unchecked
from ..runtime.padding import in_rows
from ..runtime.precision import cached_table
from .model import Noise

# The noise counts as correlated once the odds for that pass this level, chosen by simulation for
# coverage. Below it, white noise is left white and keeps its precisely known level.
_LEAST_ODDS, _DECISIVENESS = 0.45, 4.0
# Real noise follows no candidate exactly, so the finest scales may not outvote the coarse ones without limit.
_MOST_VOTES = 200
# A fit takes some of the coarsest noise with it: about this many blocks of a level for each parameter.
_ABSORBED = 0.4
_MIXTURES = 12
_LEVELS_AT_ONCE = 4
_BLOCK = 2**_LEVELS_AT_ONCE
# A belief in correlated noise below this is dropped, so that white noise stays exactly white.
_NEGLIGIBLE = 0.01


def correlation_lengths(samples: int) -> np.ndarray:
    return 2.0 ** np.arange(max(samples.bit_length() - 1, 2)) / 2


def correlations(samples: int) -> np.ndarray:
    """The correlations of the mixture that `estimate_noise` returns. The first is white."""
    return np.append(0, np.exp(-1 / correlation_lengths(samples)))


@cached_table
def _candidates(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's Haar variances [candidates, levels] and its variance by part [candidates, parts]."""
    lengths = correlation_lengths(samples)[:, None]
    rho = np.exp(-1 / lengths)
    gap = -np.expm1(-1 / lengths)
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


@cached_table
def _haar_block() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns that give a block's Haar coefficients and then its sum, each one's level, and
    where each ends.
    """
    spans = [
        (size, start) for size in 2 ** np.arange(1, _LEVELS_AT_ONCE + 1) for start in range(0, _BLOCK, size)
    ]
    places = np.arange(_BLOCK)
    details = [
        ((places >= at) & (places < at + size)) * np.where(places < at + size / 2, 1, -1) / size**0.5
        for size, at in spans
    ]
    levels = np.array(
        [[size == 2**level for level in range(1, _LEVELS_AT_ONCE + 1)] for size, _ in [*spans, (0, 0)]]
    )
    return (
        np.array([*details, np.full(_BLOCK, _BLOCK**-0.5)]).T,
        1.0 * levels,
        np.array([*map(sum, spans), _BLOCK]),
    )


def in_blocks(values: Shaped[AnyArray, " samples"]) -> Shaped[Array, "blocks 16"]:
    """With zeros to fill the last. XLA copies slowly, so a batch is quicker if it comes in whole blocks."""
    return in_rows(values, _BLOCK)


def _haar_energies(residuals: Float[Array, " samples"], count: Array) -> Float[Array, " levels"]:
    """Sums of squared Haar coefficients over the blocks that lie within the first `count` samples.

    A product takes several levels at once, which is far quicker than pairing neighbours.
    """
    xp = namespace(residuals)
    sums = residuals
    energies = []
    transform, levels, ends = _haar_block()
    while len(sums) > 1:
        coefficients = in_blocks(sums) @ transform.astype(sums.dtype)
        inside = _BLOCK * np.arange(len(coefficients))[:, None] + ends[None] <= count
        counted = (inside[:, :, None] * levels[None]).reshape(-1, _LEVELS_AT_ONCE)
        energies.append(coefficients.ravel() ** 2 @ counted.astype(sums.dtype))
        sums = coefficients[:, -1]
        count = count // _BLOCK
    return xp.concatenate(energies)[: len(residuals).bit_length() - 1]


def estimate_noise(
    residuals: Float[Array, " samples"],
    mask: Bool[Array, " samples"] | None,
    fitted: int | Array,
    is_compact: bool = False,
) -> Noise:
    """The noise behind `residuals`, from which `fitted` smooth parameters were estimated.

    With `is_compact`, the mask holds for the first samples, and the other residuals are zero.
    """
    xp = namespace(residuals)
    samples = len(residuals)
    count = xp.asarray(samples) if mask is None else mask.sum()
    if mask is not None and not is_compact:
        residuals = compact(residuals, mask)
    freedom = xp.maximum(count - fitted, 1).astype(float)
    white = (residuals @ residuals).astype(float) / freedom

    levels, parts = _candidates(1 << samples.bit_length() - 1)
    blocks = (count >> xp.arange(1, levels.shape[1] + 1)).astype(float)
    kept = xp.where(blocks >= 2, blocks**2 / (blocks + _ABSORBED * fitted), 0)
    votes = xp.minimum(kept, _MOST_VOTES)
    total = xp.maximum(votes.sum(), 1)
    unit = xp.maximum(white, xp.finfo(white.dtype).tiny)
    observed = _haar_energies(residuals, count) / unit * votes / xp.maximum(kept, 1) / total + 1e-20

    scales = (1 / levels) @ observed
    # Logarithms are dear, so they get no more digits than the residuals have.
    logs = xp.log((scales / observed.sum()).astype(residuals.dtype))
    evidence = -(total * logs + np.log(levels) @ votes) / 2
    lengths = np.tile(correlation_lengths(samples), _MIXTURES)
    possible = lengths <= count / 4
    log_odds = xp.where(possible, evidence - xp.log(xp.maximum(possible.sum(), 1)), -1e9)
    top = constant(log_odds.max())  # it cancels
    odds = xp.exp((log_odds - top).astype(residuals.dtype))
    correlated = (odds * scales) @ parts / odds.sum()
    # Averaging with white noise by its probability would leave weak slow noise half counted.
    belief = 1 / (1 + xp.exp(xp.clip(-_DECISIVENESS * (top + xp.log(odds.sum() / _LEAST_ODDS)), -30, 30)))
    belief = xp.where(belief < _NEGLIGIBLE, 0, belief)
    variances = belief * correlated + (1 - belief) * np.eye(parts.shape[1])[0]

    shares = variances / variances.sum()
    rho = correlations(samples)
    inflation = shares @ ((1 + rho) / (1 - rho))
    return unchecked(
        Noise,
        sigma=xp.sqrt(white * variances.sum()),
        correlations=xp.asarray(rho),
        shares=shares,
        covariance=None,
        degrees_of_freedom=xp.maximum(freedom / inflation, 2),
    )
