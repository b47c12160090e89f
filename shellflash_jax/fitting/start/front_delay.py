"""Starts for a free delay at the heated face, where the peak shows it and a search could not cross it."""

from collections.abc import Collection

from jaxtyping import Array

from ...physics.model import FlashModel
from ...physics.thermogram import Thermogram
from ...runtime.arrays import namespace

# A sample is hot once it has gone this share of the way from the first one to the peak.
_HOT = 0.25
# A record that ends beyond this share of that way has no peak, and so was hot from its first sample.
_NO_RETURN = 0.9
# The first hot sample may come early in the pulse, in its middle or just past its end. These are its ages
# then, in centroids of the pulse, and in steps between samples.
_AGES = ((0.2, 0.5), (1.0, 0.1), (2.2, 0.1))


def delays_at_front(
    curve: Thermogram, model: FlashModel, from_data: Collection[str]
) -> list[dict[str, Array]]:
    """Values for the free times of the trigger and the detector. There is one empty set if none is free."""
    timed = [effect for effect in model.acting if effect.name in from_data and effect.size.unit == "s"]
    timed = [effect for effect in timed if effect.size.power == 1]
    if model.geometry.face != "front" or not timed:
        return [{}]
    xp = namespace(curve, model)
    times = curve.times
    first = xp.argmax(curve.used)
    last = len(times) - 1 - xp.argmax(curve.used[::-1])
    excursions = xp.where(curve.used, abs(curve.signal - curve.signal[first]), 0)
    has_a_peak = excursions[last] < _NO_RETURN * excursions.max()
    peak = xp.where(has_a_peak, xp.argmax(excursions), first)
    first_hot = xp.argmax(excursions > _HOT * excursions.max())
    step = xp.diff(times)[xp.maximum(first_hot - 1, 0)]
    centroid = xp.asarray(model.pulse.centroid)

    starts = []
    for in_centroids, in_steps in _AGES:
        flash = xp.asarray(model.flash_time)
        values = {}
        for effect in timed:
            if effect.moves_the_flash:
                seen = times[first_hot] - in_centroids * centroid - in_steps * step
                flash = values[effect.name] = xp.where(has_a_peak, seen, flash)
            elif effect.is_a_filter:
                # After a short pulse, a lagging detector peaks at about its own time.
                values[effect.name] = xp.maximum(times[peak] - flash - centroid, step / 2)
        starts.append(values)
    is_flash_free = any(effect.moves_the_flash for effect in timed)
    return starts if is_flash_free and not model.pulse.instant else starts[:1]
