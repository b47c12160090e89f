"""Oscilloscopes' binary files, as RigolWFM reads them: Rigol, Tektronix, Keysight, LeCroy, Siglent and
others.
"""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import FlashError
from ..shots.named_arrays import Named

SUFFIXES = (".wfm", ".trc", ".bin", ".isf")
# The library holds several copies of a file, with eight bytes for each of its samples.
MAX_SCOPE_BYTES = 100_000_000
_MOST_FRAMES = 200
_MARKS = (b"WAVEDESC", b":WFM#", b":WFMP")


def is_from_an_oscilloscope(path: Path, head: bytes) -> bool:
    has_mark = any(mark in head[:32] for mark in _MARKS)
    return has_mark or (
        path.suffix.casefold() in SUFFIXES and (b"\0" in head or head.startswith((b"<?xml", b":")))
    )


def _channels(path: Path, frame: int) -> list:
    from RigolWFM.wfm import Wfm

    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        channels = Wfm.from_file(str(path), frame=frame).channels
    return [channel for channel in channels if channel.volts is not None and channel.times is not None]


def load_oscilloscope(path: Path) -> Iterator[Named]:
    if path.stat().st_size > MAX_SCOPE_BYTES:
        raise FlashError(
            f"{path.name} is above the limit of {MAX_SCOPE_BYTES:,} bytes; save a shorter record."
        )
    first = _channels(path, 0)
    frames = max((getattr(channel, "frame_count", None) or 1 for channel in first), default=1)
    if frames > _MOST_FRAMES:
        raise FlashError(f"{path.name} holds more than {_MOST_FRAMES} frames; save fewer.")
    for frame in range(frames):
        group = f"frame {frame + 1}/" if frames > 1 else ""
        for channel in _channels(path, frame) if frame else first:
            times = Named("the oscilloscope's time base", np.asarray(channel.times, float), "s")
            yield Named(group + channel.name, np.asarray(channel.volts, float), "V", (times.as_clock,))
