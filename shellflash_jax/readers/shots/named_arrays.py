"""What the binary formats have in common: named arrays, of which some are times and the others signals."""

import functools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import FlashError, damage_in
from ...physics.thermogram import MAX_SAMPLES, Thermogram
from ..units import is_time_heading
from .channels import Channel, pick
from .shot import Notice, ReadOptions, Shot

# What has to be loaded whole. Mapped files have no limit but the disk.
MAX_LOADED_BYTES = 4_000_000_000
MAX_SHOTS_IN_FILE = 100_000


class Named(NamedTuple):
    """`data` may lie on disk. `clock` is its first time and its step (s), where it brings its own."""

    name: str
    data: Any
    unit: str = ""
    clock: tuple[float, float] | None = None
    is_transposed: bool = False
    time_axis: str | None = None

    @property
    def heading(self) -> str:
        leaf = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", self.name.rpartition("/")[2])
        return f"{leaf} ({self.unit})" if self.unit else leaf

    @property
    def is_time(self) -> bool:
        return is_time_heading(self.heading)


class Curves(NamedTuple):
    """A batch that is read a block at a time. `data` has its time on the `first` axis or on the last, and two
    other axes if it is an image, which are its width and its height if it `is_transposed`.
    """

    file: str
    times: np.ndarray
    data: Any
    first: bool = False
    is_transposed: bool = False
    names: list[str] | None = None
    notices: tuple[Notice, ...] = ()

    @property
    def _places(self) -> tuple[int, ...]:
        return self.data.shape[1:] if self.first else self.data.shape[:-1]

    @property
    def size(self) -> int:
        return math.prod(self._places)

    @property
    def image(self) -> Any:
        return self._places[:: -1 if self.is_transposed else 1] if len(self._places) == 2 else None

    def block(self, start: int, stop: int) -> Thermogram:
        """The curves from `start` to `stop`, counted row by row in an image."""
        width = self.image[1] if self.image else 1
        rows = slice(start // width, -(-stop // width))
        index = (slice(None),) * (self.first + (self.is_transposed and width > 1)) + (rows,)
        with damage_in(self.file, "file of arrays", "plain numbers"):
            part = np.asarray(self.data[index] if self._places else self.data[...])
        part = np.moveaxis(part, 0, -1) if self.first else part
        part = part.swapaxes(0, 1) if self.is_transposed and width > 1 else part
        signals = part.reshape(-1, part.shape[-1])[start % width :][: stop - start]
        return Thermogram(self.times if self.times.ndim == 1 else self.times[start:stop], signals)


def check_unpacked(path: Path, size: int) -> None:
    if size > MAX_LOADED_BYTES:
        raise FlashError(
            f"{path.name} unpacks to more than {MAX_LOADED_BYTES:,} bytes; save it as .npy, which is mapped."
        )


def _loaded(data: Any, file: str) -> np.ndarray:
    if data.size > 10 * MAX_SAMPLES:
        raise FlashError(f"{file} has more than {MAX_SAMPLES:,} samples in a curve; average it down.")
    with damage_in(file, "file of arrays", "plain numbers"):
        return np.squeeze(np.asarray(data[...], float))


def _split_table(signals: Named, file: str) -> tuple[np.ndarray, np.ndarray]:
    """Times and signals of an array whose first column, or first row, is the time."""
    table = (
        signals.data
        if isinstance(signals.data, np.ndarray) or signals.data.ndim != 2
        else _loaded(signals.data, file)
    )
    layouts = [
        rows
        for rows in ((table.T, table) if table.ndim == 2 else ())
        if len(rows) > 1 and 2 < rows.shape[1] <= MAX_SAMPLES
    ]
    layouts = [rows for rows in layouts if np.all(np.diff(rows[0].astype(float)) > 0)]
    if not layouts:
        raise FlashError(f"{file} has no times, or more than {MAX_SAMPLES:,}; add them, or give --interval.")
    rows = max(layouts, key=lambda rows: rows.shape[1])
    return rows[0].astype(float), rows[1:]


def _is_time_first(signals: Named, samples: int | None, time_axis: str | None, file: str) -> bool:
    shape = signals.data.shape
    if not 1 <= len(shape) <= 3:
        raise FlashError(f"{file} has shape {shape}; give [curves, samples] or [frames, height, width].")
    ends = ("last", "first") if signals.is_transposed else ("first", "last")
    sizes, time_axis = dict(zip(ends, (shape[0], shape[-1]), strict=True)), time_axis or signals.time_axis
    fitting = [
        axis for axis in ("first", "last") if samples in (None, sizes[axis]) and time_axis in (None, axis)
    ]
    if not fitting:
        raise FlashError(f"{file} has shape {shape} but there are {samples} times; make them match.")
    fitting = [axis for axis in fitting if sizes[axis] >= 10] or fitting
    usual = "first" if len(shape) == 3 else "last"
    return (usual if usual in fitting else fitting[0]) == ends[0]


def _own_times(signals: Named, arrays: list[Named]) -> Named | None:
    """Of the times that fit, those in the nearest group."""
    times = [one for one in arrays if one.is_time]
    fitting = [
        one
        for one in times
        if max(one.data.shape) in signals.data.shape or one.data.shape == signals.data.shape
    ]

    def nearness(one: Named) -> int:
        return len(set(Path(one.name).parents) & set(Path(signals.name).parents))

    return max(fitting or times, key=nearness, default=None)


def as_curves(
    signals: Named,
    arrays: list[Named],
    options: ReadOptions,
    file: str,
    times: np.ndarray | None = None,
    time_axis: str | None = None,
) -> Curves:
    """`times` (s), or the options' interval, stand in for the file's own."""
    notices: tuple[Notice, ...] = ()
    clock = (0.0, options.interval) if options.interval else None
    if times is None and clock is None:
        if (own := _own_times(signals, arrays)) is not None:
            seconds, notices = options.seconds(own.heading, file)
            times = _loaded(own.data, file) * seconds
            times = np.atleast_1d(times.T if own.is_transposed else times)
        elif signals.clock is not None:
            seconds, notices = options.seconds("s", file)
            clock = float(signals.clock[0]) * seconds, float(signals.clock[1]) * seconds
        else:
            times, table = _split_table(signals, file)
            times, signals, time_axis = times * options.seconds("", file)[0], Named("", table), "last"
    first = _is_time_first(signals, None if times is None else times.shape[-1], time_axis, file)
    if (samples := signals.data.shape[0 if first else -1]) > MAX_SAMPLES:
        raise FlashError(f"{file} has more than {MAX_SAMPLES:,} samples in a curve; average it down.")
    times = clock[0] + clock[1] * np.arange(samples) if clock and times is None else times
    return Curves(file, np.asarray(times), signals.data, first, signals.is_transposed, None, notices)


def signal_arrays(arrays: list[Named], file: str) -> list[Named]:
    """Without times, and without the short arrays that hold settings."""
    signals = [one for one in arrays if not one.is_time]
    lengths = {max(one.data.shape) for one in arrays if one.is_time}
    signals = (
        [one for one in signals if lengths & set(one.data.shape)]
        or [one for one in signals if one.data.size >= 10]
        or signals
    )
    if not signals:
        raise FlashError(f"{file} holds no array of real numbers beside the times; save the curves in it.")
    return signals


def _label(one: Named, signals: list[Named]) -> str:
    leaf = one.name.rpartition("/")[2]
    return leaf if sum(other.name.rpartition("/")[2] == leaf for other in signals) == 1 else one.name


def one_signal(arrays: list[Named], options: ReadOptions, file: str) -> Named:
    signals = signal_arrays(arrays, file)
    if options.column is not None and (len(signals) > 1 or signals[0].name):
        channels = [Channel(_label(one, signals), at, Shot) for at, one in enumerate(signals, 1)]  # type: ignore[arg-type]
        return signals[pick(channels, options.column.strip("/"), "--column", file).position - 1]
    if len(signals) > 1:
        raise FlashError(
            f"{file} holds {', '.join(one.name for one in signals[:12])}; choose one with --column."
        )
    return signals[0]


def _shot(curves: Curves, row: int, kind: str) -> Shot:
    block = curves.block(row, row + 1)
    times, signal = np.asarray(block.times).reshape(-1), np.array(block.signal[0], float)
    present = ~np.isnan(signal)
    missing = Notice("rows_skipped", f"Left out {np.sum(~present)} sample(s) that are NaN.")
    warnings = (*curves.notices, *[missing] * (not present.all()))
    return Shot(curve=Thermogram(times[present], signal[present]), format=kind, warnings=warnings)


def array_channels(arrays: list[Named], options: ReadOptions, file: str, kind: str) -> list[Channel]:
    signals = signal_arrays(arrays, file)
    channels: list[Channel] = []
    groups = list(dict.fromkeys(one.name.rpartition("/")[0] for one in signals))
    repeated = len({one.name.rpartition("/")[2] for one in signals}) < len(signals)
    for one in signals:
        curves = as_curves(one, arrays, options, file)
        if curves.image or curves.size > MAX_SHOTS_IN_FILE:
            raise FlashError(f"{file} is an image stack or holds too many curves; use shellflash batch.")
        take = (groups.index(one.name.rpartition("/")[0]) + 1) * repeated
        for row in range(curves.size):
            label = (
                _label(one, signals)
                if curves.size == 1
                else f"{_label(one, signals) * (len(signals) > 1)} {row + 1}".strip()
            )
            channels.append(
                Channel(
                    label or "1",
                    len(channels) + 1,
                    functools.partial(_shot, curves, row, kind),
                    take,
                    one.name,
                )
            )
    return channels
