"""From a file's named arrays to its signals, each with the clock that the rule gives it."""

import functools
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np

from ...errors import FlashError
from ...physics.thermogram import MAX_SAMPLES, Thermogram
from ..tables.values import signal_unit_in
from .channels import Channel
from .clocks import Candidates, Choice, choose
from .curves import Curves
from .named_arrays import FEWEST_SAMPLES, Contents, Named, loaded
from .names import Name, matches, pick
from .shot import Notice, ReadOptions, Shot

MAX_SHOTS_IN_FILE = 100_000
_MOST_LISTED = 12


def _fits(times: Named, signal: Named) -> bool:
    is_series = max(times.data.shape) == times.data.size
    if is_series:
        return times.data.size in signal.data.shape
    return times.data.shape == signal.data.shape


def _nearest(series: Sequence[Named], signal: Named) -> list[Named]:
    """Those in the signal's own group, or else in the groups nearest to it."""

    def nearness(one: Named) -> tuple[int, bool]:
        shared = set(PurePosixPath(one.name).parents) & set(PurePosixPath(signal.name).parents)
        return len(shared), PurePosixPath(one.group) in PurePosixPath(signal.name).parents

    own = [one for one in series if one.group == signal.group]
    best = None if own else max(map(nearness, series), default=None)
    return own or [one for one in series if nearness(one) == best]


def _names(arrays: Sequence[Named]) -> list[Name]:
    """An array goes by its own name alone, unless another has the same."""
    uses = Counter(one.leaf for one in arrays)
    return [
        Name(one.leaf if uses[one.leaf] == 1 else one.name, at, one.name) for at, one in enumerate(arrays, 1)
    ]


def _is_time_first(signals: Named, samples: int | None, time_axis: str | None, file: str) -> bool:
    shape = signals.data.shape
    if not 1 <= len(shape) <= 3:
        raise FlashError(f"{file} has shape {shape}; give [curves, samples] or [frames, height, width].")
    ends = ("last", "first") if signals.is_transposed else ("first", "last")
    sizes = dict(zip(ends, (shape[0], shape[-1]), strict=True))
    time_axis = time_axis or signals.time_axis
    fitting = [
        axis for axis in ("first", "last") if samples in (None, sizes[axis]) and time_axis in (None, axis)
    ]
    if not fitting:
        raise FlashError(f"{file} has shape {shape} but there are {samples} times; make them match.")
    fitting = [axis for axis in fitting if sizes[axis] >= 10] or fitting
    usual = "first" if len(shape) == 3 else "last"
    return (usual if usual in fitting else fitting[0]) == ends[0]


