"""A calibration as the weighing takes it: more data on the sizes of the same effects.

Its likelihood multiplies each hypothesis's prior. Where the reference could not see an effect, the likelihood
is flat and the prior stands. An effect that it found is part of every hypothesis.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...readers.setup.instrument import INSTRUMENT_EFFECTS, Instrument
from .candidates import Candidate
from .record import Record

# A limit on an effect with a time of its own holds where the usual time is within this factor of the
# reference's. Beyond that, the reference would have taken the effect for heat loss, or for a delay.
_ALIKE = 3.0
# The least variance of a combination of sizes, in their own variances. A typed matrix may have none.
_LEAST_VARIANCE = 1e-12


class Calibrated(NamedTuple):
    """A normal likelihood of some sizes, in SI.

    Attributes:
        found: The effects that are there, with an uncertain size or shape. A calibration names its own, and
            a result lists the others.
        names: The parameters.
        offsets: Their likeliest sizes, counted from those in the plain fit.
        covariance: Of those.
    """

    found: list[Candidate]
    names: list[str]
    offsets: Float[np.ndarray, " names"]
    covariance: Float[np.ndarray, "names names"]

    @classmethod
    def of(
        cls, instrument: Instrument, record: Record, overruled: Collection[str], flash_doubt: float
    ) -> "Calibrated":
        """Nothing is said of the `overruled` parameters. `flash_doubt` (s) is that of this shot's trigger."""
        names = list(instrument.sizes)
        covariance = instrument.covariance.copy()
        for effect in INSTRUMENT_EFFECTS:
            if effect.moves_the_flash and effect.name in names:
                place = names.index(effect.name)
                covariance[place, place] += flash_doubt**2

        left_out = {*overruled, *_out_of_reach(instrument, record)}
        kept = [
            place for place, name in enumerate(names) if covariance[place, place] and name not in left_out
        ]
        names = [names[place] for place in kept]
        found = []
        for effect in INSTRUMENT_EFFECTS:
            uncertain = [one for one in effect.parameters if one.name in names]
            if uncertain and effect.name in instrument.values:
                shaping = next((one for one in uncertain if one.typical), None)
                found.append(Candidate(effect, effect.size.prior_width or 1.0, 1.0, shaping, True))
        offsets = np.zeros(len(covariance)) if instrument.offsets is None else instrument.offsets
        return cls(found, names, offsets[kept], covariance[np.ix_(kept, kept)])

    def with_one_more(self, candidate: Candidate, deviation: float) -> "Calibrated":
        """With an effect that is there, of a size near 0."""
        covariance = np.pad(self.covariance, (0, 1))
        covariance[-1, -1] = deviation**2
        offsets = np.append(self.offsets, 0.0)
        return Calibrated([*self.found, candidate], [*self.names, candidate.name], offsets, covariance)

    @property
    def whitening(self) -> Float[np.ndarray, "names names"]:
        """The map from errors of the sizes to independent residuals of unit variance."""
        deviations = np.sqrt(self.covariance.diagonal())
        variances, axes = np.linalg.eigh(self.covariance / np.outer(deviations, deviations))
        variances = np.maximum(abs(variances), _LEAST_VARIANCE)
        return (axes / np.sqrt(variances)).T / deviations


UNCALIBRATED = Calibrated([], [], np.zeros(0), np.zeros((0, 0)))


def _out_of_reach(instrument: Instrument, record: Record) -> list[str]:
    """The effects that were not found, but were looked for on another scale of time than this curve's."""
    names = []
    for effect in INSTRUMENT_EFFECTS:
        for shaping in effect.parameters[1:]:
            if shaping.typical and shaping.name in instrument.values and effect.name not in instrument.values:
                usual = shaping.typical[1] * record.scales.of(shaping.unit)
                if not 1 / _ALIKE < instrument.values[shaping.name] / usual < _ALIKE:
                    names.append(effect.name)
    return names
