"""What repeat shots show only together."""

import numpy as np
from jaxtyping import Bool, Float

from .trial import Trial


def pooled_trial(trials: list[Trial]) -> Trial:
    """One shot's fitted curve with the mean of all shots' residuals: less noise, and the same misfit."""
    middle = sorted(trials, key=lambda trial: float(trial.fit.value))[len(trials) // 2]
    total, count = np.zeros((2, len(middle.times)))
    for trial in trials:
        places = np.interp(middle.times, trial.times, np.arange(len(trial.times)), -1, -1).round().astype(int)
        present = (places >= 0) & trial.used[places]
        total += np.where(present, trial.residuals[places] / trial.fit.model.amplitude, 0)
        count += present
    model = middle.fit.model
    signal = (
        middle.rise
        + model.amplitude * total / np.maximum(count, 1)
        + model.offset
        + model.drift * middle.times
    )
    return Trial(middle.posed, signal, count > len(trials) / 2, drifts=any(trial.drifts for trial in trials))


def separate_groups(
    values: Float[np.ndarray, " shots"], noises: Float[np.ndarray, " shots"]
) -> Bool[np.ndarray, " shots"] | None:
    """The upper of two groups, if a gap between them is far wider than both the noise and their
    own scatter.
    """
    if len(values) < 3:
        return None
    ordered = np.sort(values)
    widest = np.argmax(np.diff(ordered))
    upper, gap, freedom = values > ordered[widest], ordered[widest + 1] - ordered[widest], len(values) - 2
    if not gap > max(4 * np.median(noises), 1e-3 * ordered[0]):
        return None
    within = np.sqrt(sum(np.var(values[side]) * side.sum() for side in (upper, ~upper)) / freedom)
    # A scatter that rests on few shots is often small by chance. One that noise explains is no chance.
    explained = within < 1.5 * np.median(noises)
    return upper if explained or gap > (2 + 8 / freedom) * within else None
