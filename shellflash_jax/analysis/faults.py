"""Measures of what is wrong with a record. Plain NumPy, on samples and residuals; nothing here decides."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

Samples = Float[np.ndarray, " samples"]
Flags = Bool[np.ndarray, " samples"]


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation of all but the wildest 5 %. Unlike a median, it survives quantisation."""
    if not values.size:
        return 0.0
    squares = np.sort((values - np.median(values)) ** 2)
    return float(np.sqrt(squares[: max(int(0.95 * len(squares)), 1)].mean() / 0.759))


def sample_noise(signal: Samples) -> float:
    """The noise from one sample to the next. Third differences leave nothing of a smooth curve."""
    return robust_sigma(np.diff(signal, 3)) / np.sqrt(20)


def resolution(signal: Samples) -> float:
    """The converter's step, or 0 if the values hardly repeat. Gaps are weighed by how often they are met."""
    levels, counts = np.unique(signal, return_counts=True)
    if len(levels) < 2 or len(levels) > 0.5 * len(signal):
        return 0.0
    gaps, weights = np.diff(levels), np.minimum(counts[1:], counts[:-1])
    order = np.argsort(gaps)
    return float(gaps[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def clipped(signal: Samples, rails: tuple[float, float] | None) -> Flags:
    """Samples on a known rail, or piled up at the extreme value though noise should have spread them."""
    flags = np.zeros(len(signal), bool) if rails is None else (signal <= rails[0]) | (signal >= rails[1])
    levels, counts = np.unique(signal, return_counts=True)
    between = signal[(signal > levels[0]) & (signal < levels[-1])]
    if len(levels) < 8 or len(between) < 20:
        return flags
    # On a smooth curve, differences of higher order keep shrinking; in noise they do not.
    noise, step = sample_noise(between), max(resolution(between), np.diff(levels).min())
    noisy = robust_sigma(np.diff(between, 6)) / np.sqrt(924) > 0.5 * noise > 0.5e-4 * np.ptp(signal)
    if noisy and noise > 0.6 * step:
        for level, count, inner in (
            (levels[0], counts[0], counts[1:3]),
            (levels[-1], counts[-1], counts[-3:-1]),
        ):
            if count >= 4 and count > 3 * inner.max():
                flags |= signal == level
    return flags


def spikes(values: Samples, floor: float, deviations: float) -> Flags:
    """Samples far from the median of their neighbours, by the local or the overall noise, if larger."""
    excess = values - ndimage.median_filter(values, size=min(15, len(values) // 4 * 2 + 1), mode="mirror")
    blocks = np.array_split(excess, max(min(len(values) // 100, 200), 1))
    local = np.repeat([robust_sigma(block) for block in blocks], [len(block) for block in blocks])
    return np.abs(excess) > np.maximum(deviations * np.maximum(local, robust_sigma(excess)), floor)


def block_means(values: Samples, size: int) -> np.ndarray:
    return values[: len(values) // size * size].reshape(-1, size).mean(axis=1)


def artefact_length(early: Samples, later: Samples, floor: float) -> int:
    """How many of the `early` residuals after the flash are disturbed, judged by the noise in the `later`."""
    if len(early) < 2 or len(later) < 20:
        return 0
    excess, sigma = early - np.median(early[len(early) // 2 :]), np.std(later)
    start = end = quiet = 0
    while start < len(early) and (quiet < 2 or start < max(8, len(early) // 4)):
        size = max(start // 2, 2)
        window = excess[start : start + size]
        of_mean = max(
            robust_sigma(np.diff(block_means(later, size))) / np.sqrt(2), sigma / np.sqrt(len(window))
        )
        shifted = abs(window.mean()) > max(4.5 * of_mean, floor)
        noisy = np.sqrt(np.mean(window**2)) > max((1.5 + 3.5 / np.sqrt(len(window))) * sigma, floor)
        start += size
        end, quiet = (start, 0) if shifted or noisy else (end, quiet + 1)
    # A decaying artefact outlasts the last window in which it shows.
    return min(2 * end, len(early))


def noise_collapse(residuals: Samples, level: Samples) -> tuple[float, int]:
    """Noise at the top of the rise over noise lower down, and the smaller of the two sample counts."""
    steps, level = np.diff(residuals), level[1:]
    top, lower = steps[level > 0.93], steps[level < 0.6]
    if min(len(top), len(lower)) < 15 or not robust_sigma(lower):
        return 1.0, 0
    return robust_sigma(top) / robust_sigma(lower), min(len(top), len(lower))


def structure(times: Samples, residuals: Samples, half_rise: float) -> tuple[float, float]:
    """The residuals' slow swing during the rise, and the swing that the noise after it would explain."""
    rising = (times > 0) & (times < 3 * half_rise)
    size = max(int(rising.sum()) // 8, 1)
    if rising.sum() < 4:
        return 0.0, 0.0
    swing = float(np.sqrt(np.mean(block_means(residuals[rising], size) ** 2)))
    # Second differences of block means keep slow noise and drop a smooth misfit.
    late = block_means(residuals[times > 2 * half_rise], size)
    slow = float(np.sqrt(np.mean(np.diff(late, 2) ** 2) / 6)) if len(late) >= 5 else 0.0
    return swing, max(slow, sample_noise(residuals) / np.sqrt(size))
