"""The level and the correlation of noise, from residuals.

An estimate of diffusivity averages over hundreds of samples, so its error is set by the noise's slow part,
which a lag-1 correlation says little about. The residuals' Haar variances measure the noise at every scale.
Candidates of white plus AR(1) noise are weighed against them, and if they win, averaged by their
posterior probability.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import Array, altered, compact, constant, namespace, unchecked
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
# A belief in correlated noise below this is dropped, so that white noise stays exactly white.
_NEGLIGIBLE = 0.01
# Lower odds count for nothing, and would be slow to compute with, as numbers too small to be normalised are.
_LEAST_LOG_ODDS = -50.0
# A long record is transformed in blocks of so many samples, and a short one whole.
_BLOCK, _SHORT_RECORD = 8, 32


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
def _haar_basis(samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The details of all whole blocks as rows, the sample at which each ends, and which level it is of."""
    blocks = [(level, start) for level in range(1, samples.bit_length()) for start in range(samples >> level)]
    details = np.zeros((len(blocks), samples))
    for row, (level, start) in zip(details, blocks, strict=True):
        row[start << level : start + 1 << level] = np.repeat([1, -1], 1 << level - 1) / 2 ** (level / 2)
    ends = np.array([start + 1 << level for level, start in blocks], int)
    levels = np.array([level for level, _ in blocks], int)
    return details, ends, levels[:, None] == np.arange(1, samples.bit_length())


def haar_energies(residuals: Float[Array, "curves samples"], counts: Any) -> Float[Array, "curves levels"]:
    """Sums of squared Haar coefficients, over the blocks within each curve's first `counts` samples.

    `counts` is a column, or None if all samples count. Matrix products take a few levels at a time.
    """
    xp = namespace(residuals)
    curves, samples = residuals.shape
    digits = residuals.dtype
    if samples <= _SHORT_RECORD:
        details, ends, is_of_level = _haar_basis(samples)
        squares = (residuals @ details.T.astype(digits)) ** 2
        if counts is not None:
            squares *= ends[None] <= counts
        return squares @ is_of_level.astype(digits)

    blocks = samples // _BLOCK
    details, ends, is_of_level = _haar_basis(_BLOCK)
    rows = np.vstack([details, np.full(_BLOCK, _BLOCK**-0.5)]).astype(digits)
    transformed = rows[None] @ residuals[:, : blocks * _BLOCK].reshape(curves, blocks, _BLOCK).swapaxes(1, 2)
    of_blocks = transformed[:, :-1]
    if counts is not None:
        of_blocks = of_blocks * (np.arange(blocks)[None, None] <= (counts - ends[None])[:, :, None] // _BLOCK)
    fine = xp.vecdot(of_blocks, of_blocks) @ is_of_level.astype(digits)
    if samples % _BLOCK > 1:
        rest = haar_energies(
            residuals[:, blocks * _BLOCK :], None if counts is None else counts - blocks * _BLOCK
        )
        fine = fine + rest @ np.eye(rest.shape[1], fine.shape[1], dtype=digits)
    return xp.hstack([fine, haar_energies(transformed[:, -1], None if counts is None else counts // _BLOCK)])


def noises_of(
    energies: Float[Array, "curves levels"],
    squares: Float[Array, " curves"],
    count: Int[Array, "#curves 1"],
    samples: int,
    fitted: int | Array,
) -> Noise:
    """The noise behind each curve's residuals, from which `fitted` smooth parameters were estimated.

    `energies` and `squares` are those of the `count` residuals that were used, in a record of `samples`.
    """
    xp = namespace(energies, count)
    freedom = xp.maximum(count - fitted, 1).astype(float)
    white = squares.astype(float)[:, None] / freedom

    levels, parts = _candidates(1 << samples.bit_length() - 1)
    blocks = (count >> np.arange(1, levels.shape[1] + 1)[None]).astype(float)
    kept = xp.where(blocks >= 2, blocks**2 / (blocks + _ABSORBED * fitted), 0)
    votes = xp.minimum(kept, _MOST_VOTES)
    total = xp.maximum(votes.sum(axis=1, keepdims=True), 1)
    unit = xp.maximum(white, xp.finfo(white.dtype).tiny)
    observed = energies / unit * (votes / xp.maximum(kept, 1) / total) + 1e-20

    # From here on there is a column for each candidate. They get no more digits than the residuals have.
    digits = energies.dtype
    size = observed.sum(axis=1, keepdims=True)
    scales = (observed / size).astype(digits) @ (1 / levels).T.astype(digits)
    lengths = np.tile(correlation_lengths(samples), _MIXTURES)
    possible = lengths[None] <= count / 4
    log_prior = xp.where(possible, -xp.log(xp.maximum(possible.sum(axis=1, keepdims=True), 1)), -1e9)
    log_odds = (log_prior - votes @ np.log(levels).T / 2).astype(digits) - (total / 2).astype(
        digits
    ) * xp.log(scales)
    top = constant(log_odds.max(axis=1, keepdims=True))  # it cancels
    odds = xp.exp((log_odds - top).clip(_LEAST_LOG_ODDS, 1))
    all_odds = odds.sum(axis=1, keepdims=True)
    correlated = (odds * scales) @ parts.astype(digits) * (size / all_odds)
    # Averaging with white noise by its probability would leave weak slow noise half counted.
    belief = 1 / (1 + xp.exp(xp.clip(-_DECISIVENESS * (top + xp.log(all_odds / _LEAST_ODDS)), -30, 30)))
    belief = xp.where(belief < _NEGLIGIBLE, 0, belief)
    variances = belief * correlated + (1 - belief) * np.eye(1, parts.shape[1])

    whole = variances.sum(axis=1, keepdims=True)
    shares = variances / whole
    rho = correlations(samples)
    inflation = shares @ ((1 + rho) / (1 - rho))
    return unchecked(
        Noise,
        sigma=xp.sqrt(white * whole)[:, 0],
        correlations=xp.asarray(rho),
        shares=shares,
        covariance=None,
        degrees_of_freedom=xp.maximum(freedom[:, 0] / inflation, 2),
    )


def estimate_noise(
    residuals: Float[Array, " samples"],
    mask: Bool[Array, " samples"] | None,
    fitted: int | Array,
    is_compact: bool = False,
) -> Noise:
    """The same for one curve's `residuals`.

    With `is_compact`, the mask holds for the first samples, and the other residuals are zero.
    """
    xp = namespace(residuals)
    rows = residuals[None]
    count = xp.full((1, 1), len(residuals)) if mask is None else mask.sum().reshape(1, 1)
    if mask is not None and not is_compact:
        rows = compact(rows, mask[None])
    energies = haar_energies(rows, None if mask is None else count)
    found = noises_of(energies, xp.vecdot(rows, rows), count, len(residuals), fitted)
    return altered(
        found, sigma=found.sigma[0], shares=found.shares[0], degrees_of_freedom=found.degrees_of_freedom[0]
    )
