"""From a file's channels to its shots: which are signals, and which tell when the flash fired."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ...physics.thermogram import Thermogram
from .flash_time import first_edge, is_trigger, pulse_onset, spike_time
from .pulse_trace import pulse_from_trace
from .shot import Notice, ReadOptions, Shot

# Channels that share this much of their noise are one signal.
_SAME_NOISE = 0.9
_MOST_COMPARED = 2000
SAME_SIGNAL, UNUSED_TRIGGER = "same_signal", "unused_trigger"


class Channel(NamedTuple):
    """`position` counts the file's columns from 1. It is read only when asked for, so others may be damaged.

    Where a file holds several recordings, `take` numbers them from 1. `array` is the array that it is part
    of.
    """

    label: str
    position: int
    read: Callable[[], Shot]
    take: int = 0
    array: str = ""


def only(shot: Shot) -> list[Channel]:
    return [Channel("2", 2, lambda: shot)]


def pick(channels: Sequence[Channel], wanted: str, flag: str, file: str) -> Channel:
    """A heading wins over a heading without its unit or group, and that over a position."""
    wanted = wanted.strip().casefold()
    for name in (
        lambda channel: channel.label,
        lambda channel: re.split(r" ?[\[(/]", channel.label)[0],
        lambda channel: channel.label.rpartition("/")[2],
        lambda channel: str(channel.position),
    ):
        if len(found := [channel for channel in channels if name(channel).casefold() == wanted]) == 1:
            return found[0]
    listed = ", ".join(channel.label for channel in channels[:12])
    raise FlashError(
        f"{file}: no single signal column is {wanted!r}; give {flag} a number or one of {listed}."
    )


def from_flash(shot: Shot, time: float, uncertainty: float | None = None) -> Shot:
    """The shot with its times counted from `time`. An `uncertainty` says that this time was found."""
    curve = Thermogram(shot.curve.times - time, shot.curve.signal, shot.curve.mask) if time else shot.curve
    found = {} if uncertainty is None else {"flash_time": time, "flash_time_uncertainty": uncertainty}
    warnings = [notice for notice in shot.warnings if not (time and notice.code == UNUSED_TRIGGER)]
    return dataclasses.replace(shot, curve=curve, warnings=tuple(warnings), **found)  # type: ignore[arg-type]


def after_flash(shot: Shot, flash_time: float | str) -> Shot:
    if not isinstance(flash_time, str):
        return from_flash(shot, flash_time)
    if flash_time != "auto":
        raise FlashError(f"flash_time must be a time in seconds or 'auto', not {flash_time!r}.")
    return shot if shot.flash_time is not None else from_flash(shot, *spike_time(*_samples(shot), shot.name))


def _samples(shot: Shot) -> tuple[np.ndarray, np.ndarray]:
    times, signal, used = (
        np.asarray(part) for part in (shot.curve.times, shot.curve.signal, shot.curve.used)
    )
    used = used & np.isfinite(signal)
    return times[used].astype(float), signal[used].astype(float)


def _with_copies_marked(shots: list[Shot]) -> list[Shot]:
    if not 1 < len(shots) <= _MOST_COMPARED:
        return shots
    signals = [np.asarray(shot.curve.signal, float)[-4000:] for shot in shots]
    seen: dict[int, list[tuple[Shot, np.ndarray]]] = {}
    marked = []
    for shot, signal in zip(shots, signals, strict=True):
        with np.errstate(all="ignore"):
            rough = np.diff(signal, 3) / np.linalg.norm(np.diff(signal, 3))
        # In a curve with no noise, smooth shapes would look alike.
        least = _SAME_NOISE if rough[1:] @ rough[:-1] < 0 else 1 - 1e-9
        same = next(
            (other for other, theirs in seen.setdefault(len(signal), []) if abs(rough @ theirs) > least), None
        )
        if same is None:
            seen[len(signal)].append((shot, rough))
            marked.append(shot)
        else:
            message = (
                f"It is the column {same.column} in another scaling, "
                "and so no repeat; choose one with --column."
            )
            marked.append(dataclasses.replace(shot, warnings=(*shot.warnings, Notice(SAME_SIGNAL, message))))
    return marked


def _without_triggers(shots: list[Shot], file: str, timed: bool) -> list[Shot]:
    signals, notices = [], []
    for shot in shots:
        times, signal = _samples(shot)
        if is_trigger(signal):
            edge, step = first_edge(times, signal, file)
            code = "trigger_channel" if timed or abs(edge) < 4 * step else UNUSED_TRIGGER
            message = (
                f"The channel {shot.column} is a trigger, at {1e3 * edge:.4g} ms; "
                "--trigger-column takes the flash time from it."
            )
            notices.append(Notice(code, message))
        elif (
            len(shots) > 1
            and re.search(r"diode|laser|pulse", shot.column or "", re.IGNORECASE)
            and _is_brief(signal)
        ):
            notices.append(
                Notice("pulse_channel", f"The channel {shot.column} is a pulse; --pulse-column uses it.")
            )
        else:
            signals.append(shot)
    if not signals:
        raise FlashError(f"{file} holds no shot. {notices[0].message}")
    return [
        dataclasses.replace(shot, warnings=(*shot.warnings, *notices)) if notices else shot
        for shot in signals
    ]


def _is_brief(signal: np.ndarray) -> bool:
    excess = abs(signal - np.median(signal))
    return bool(np.mean(excess > 0.2 * excess.max()) < 0.1)


def shots_from(channels: Sequence[Channel], options: ReadOptions, file: str) -> list[Shot]:
    """Each recording has its own trigger and pulse."""
    if not channels:
        raise FlashError(f"{file}: there is no signal beside the time; give a table of at least two columns.")
    wanted = (options.column or "").strip("/")
    if whole := [channel for channel in channels if wanted and channel.array == wanted]:
        helpers = [one for one in channels if one.take == whole[0].take and one.array != wanted]
        if len(whole) > 1 and not (options.trigger_column or options.pulse_column):
            return _one_take(whole, dataclasses.replace(options, column=None), file)
        return _one_take([*whole, *helpers], dataclasses.replace(options, column=whole[0].label), file)
    takes = list(dict.fromkeys(channel.take for channel in channels))
    shots = []
    for take in takes:
        for shot in _one_take([channel for channel in channels if channel.take == take], options, file):
            shots.append(
                dataclasses.replace(shot, column=f"{shot.column or ''} #{take}".strip()) if take else shot
            )
    return shots


def _one_take(channels: Sequence[Channel], options: ReadOptions, file: str) -> list[Shot]:
    helpers = {
        flag: pick(channels, name, flag, file)
        for flag, name in (
            ("--trigger-column", options.trigger_column),
            ("--pulse-column", options.pulse_column),
        )
        if name is not None
    }
    signals = [channel for channel in channels if channel not in helpers.values()]
    if not signals:
        raise FlashError(f"{file} has no signal beside its {' and '.join(helpers)}; check the flags.")
    chosen = signals if options.column is None else [pick(signals, options.column, "--column", file)]
    shots = [dataclasses.replace(channel.read(), column=channel.label) for channel in chosen]
    shots = _with_copies_marked(_without_triggers(shots, file, bool(helpers)))
    if len(shots) == 1 and (len(signals) == 1 or options.column is None):
        shots = [dataclasses.replace(shots[0], column=None)]
    if "--pulse-column" in helpers:
        times, flux = _samples(helpers["--pulse-column"].read())
        onset, uncertainty = pulse_onset(times, flux, file)
        pulse = pulse_from_trace(times - onset, flux, file)
        return [dataclasses.replace(from_flash(shot, onset, uncertainty), pulse=pulse) for shot in shots]
    if helpers:
        edge = first_edge(*_samples(helpers["--trigger-column"].read()), file)
        return [from_flash(shot, *edge) for shot in shots]
    return shots
