"""Whether a record is one of periodic heating. With the swing fitted as hum, the rest looks like a shot."""

from collections.abc import Iterable, Iterator

import numpy as np

from ...noise.levels import sample_noise
from ...text import duration
from . import hum
from .finding import Finding
from .measures import Samples, resolution

# An oscillation too slow to stand out as a line needs so many cycles, and this share of the slow variance.
_FEWEST_CYCLES, _MOST_OF_IT = 2.5, 0.7
# Its amplitude passes this many standard uncertainties.
_CLEAR = 10
# Hum comes from the mains (Hz), or from machinery at over 10 Hz. Heaters are mostly switched more slowly.
_MAINS = (50.0, 60.0)
_SLOWEST_HUM = 10.0
# Amplitudes over the signal's range: worth a word if slow, more than machinery makes, and above the rise.
_MARKED, _LARGE, _OUTWEIGHS = 0.01, 0.1, 0.33


def _slow_line(times: Samples, disturbance: Samples) -> Iterator[float]:
    frequency, amplitude = hum.refine(times, disturbance, hum.strongest_in(times, disturbance))
    noise = sample_noise(disturbance)
    is_most_of_it = amplitude**2 / 2 > _MOST_OF_IT * (np.var(disturbance) - noise**2)
    is_clear = amplitude > _CLEAR * noise * np.sqrt(2 / len(times))
    if is_most_of_it and is_clear and frequency * np.ptp(times) > _FEWEST_CYCLES:
        yield frequency


def _began_with_the_flash(times: Samples, disturbance: Samples, frequency: float) -> bool:
    """Hum is there before the flash too. A record that cannot show that gets no benefit of the doubt."""
    before = times < 0
    if -times[0] * frequency < 0.5:
        return True
    waves = hum.waves(times, frequency)
    expected = (waves @ np.linalg.lstsq(waves[~before], disturbance[~before])[0])[before]
    expected -= expected.mean()
    return bool(expected @ disturbance[before] < expected @ expected / 2)


def periodic_heating(
    times: Samples, signal: Samples, rise: Samples, found: Iterable[float] = (), given: Iterable[float] = ()
) -> Iterator[Finding]:
    """`rise` is what a flash explains of the `signal`. Hum was `found` at some frequencies, or `given`."""
    after = times >= 0
    disturbance = signal - rise - np.mean((signal - rise)[after])
    whole_range = np.ptp(np.percentile(signal, [1, 99]))
    for line in (*found, *_slow_line(times[after], disturbance[after])):
        harmonics = [mains * max(round(line / mains), 1) for mains in _MAINS]
        if any(abs(line - known) < 1 / np.ptp(times) for known in (*given, *harmonics)):
            continue
        amplitude = hum.refine(times[after], disturbance[after], line)[1]
        if amplitude < resolution(signal) / 2:  # a converter's steps make a slow decay swing too
            continue
        share = amplitude / whole_range
        is_unlike_hum = share > (_MARKED if line < _SLOWEST_HUM else _LARGE)
        if share > _OUTWEIGHS or (is_unlike_hum and _began_with_the_flash(times, disturbance, line)):
            message = (
                f"The signal swings with a period of {duration(1 / line)}, as under periodic heating and not "
                f"after one flash; give the flux as the pulse, or --hum {line:.3g}Hz if it is a disturbance."
            )
            yield Finding("periodic_heating", message, suspect=True)
            return
