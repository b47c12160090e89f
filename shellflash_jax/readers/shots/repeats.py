"""Which channels of a file are repeats: those with noise of their own, whose headings are alike."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from ...noise.levels import sample_noise, trimmed_sigma
from ...text import listed
from ..tables.headings import plain_text
from ..tables.values import without_signal_unit
from ..units import temperature_scale
from .shot import Notice, Shot, about_unused

SAME_SIGNAL, NO_MEASUREMENT = "same_signal", "no_measurement"
COPIES = (SAME_SIGNAL, NO_MEASUREMENT)

# The noise is that of so many last samples. Fewer than the second number show nothing.
_COMPARED, _FEWEST = 4096, 30
# In a file of many channels, each is compared with so few before it that there are only this many pairs.
_MOST_PAIRS = 20_000
# Differences of this order leave the noise. One of so many deviations is a spike, which repeats may share.
_ORDER, _NO_NOISE = 3, 4.0
# They leave so little of it in this lowest share of the frequencies that a spike's gap would rule there.
_TOO_FAINT = 0.25
# Two channels share their noise if this share of its phases agree, and so many times as many as by chance.
# The last share is enough however short they are.
_SHARED, _BEYOND_CHANCE, _SURELY_SHARED = 0.3, 8.0, 0.9
# Channels with no noise are copies only if all phases agree, to within rounding.
_IDENTICAL = 1 - 1e-6
# A channel has lost its noise if it turns round so many times more seldom than its neighbour, and is so many
# times quieter.
_SMOOTHER, _QUIETER = 3, 25
# Or, as a running median does, if it stands still for this share of its steps, and so many times as often.
_HOLDING, _MORE_OFTEN = 0.2, 5
# Noise turns a curve round at more than this share of its samples, even in a slow detector.
_NOISY = 0.1
# A copy in another scaling keeps at least this share of the noise.
_AS_NOISY = 0.8
# A channel rises if the means of so many parts of it span so many times the noise of one.
_PARTS, _RISING = 10, 8
# A smoothed copy has the shape of its original: the means of their parts correlate by this much.
_ALIKE = 0.9
# Numbers count the shots if they span less than so many times as many. Some shots may have been deleted.
_COUNTING = 3

_NUMBER = r"\d+(?:[.,]\d+)?"
_TEMPERATURE = re.compile(
    rf"(?:(?<![^\W_])|(?<=\b[tT]))(?<![.,])((?:(?<![^\s(\[=:])-)?{_NUMBER})[ _]?"
    r"(o?[CKF]|(?i:(?:°|deg\.? ?)[CKF]|celsius|kelvin))(?![^\W_])"
)
# These numbers and letters never count shots: those of a size, and those that name a sample.
_TELLING = re.compile(
    rf"{_NUMBER}[ _]?(?:[μumc]m|m?j|[μum]s|%)(?![^\W_])|(?:sample|specimen|probe)[ _#-]*[^\W_]+"
)


def _are_counted(numbers: Sequence[float]) -> bool:
    distinct = set(numbers)
    is_whole = all(number.is_integer() for number in distinct)
    return is_whole and max(distinct) - min(distinct) < _COUNTING * len(distinct)


def temperatures_in(headings: Sequence[str]) -> list[tuple[float | None, str]]:
    """The temperature (K) that each heading states, and the rest of it.

    In "1 °C, 2 °C" the numbers count the channels, and the unit is the signal's.
    """
    found = [_TEMPERATURE.search(plain_text(heading)) for heading in headings]
    readings = [float(one[1].replace(",", ".")) if one else None for one in found]
    stated = [reading for reading in readings if reading is not None]
    if not stated or _are_counted(stated):
        return [(None, heading) for heading in headings]
    parted: list[tuple[float | None, str]] = []
    for heading, one, reading in zip(headings, found, readings, strict=True):
        if one is None or (scale := temperature_scale(one[2])) is None:
            parted.append((None, heading))
        else:
            parted.append((scale.kelvin(reading), one.string.replace(one[0], " ").strip()))
    return parted


def _kinds(headings: Sequence[str]) -> list[tuple]:
    """What is left of each heading without its signal's unit, and without letters or numbers that count."""
    words, numbers = [], []
    for heading in headings:
        text = without_signal_unit(plain_text(heading)).casefold()
        rest = _TELLING.sub(" ", text)
        words.append((*_TELLING.findall(text), *re.findall(r"[^\W\d_]{2,}|[^\W\d_a-z]", rest)))
        numbers.append([float(number.replace(",", ".")) for number in re.findall(_NUMBER, rest)])
    at_place = defaultdict(list)
    for own_words, own_numbers in zip(words, numbers, strict=True):
        for place, number in enumerate(own_numbers):
            at_place[own_words, place].append(number)
    counters = {key for key, values in at_place.items() if len(set(values)) == 1 or _are_counted(values)}
    return [
        (
            own_words,
            *(number for place, number in enumerate(own_numbers) if (own_words, place) not in counters),
        )
        for own_words, own_numbers in zip(words, numbers, strict=True)
    ]


