"""A film's frames, screened as a shot's samples are, on the mean over its pixels."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..errors import FlashError
from ..physics.geometry import AbstractGeometry
from ..physics.thermogram import Thermogram
from ..readers.shots.curves import Curves
from ..readers.shots.shot import Notice, Shot
from ..text import listed
from .screening.cleaning import clean
from .screening.finding import SLOPE_CHECK
from .screening.lost_samples import Gap, gap_in
from .screening.trial import Trial
from .settings import Settings

Signals = Float[np.ndarray, "pixels frames"]

# A few thousand curves leave an error far below that of one, and more would only cost time.
_MOST_CURVES = 4096
_MOST_SAMPLES = 10_000_000
_RUNS = 64
# The flash saturates at most this first share of the frames after it. A longer plateau is a fault.
_EARLY = 0.25
# So many samples at the very highest value are the camera's limit, and no chance.
_AT_THE_LIMIT = 3
# A frame stands still if coarse counts would repeat one less often than this in a film.
_BY_CHANCE = 1e-3
# A batch fits no hum and no slope, and each pixel's own status tells of its clipping.
_NOT_FOR_FILMS = ("hum", SLOPE_CHECK, "clipping")
# Lost frames are allowed for at up to so many places. That must leave only this share of the squares that the
# mean has as it is, and of those that it has with steps of the baseline there.
_MOST_GAPS, _SQUARES_LEFT = 5, 0.5


def spread_sample(curves: Curves, inside: np.ndarray | None) -> Signals:
    """The signals of runs of curves that are spread over the whole batch."""
    wanted = max(min(_MOST_CURVES, _MOST_SAMPLES // len(curves.times)), _RUNS)
    chosen = np.arange(curves.size) if inside is None else np.flatnonzero(inside)
    parts = []
    for run in np.array_split(chosen, min(_RUNS, len(chosen))):
        # The middle of the run, within as many curves as are wanted of it.
        start = max(run[len(run) // 2] - wanted // _RUNS // 2, run[0])
        own = run[(run >= start) & (run < start + wanted // _RUNS)] if len(chosen) > wanted else run
        parts.append(np.asarray(curves.block(own[0], own[-1] + 1).signal, float)[own - own[0]])
    signals = np.concatenate(parts)
    return signals[np.isfinite(signals).all(axis=1)]


def _at_the_limit(signals: Signals) -> Bool[np.ndarray, "pixels frames"]:
    """Samples at a top that their pixel holds for two frames, or that several pixels share."""
    tops = np.fmax.reduce(signals, axis=1, keepdims=True)
    is_top = signals == tops
    is_held = (is_top[:, 1:] & is_top[:, :-1]).any(axis=1)
    is_highest = tops[:, 0] == np.fmax.reduce(tops[:, 0])
    is_shared = is_highest & (is_top[is_highest].sum() >= _AT_THE_LIMIT)
    return is_top & (is_held | is_shared)[:, None]


def _at_glaring_face(times: np.ndarray, signals: Signals, geometry: AbstractGeometry) -> np.ndarray:
    """The first samples in which the heated face saturates the camera. Those differ between pixels."""
    if geometry.watches_rear:
        return np.zeros((1, signals.shape[1]), bool)
    is_early = (times >= 0) & (times <= _EARLY * times[..., -1:])
    return _at_the_limit(signals) & is_early


class Frames(NamedTuple):
    """A batch's `times` on the file's clock, which frames are `used` or None for all, and why.

    A film `is_spoilt` if the mean has a leap that nothing explains, though a pixel may not show it.
    """

    times: np.ndarray
    used: Bool[np.ndarray, " frames"] | None = None
    notices: tuple[Notice, ...] = ()
    is_spoilt: bool = False

    def curves(self, signals: Signals, flash_time: float, geometry: AbstractGeometry) -> Thermogram:
        times = self.times - flash_time
        is_glare = _at_glaring_face(times, signals, geometry)
        if not is_glare.any():
            return Thermogram(times, signals, self.used)
        return Thermogram(times, signals, ~is_glare if self.used is None else ~is_glare & self.used)


def frozen_frames(signals: Signals) -> Bool[np.ndarray, " frames"]:
    """A camera repeats its last frame while its shutter is closed, or when it falls behind."""
    is_unchanged = signals[:, 1:] == signals[:, :-1]
    is_repeated = is_unchanged.all(axis=0) & ~_at_the_limit(signals)[:, 1:].all(axis=0)
    none = np.zeros(signals.shape[1], bool)
    # In a film with no noise, most frames before the rise are alike.
    if not is_repeated.any() or is_repeated[0] or is_repeated.mean() > 0.5:
        return none
    chance = np.prod(is_unchanged[:, ~is_repeated].mean(axis=1)) * len(is_repeated)
    return np.append(False, is_repeated) if chance < _BY_CHANCE else none


def _numbers(frames: Bool[np.ndarray, " frames"]) -> str:
    return listed([str(place + 1) for place in np.flatnonzero(frames)])


def _delays(gaps: Sequence[Gap], times: np.ndarray) -> np.ndarray:
    lost = np.zeros(len(times))
    for gap in gaps:
        lost[gap.before :] += gap.lost
    return lost * np.median(np.diff(times))


def _cleaned(mean: Thermogram, settings: Settings, gaps: Sequence[Gap] = ()) -> Trial:
    times = np.asarray(mean.times)
    return clean(Shot(curve=mean.replace(times=times + _delays(gaps, times))), settings)[0]


def _squares(trial: Trial, among: Bool[np.ndarray, " frames"]) -> float:
    return float(np.sum(trial.residuals[among] ** 2))


def _gaps_in(mean: Thermogram, trial: Trial, settings: Settings) -> list[Gap]:
    """Each is of the whole number of frames that fits best."""
    gaps: list[Gap] = []
    while len(gaps) < _MOST_GAPS and (gap := gap_in(trial)) and all(gap.before != one.before for one in gaps):
        counts = {max(math.floor(gap.lost), 1), math.ceil(gap.lost)}
        tried = {count: _cleaned(mean, settings, [*gaps, gap._replace(lost=count)]) for count in counts}
        used = np.any([one.used for one in tried.values()], axis=0)
        _, count = min((_squares(one, used), count) for count, one in tried.items())
        gaps.append(gap._replace(lost=count))
        trial = tried[count]
    return gaps


def _is_explained(mean: Thermogram, gaps: Sequence[Gap], settings: Settings) -> bool:
    """A camera's shutter may move the baseline instead, which looks much the same on the rise."""
    steps = np.zeros(len(mean.times))
    for gap in gaps:
        steps[gap.before :] += gap.height
    rivals = _cleaned(mean, settings), _cleaned(mean.replace(signal=mean.signal - steps), settings)
    mended = _cleaned(mean, settings, gaps)
    return _squares(mended, mended.used) < _SQUARES_LEFT * min(_squares(one, mended.used) for one in rivals)