class ArrayFile:
    """A binary file's arrays, sorted into times and signals."""

    def __init__(self, contents: Contents, options: ReadOptions, file: str) -> None:
        self.options = options
        self.file = file
        self._arrays = contents.arrays
        self._times = [one for one in self._arrays if one.is_time]
        self._asked = self._asked_times()
        self.signals, left_out = self._sorted()
        short = [one.name for one in self._arrays if one.data.size < FEWEST_SAMPLES]
        self._unread = dict.fromkeys(short, "") | dict(contents.scalars)
        self.notices = contents.notices
        if left_out:
            listed = ", ".join(one.name for one in left_out[:_MOST_LISTED])
            self.notices += (
                Notice("arrays_left_out", f"Left out arrays for which the file has no times: {listed}."),
            )
        for flag in ("decimal", "encoding"):
            if getattr(options, flag) and contents.is_binary:
                self.notices += (Notice("unused_flag", f"{file} holds no text, so --{flag} was not used."),)

    def _asked_times(self) -> list[Named]:
        """A name may stand for an array in each group. Of a single table, it is a column's number instead."""
        wanted = self.options.time_column
        if wanted is None or len(self._arrays) == 1:
            return []
        names = _names(self._arrays)
        found = matches(names, wanted) or [pick(names, wanted, "--time-column", self.file)]
        return [self._arrays[name.position - 1] for name in found]

    def _sorted(self) -> tuple[list[Named], list[Named]]:
        """The signals, and the long arrays that are left out since no clock fits them."""
        taken = {one.name for one in (*self._times, *self._asked)}
        others = [one for one in self._arrays if one.name not in taken and not one.is_axis]
        if not others:
            raise FlashError(
                f"{self.file} holds no array of real numbers beside the times; save the curves in it."
            )
        long = [one for one in others if one.data.size >= FEWEST_SAMPLES] or others
        lengths = {max(one.data.shape) for one in self._asked or self._times}
        has_own = not self._asked
        timed = [one for one in long if (has_own and one.clocks) or lengths & set(one.data.shape)]
        wanted = self.options.column
        if not timed or (wanted and not matches(_names(timed), wanted) and matches(_names(long), wanted)):
            return long, []
        kept = {one.name for one in timed}
        return timed, [one for one in long if one.name not in kept]

    def _choice(self, signal: Named) -> Choice | None:
        asked = None
        if self._asked:
            fitting = [one for one in self._asked if _fits(one, signal)] or self._asked
            if len(near := _nearest(fitting, signal)) > 1:
                raise FlashError(
                    f"{self.file}: --time-column may be {near[0].name} or {near[1].name}; "
                    "give its whole path."
                )
            asked = near[0].as_clock
        fitting = [one for one in self._times if _fits(one, signal)]
        if not fitting and not signal.clocks and signal.data.ndim == 1:
            fitting = self._times[:1]  # so that the refusal can give both lengths
        named = [one.as_clock for one in _nearest(fitting, signal)]
        tied = signal.clocks[0] if len(signal.clocks) == 1 else None
        if len(signal.clocks) > 1:
            named = list(signal.clocks)
        # A channel of another group has nothing to say against this one's own step.
        if tied is not None and tied.is_default:
            named = [clock for clock in named if clock.series.group == signal.group]
        beside = [] if named else self.signals[:100]
        unnamed = [
            one.as_clock for one in beside if one is not signal and one.data.ndim == 1 and _fits(one, signal)
        ]
        candidates = Candidates(lambda one: loaded(one.data, self.file), asked, tied, named, unnamed)
        return choose(signal.name, candidates, self.options, self.file)

    def _split_table(self, signal: Named) -> tuple[np.ndarray, np.ndarray, int]:
        """Times and signals of an array with its times in the first column or row, or in the one that is
        asked for.
        """
        table = signal.data
        if table.ndim == 2 and not isinstance(table, np.ndarray):
            table = loaded(table, self.file)
        wanted = self.options.time_column or "1"
        place = int(wanted) - 1 if wanted.isdecimal() else -1
        layouts = (table.T, table) if table.ndim == 2 else ()
        usable = [rows for rows in layouts if len(rows) > max(place, 1) and 2 < rows.shape[1] <= MAX_SAMPLES]
        usable = [rows for rows in usable if place >= 0 and np.all(np.diff(rows[place].astype(float)) > 0)]
        if not usable and self.options.time_column:
            raise FlashError(
                f"{self.file} has no column {wanted!r} of times that increase; check --time-column."
            )
        if not usable:
            raise FlashError(
                f"{self.file} has no times, or more than {MAX_SAMPLES:,}; add them, or give --interval."
            )
        rows = max(usable, key=lambda rows: rows.shape[1])
        return rows[place].astype(float), np.delete(rows, place, axis=0) if place else rows[1:], place

    def curves(self, signal: Named, times: np.ndarray | None = None, time_axis: str | None = None) -> Curves:
        """`times` (s) stand in for the file's own."""
        notices = self.notices
        origin = "--times"
        choice = None
        if times is None:
            if self.options.time_column is None or self._asked:
                choice = self._choice(signal)
            if choice is None:
                times, table, place = self._split_table(signal)
                seconds, about_unit = self.options.seconds("", self.file)
                origin = f"--time-column {place + 1}" if self.options.time_column else "column 1"
                return Curves(self.file, times * seconds, table, notices=notices + about_unit, clock=origin)
            notices += choice.notices
            origin = choice.origin
            if (series := choice.clock.series) is not None:
                times = loaded(series.data, self.file) * choice.seconds
                times = np.atleast_1d(times.T if series.is_transposed else times)

        first = _is_time_first(signal, None if times is None else times.shape[-1], time_axis, self.file)
        if (samples := signal.data.shape[0 if first else -1]) > MAX_SAMPLES:
            raise FlashError(
                f"{self.file} has more than {MAX_SAMPLES:,} samples in a curve; average it down."
            )
        is_guessed = times is None and signal.data.ndim > 1 and not (time_axis or signal.time_axis)
        if times is None and choice is not None:
            times = (choice.clock.start + choice.clock.step * np.arange(samples)) * choice.seconds
        found = Curves(self.file, np.asarray(times), signal.data, first, signal.is_transposed)
        return found._replace(notices=notices, clock=origin, is_axis_guessed=is_guessed)

    def one_signal(self) -> Named:
        """That of a batch."""
        if self.options.column is not None:
            if len(self.signals) == 1 and not self.signals[0].name:
                raise FlashError(f"{self.file} holds one array, which has no name; drop --column.")
            return self.signals[
                pick(_names(self.signals), self.options.column, "--column", self.file).position - 1
            ]
        if len(self.signals) > 1:
            listed = ", ".join(one.name for one in self.signals[:_MOST_LISTED])
            raise FlashError(f"{self.file} holds {listed}; choose one with --column.")
        return self.signals[0]

    def channels(self, kind: str) -> list[Channel]:
        channels: list[Channel] = []
        groups = {
            group: take for take, group in enumerate(dict.fromkeys(one.group for one in self.signals), 1)
        }
        has_takes = len({one.leaf for one in self.signals}) < len(self.signals)
        for signal, name in zip(self.signals, _names(self.signals), strict=True):
            take = groups[signal.group] if has_takes else 0
            for label, read in self._rows(signal, name.label, kind):
                channels.append(
                    Channel(label or "1", len(channels) + 1, read, take, signal.name, signal.epoch)
                )
        return channels

    def _rows(self, signal: Named, label: str, kind: str) -> list[tuple[str, functools.partial]]:
        """An array that cannot be used fails only when it is read, so that another can be chosen."""
        try:
            curves = self.curves(signal)
            if curves.image or curves.size > MAX_SHOTS_IN_FILE:
                raise FlashError(
                    f"{self.file} is an image stack or holds too many curves; use shellflash batch."
                )
        except FlashError as error:
            if len(self.signals) == 1:
                raise
            return [(label, functools.partial(_refuse, error))]
        read = functools.partial(_shot, curves, kind, signal_unit_in(signal.heading), self._unread)
        if curves.size == 1:
            return [(label, functools.partial(read, 0))]
        prefix = f"{label} " if len(self.signals) > 1 else ""
        return [(f"{prefix}{row + 1}", functools.partial(read, row)) for row in range(curves.size)]


def _refuse(error: FlashError) -> Shot:
    raise error


def _shot(curves: Curves, kind: str, unit: str | None, unread: dict[str, str], row: int) -> Shot:
    block = curves.block(row, row + 1)
    times = np.asarray(block.times).reshape(-1)
    signal = np.array(block.signal[0], float)
    present = ~np.isnan(signal)
    warnings = curves.notices
    if not present.all():
        warnings += (Notice("rows_skipped", f"Left out {np.sum(~present)} sample(s) that are NaN."),)
    curve = Thermogram(times[present], signal[present])
    return Shot(
        curve=curve, format=kind, warnings=warnings, clock=curves.clock, signal_unit=unit, _unread=unread
    )