def told_apart(shots: list[Shot]) -> list[Shot]:
    """`_kind` comes as each shot's heading. It stays only where the headings differ in more than a count."""
    kinds = _kinds([shot._kind for shot in shots])
    firsts: dict[tuple, str] = {}
    for shot, kind in zip(shots, kinds, strict=True):
        firsts.setdefault(kind, shot._kind)
    if len(firsts) == 1:
        return [dataclasses.replace(shot, _kind="") if shot._kind else shot for shot in shots]
    message = (
        f"The headings tell the channels apart ({listed(list(firsts.values()))}), so they are no repeats; "
        "if they are, give them one sample in --shots."
    )
    notice = Notice("told_apart", message)
    return [
        dataclasses.replace(shot, _kind=firsts[kind], warnings=(*shot.warnings, notice))
        for shot, kind in zip(shots, kinds, strict=True)
    ]


def _outline(signal: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " parts"]:
    return np.array([part.mean() for part in np.array_split(signal, _PARTS)])


def _is_flat(shot: Shot) -> bool:
    signal = np.asarray(shot.curve.signal, float)
    if len(signal) and np.ptp(signal) == 0:
        return True
    if len(signal) < _FEWEST:
        return False
    of_a_mean = np.std(np.diff(signal)) / np.sqrt(2 * len(signal) / _PARTS)
    return bool(np.ptp(_outline(signal)) < _RISING * of_a_mean)


def without_bystanders(shots: list[Shot]) -> list[Shot]:
    """A flat channel that is headed unlike the signals is a setting or a residual, not a failed shot."""
    if len(shots) < 2:
        return shots
    kinds = _kinds([shot._kind for shot in shots])
    of_signals = {kind for shot, kind in zip(shots, kinds, strict=True) if not _is_flat(shot)}
    kept, unread = [], {}
    for shot, kind in zip(shots, kinds, strict=True):
        if kind in of_signals:
            kept.append(shot)
        else:
            values = np.unique(shot.curve.signal)
            unread[str(shot.column)] = f"{values[0]:g}" if len(values) == 1 else ""
    if not (kept and unread):
        return shots
    notice = about_unused(list(unread))
    return [
        dataclasses.replace(shot, warnings=(*shot.warnings, notice), _unread={**shot._unread, **unread})
        for shot in kept
    ]


