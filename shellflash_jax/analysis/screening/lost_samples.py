"""Samples that a recorder lost while its clock did not count them. All later ones then seem too early."""

from typing import NamedTuple

import numpy as np

from . import measures
from .finding import NEGLIGIBLE
from .trial import Trial

# A jump stands out from the other steps by so many of their deviations, and by so many of the converter's.
_CLEAR, _LEAST_STEPS = 8, 3
# It lasts, unlike a spike: over so many samples to either side, at least this share of it stays.
_AROUND, _LASTING = 2, 0.5
# In steps of the rise: a smaller jump is no whole sample, and a larger one is rather a step of the baseline.
_FEWEST, _MOST = 0.6, 20
_FEWEST_SAMPLES = 30


class Gap(NamedTuple):
    """About so many samples were `lost` `before` the one at this place. The signal leaps by `height`."""

    before: int
    lost: float
    height: float


def gap_in(trial: Trial) -> Gap | None:
    """The clearest place where the curve leaps ahead by whole steps of its own."""
    places = np.flatnonzero(trial.is_asked_for & (trial.times > trial.pulse_end))
    if len(places) < _FEWEST_SAMPLES:
        return None
    # Only the plain fit has residuals at the samples that were masked, as those beside a leap may be.
    residuals = (trial.signal - np.asarray(trial.fit.fitted))[places]
    # Samples that are known to be missing make a step longer, and are no leap.
    lengths = np.diff(trial.times[places]) / np.median(np.diff(trial.times[places]))
    jumps = np.diff(residuals) / lengths
    steps = np.diff(trial.signal[places]) / lengths
    least = max(NEGLIGIBLE * trial.height, _LEAST_STEPS * trial.resolution)
    clear = np.flatnonzero(measures.spikes(jumps, least, _CLEAR))
    clear = clear[(clear >= _AROUND) & (clear < len(jumps) - _AROUND)]
    for at in clear[np.argsort(-abs(jumps[clear]))]:
        is_rising = np.all(steps[at - _AROUND : at + _AROUND + 1] * steps[at] > 0)
        is_lasting = (residuals[at + 1 + _AROUND] - residuals[at - _AROUND]) / jumps[at] > _LASTING
        usual = (steps[at - 1] + steps[at + 1]) / 2
        height = (steps[at] - usual) * lengths[at]
        if is_rising and is_lasting and _FEWEST < height / usual < _MOST:
            return Gap(int(places[at + 1]), float(height / usual), float(height))
    return None