def _lost(gaps: Sequence[Gap]) -> str:
    return " and ".join(f"{gap.lost} frame(s) were lost after frame {gap.before}" for gap in sorted(gaps))


def screened(times: np.ndarray, signals: Signals, flash_time: float, settings: Settings) -> Frames:
    """`signals` are those of some pixels that stand for all."""
    if not len(signals):
        return Frames(times)
    notices = []
    is_left_out = frozen_frames(signals)
    if is_left_out.any():
        message = (
            f"Left out frames that repeat the one before, since the camera froze: {_numbers(is_left_out)}."
        )
        notices.append(Notice("frozen_frames", message))

    # The mean says nothing of a frame in which some pixels are at the camera's limit.
    is_glare = _at_glaring_face(times - flash_time, signals, settings.geometry_for(None)).any(axis=0)
    mean = Thermogram(times - flash_time, signals.mean(axis=0), ~is_left_out & ~is_glare)
    settings = dataclasses.replace(settings, skip=_NOT_FOR_FILMS)
    try:
        trial = _cleaned(mean, settings)
        if gaps := _gaps_in(mean, trial, settings):
            if not _is_explained(mean, gaps, settings):
                message = (
                    f"The rise leaps ahead as if {_lost(gaps[:1])}, or the baseline had a step. "
                    "No pixel is ok; give each frame its time with --times, or record again."
                )
                return Frames(times, None, (*notices, Notice("lost_samples", message)), is_spoilt=True)
            message = f"The pixels together show that {_lost(gaps)}; the later ones were moved by that."
            notices.append(Notice("lost_samples", message))
            times = times + _delays(gaps, times)
            trial = _cleaned(mean, settings, gaps)
    except FlashError:  # each pixel's status will say why
        return Frames(times, ~is_left_out if is_left_out.any() else None, tuple(notices))
    if (is_disturbed := trial.is_asked_for & ~trial.used).any():
        message = f"Left out frames that glare or a spike disturbs: {_numbers(is_disturbed)}."
        notices.append(Notice("frames_left_out", message))
        is_left_out |= is_disturbed
    return Frames(times, ~is_left_out if is_left_out.any() else None, tuple(notices))