class _Noise:
    """A channel's.

    Attributes:
        phases: At each frequency. A filter changes the sizes there, but leaves the phases in step.
        size: From sample to sample, as a share of the channel's range.
        turns: The share of the samples at which the channel turns round.
        holds: The share of them that equal the one before.
    """

    def __init__(self, shot: Shot, length: int) -> None:
        signal = np.asarray(shot.curve.signal, float)
        signal = signal[np.isfinite(signal)]
        last = signal[-_COMPARED:]
        differences = np.diff(last, _ORDER)
        self._signal = signal
        self.samples = len(differences)
        sigma = trimmed_sigma(differences)
        self.size = sample_noise(last, order=6) / (np.ptp(signal) or 1) if signal.size else 0.0
        noise = np.where(abs(differences) < _NO_NOISE * sigma, differences, 0)
        spectrum = np.fft.rfft(noise * np.hanning(len(noise)), length)
        spectrum[: int(_TOO_FAINT * len(spectrum))] = 0
        self.phases: Complex[np.ndarray, " frequencies"] = np.sign(spectrum)
        directions = np.sign(np.diff(last))
        self.turns = np.count_nonzero(np.diff(directions[directions != 0])) / max(len(last), 1)
        self.holds = np.count_nonzero(directions == 0) / max(len(last), 1)

    def is_shared_with(self, other: "_Noise") -> bool:
        """At any lag, since a filter may delay."""
        samples = min(self.samples, other.samples)
        if samples < _FEWEST:
            return False
        apart = self.phases * other.phases.conj()
        # A running mean turns some phases by half a circle, which their squares undo.
        in_step = abs(np.fft.irfft([apart, apart**2])).max()
        agreement = in_step / (np.fft.irfft(abs(apart))[0] or 1)
        # In curves with no noise, smooth shapes would look alike.
        if max(self.turns, other.turns) < _NOISY:
            return bool(agreement > _IDENTICAL)
        return bool(agreement > np.clip(_BEYOND_CHANCE / samples**0.5, _SHARED, _SURELY_SHARED))

    def is_smoothed_from(self, other: "_Noise") -> bool:
        """Of two that share their noise. A derivative is noisier too, but has another shape."""
        likeness = np.corrcoef(_outline(self._signal), _outline(other._signal))[0, 1]
        return bool(self.size < _AS_NOISY * other.size and abs(likeness) > _ALIKE)

    def is_lost_beside(self, other: "_Noise") -> bool:
        is_smooth = other.turns > _SMOOTHER * self.turns and other.size > _QUIETER * self.size
        is_held = self.holds > max(_HOLDING, _MORE_OFTEN * other.holds)
        return bool(self.samples >= _FEWEST and other.turns > _NOISY and (is_smooth or is_held))


def _as_copy(shot: Shot, original: Shot, has_its_noise: bool) -> Shot:
    notice = Notice(
        SAME_SIGNAL,
        f"It has the noise of the column {original.column}, and so is no repeat; choose one with --column.",
    )
    if not has_its_noise:
        message = (
            f"It has no noise of its own beside the column {original.column}, as a smoothed copy or a fit; "
            "choose the measured one with --column."
        )
        notice = Notice(NO_MEASUREMENT, message)
    return dataclasses.replace(shot, warnings=(*shot.warnings, notice), _kind=original._kind)


def with_copies_marked(shots: list[Shot]) -> list[Shot]:
    """Of two channels that share their noise, the original is the first, unless that is a smoothed one."""
    if len(shots) < 2:
        return shots
    length = 2 * min(max(len(shot.curve.signal) for shot in shots), _COMPARED)
    reach = max(_MOST_PAIRS // len(shots), 1)
    marked = list(shots)
    originals: dict[int, _Noise] = {}
    for place, shot in enumerate(shots):
        if _is_flat(shot):
            continue
        noise = _Noise(shot, length)
        is_original = True
        for earlier, theirs in reversed(list(originals.items())):
            if earlier < place - reach:
                del originals[earlier]
                continue
            if len({shot.temperature, shots[earlier].temperature} - {None}) > 1:
                continue
            is_shared = noise.is_shared_with(theirs)
            if theirs.is_lost_beside(noise) or (is_shared and theirs.is_smoothed_from(noise)):
                marked[earlier] = _as_copy(shots[earlier], shot, has_its_noise=False)
                del originals[earlier]
            elif is_shared or noise.is_lost_beside(theirs):
                has_its_noise = is_shared and noise.size >= _AS_NOISY * theirs.size
                marked[place] = _as_copy(shot, shots[earlier], has_its_noise)
                is_original = False
                break
        if is_original:
            originals[place] = noise
    return marked
