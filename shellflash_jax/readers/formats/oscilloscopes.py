"""Oscilloscopes' binary files, as RigolWFM reads them: Rigol, Tektronix, Keysight, LeCroy, Siglent and
others.
"""

import contextlib
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import FlashError
from ..shots.named_arrays import Named
from ..shots.shot import Notice

SUFFIXES = (".wfm", ".trc", ".bin", ".isf")
# The library holds several copies of a file, with eight bytes for each of its samples.
MAX_SCOPE_BYTES = 100_000_000
_MOST_FRAMES = 200
_MARKS = (b"WAVEDESC", b":WFM#", b":WFMP")
# Of some of these makers' files the library reads no trigger, and puts time 0 at the middle of the screen.
_MAY_BE_CENTRED = ("siglent", "dho")
# Time 0 is at the middle of a record if it lies within this share of its length from there.
_MIDDLE = 0.01
# Places in a LeCroy descriptor, from its template LECROY_2_3. The lengths in bytes are those of the blocks
# WAVEDESC, USERTEXT, RES_DESC1 and TRIGTIME, which follow in this order.
_BYTE_ORDER, _BLOCK_LENGTHS, _SEGMENTS = 34, 36, 144
# For each segment, TRIGTIME has two doubles: its trigger's time, and its first sample's from there.
_BYTES_OF_A_SEGMENT = 16


def is_from_an_oscilloscope(path: Path, head: bytes) -> bool:
    has_mark = any(mark in head[:32] for mark in _MARKS)
    return has_mark or (
        path.suffix.casefold() in SUFFIXES and (b"\0" in head or head.startswith((b"<?xml", b":")))
    )


def _opened(path: Path, frame: int) -> Any:
    from RigolWFM.wfm import Wfm

    try:
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            return Wfm.from_file(str(path), frame=frame)
    except Exception as error:  # the library raises many kinds
        raise FlashError(
            f"{path.name} is no oscilloscope file that RigolWFM can read. It may be damaged, or in a layout "
            "that the library lacks; export it from the oscilloscope as CSV."
        ) from error


def _segment_starts(path: Path) -> list[float]:
    """For a LeCroy sequence, each segment's first time (s) from its own trigger. The library joins them."""
    content = path.read_bytes()
    start = content.find(b"WAVEDESC", 0, 64)
    if start < 0 or b"LECROY_2" not in content[start : start + 32]:
        return []
    order = "<" if content[start + _BYTE_ORDER] else ">"
    descriptor, user_text, reserved, length = struct.unpack_from(
        f"{order}4i", content, start + _BLOCK_LENGTHS
    )
    (segments,) = struct.unpack_from(f"{order}i", content, start + _SEGMENTS)
    # The library would take a reserved block for samples.
    if reserved or (segments > 1 and length != segments * _BYTES_OF_A_SEGMENT):
        raise FlashError(
            f"{path.name} has {segments} segment(s), but its blocks do not give each its trigger time; "
            "save the whole sequence again, or export it as CSV."
        )
    if segments < 2:
        return []
    return np.frombuffer(content, f"{order}f8", 2 * segments, start + descriptor + user_text)[1::2].tolist()


def _curves(waveform: Any) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for channel in waveform.channels:
        if channel.volts is not None and channel.times is not None:
            yield channel.name, np.asarray(channel.times, float), np.asarray(channel.volts, float)


def _named(name: str, times: np.ndarray, volts: np.ndarray) -> Named:
    return Named(name, volts, "V", (Named("the oscilloscope's time base", times, "s").as_clock,))


def _is_centred(waveform: Any) -> bool:
    if not any(maker in waveform.parser_name.casefold() for maker in _MAY_BE_CENTRED):
        return False
    return any(abs(times.mean()) < _MIDDLE * np.ptp(times) for _, times, _ in _curves(waveform))


def load_oscilloscope(path: Path) -> Iterator[Named | Notice]:
    if path.stat().st_size > MAX_SCOPE_BYTES:
        raise FlashError(
            f"{path.name} is above the limit of {MAX_SCOPE_BYTES:,} bytes; save a shorter record."
        )
    first = _opened(path, 0)
    starts = _segment_starts(path)
    if max(first.frame_count, len(starts)) > _MOST_FRAMES:
        raise FlashError(f"{path.name} holds more than {_MOST_FRAMES} frames; save fewer.")
    if _is_centred(first):
        message = (
            "Time 0 is the middle of the record, and may not be the trigger; check it, or give --flash-time."
        )
        yield Notice("time_origin", message)
    if starts:
        name, times, volts = next(_curves(first))
        for number, (start, part) in enumerate(zip(starts, np.split(volts, len(starts)), strict=True), 1):
            yield _named(f"frame {number}/{name}", start + times[: len(part)] - times[0], part)
        return
    for frame in range(first.frame_count):
        group = f"frame {frame + 1}/" if first.frame_count > 1 else ""
        for name, times, volts in _curves(_opened(path, frame) if frame else first):
            yield _named(group + name, times, volts)
