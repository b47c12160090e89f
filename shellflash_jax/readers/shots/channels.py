"""From a file's channels to its shots: which are signals, and which tell when the flash fired."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...errors import FlashError
from ...physics.thermogram import Thermogram
from .flash_time import first_edge, is_trigger, pulse_onset, spike_time
from .names import matches, pick
from .pulse_trace import pulse_from_trace
from .repeats import temperatures_in, told_apart, with_copies_marked, without_bystanders
from .shot import Notice, ReadOptions, Shot

UNUSED_TRIGGER = "unused_trigger"
# A pulse is above this share of its peak for less than that share of the record.
_BRIGHT, _BRIEF = 0.2, 0.1


class Channel(NamedTuple):
    """One signal of a file. It is read only when asked for, so others may be damaged.

    Attributes:
        label: Its heading.
        position: Its column, from 1.
        read: Gives the shot.
        take: Its recording, from 1, where a file holds several.
        array: The array that it is part of.
        epoch: When its time 0 was (s), where the channels of a file start at different moments.
        heading: All that stands above it, where that is more than the `label`.
        temperature: What that states (K).
    """

    label: str
    position: int
    read: Callable[[], Shot]
    take: int = 0
    array: str = ""
    epoch: float | None = None
    heading: str | None = None
    temperature: float | None = None

    def as_shot(self) -> Shot:
        shot = self.read()
        return dataclasses.replace(
            shot,
            column=self.label,
            temperature=shot.temperature if self.temperature is None else self.temperature,
            _headings={"signal": f"column {self.label}" if self.label.isdecimal() else self.label},
            _kind=self.heading or "",
        )


class FailedTake(NamedTuple):
    """One recording of several, which stops no other."""

    take: int
    reason: str


def only(shot: Shot, label: str = "2") -> list[Channel]:
    return [Channel(label, 2, lambda: shot)]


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
        raise FlashError(
            f"{file} holds no shot. {notices[0].message} "
            "If that is the shot, sample faster: it is too quick to show a shape."
        )
    return [
        dataclasses.replace(shot, warnings=(*shot.warnings, *notices)) if notices else shot
        for shot in signals
    ]


def _is_brief(signal: np.ndarray) -> bool:
    excess = abs(signal - np.median(signal))
    return bool(0 < np.mean(excess > _BRIGHT * excess.max()) < _BRIEF)


def _with_temperatures(channels: Sequence[Channel]) -> list[Channel]:
    parted = temperatures_in([one.label if one.heading is None else one.heading for one in channels])
    return [
        one._replace(temperature=temperature, heading=rest)
        for one, (temperature, rest) in zip(channels, parted, strict=True)
    ]


def shots_from(
    channels: Sequence[Channel], options: ReadOptions, file: str
) -> tuple[list[Shot], list[FailedTake]]:
    if not channels:
        raise FlashError(f"{file}: there is no signal beside the time; give a table of at least two columns.")
    takes, options = _asked_takes(_with_temperatures(channels), options)
    shots, failed = [], []
    for take, own in takes.items():
        try:
            found = _one_take(own, options, file)
        except FlashError as error:
            failed.append(FailedTake(take, str(error)))
            continue
        for shot in found:
            shots.append(
                dataclasses.replace(shot, column=f"{shot.column or ''} #{take}".strip()) if take else shot
            )
    if not shots:
        raise FlashError(failed[0].reason)
    return told_apart(shots), failed


def _asked_takes(
    channels: list[Channel], options: ReadOptions
) -> tuple[dict[int, list[Channel]], ReadOptions]:
    """The channels of each recording, which has its own trigger and pulse; and how to choose among those."""
    wanted = (options.column or "").strip("/")
    if whole := [channel for channel in channels if wanted and channel.array.casefold() == wanted.casefold()]:
        if len(whole) > 1 and not (options.trigger_column or options.pulse_column):
            return {0: whole}, dataclasses.replace(options, column=None)
        helpers = [one for one in channels if one.take == whole[0].take and one not in whole]
        return {0: [*whole, *helpers]}, dataclasses.replace(options, column=whole[0].label)

    takes: dict[int, list[Channel]] = {}
    for channel in channels:
        takes.setdefault(channel.take, []).append(channel)
    # A result calls a recording's shot "signal #2", and that name picks it.
    if (numbered := re.fullmatch(r"(.*?) ?#(\d{1,9})", wanted)) and int(numbered[2]) in takes.keys() - {0}:
        takes = {int(numbered[2]): takes[int(numbered[2])]}
        options = dataclasses.replace(options, column=numbered[1] or None)
    if options.column is not None:
        takes = {take: own for take, own in takes.items() if matches(own, options.column)} or {
            0: list(channels)
        }
    return takes, options


def _one_take(channels: Sequence[Channel], options: ReadOptions, file: str) -> list[Shot]:
    asked = {"--trigger-column": options.trigger_column, "--pulse-column": options.pulse_column}
    helpers = {flag: pick(channels, name, flag, file) for flag, name in asked.items() if name is not None}
    signals = [channel for channel in channels if channel not in helpers.values()]
    if not signals:
        raise FlashError(f"{file} has no signal beside its {' and '.join(helpers)}; check the flags.")
    chosen = signals if options.column is None else [pick(signals, options.column, "--column", file)]
    shots = [channel.as_shot() for channel in chosen]
    shots = _without_triggers(shots, file, bool(helpers))
    shots = with_copies_marked(without_bystanders(shots))
    if helpers:
        epochs = {channel.label: channel.epoch for channel in chosen}
        shots = _timed_by(helpers, shots, [epochs[shot.column or ""] for shot in shots], file)
    if len(shots) == 1 and (len(signals) == 1 or options.column is None):
        return [dataclasses.replace(shots[0], column=None)]
    return shots


def _timed_by(
    helpers: dict[str, Channel], shots: list[Shot], epochs: list[float | None], file: str
) -> list[Shot]:
    """The shots with their times counted from the pulse's onset, or else from the trigger's edge."""
    helper = helpers.get("--pulse-column") or helpers["--trigger-column"]
    times, signal = _samples(helper.read())
    if "--pulse-column" in helpers:
        flash, uncertainty = pulse_onset(times, signal, file)
        pulse = pulse_from_trace(times - flash, signal, file)
        shots = [dataclasses.replace(shot, pulse=pulse) for shot in shots]
    else:
        flash, uncertainty = first_edge(times, signal, file)
    if len(helpers) > 1:
        unused = Notice(
            "unused_flag", "The pulse's channel gives the flash time, so --trigger-column was not used."
        )
        shots = [dataclasses.replace(shot, warnings=(*shot.warnings, unused)) for shot in shots]
    leads = [0.0 if epoch is None or helper.epoch is None else helper.epoch - epoch for epoch in epochs]
    return [from_flash(shot, flash + lead, uncertainty) for shot, lead in zip(shots, leads, strict=True)]
