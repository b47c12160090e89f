"""National Instruments' TDMS."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import FlashError
from ...physics.thermogram import MAX_SAMPLES
from ..shots.clocks import Clock
from ..shots.named_arrays import Named

# LabVIEW writes its time 0 where a waveform's start is not known.
_NO_START = np.datetime64("1905-01-01")
_SECOND = np.timedelta64(1, "s")


def _named(channel: Any, earliest: np.datetime64 | None) -> Named:
    name = f"{channel.group_name}/{channel.name}"
    values = channel[:]
    known = channel.properties
    if values.dtype.kind == "M":
        return Named(name, (values - values[:1]) / _SECOND, "s")
    clocks: tuple[Clock, ...] = ()
    if "wf_increment" in known:
        unit = str(known.get("wf_xunit_string") or "s")
        start = float(known.get("wf_start_offset", 0.0))
        clocks = (Clock("wf_increment", unit, None, start, float(known["wf_increment"])),)
    began = _start_of(channel)
    epoch = None if began is None or earliest is None else float((began - earliest) / _SECOND)
    return Named(name, values, str(known.get("unit_string", "")), clocks, epoch=epoch)


def _start_of(channel: Any) -> np.datetime64 | None:
    start = channel.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > _NO_START else None


def load_tdms(path: Path) -> list[Named]:
    from nptdms import TdmsFile

    with TdmsFile.open(path) as file:
        if file.file_status.incomplete_final_segment:
            raise FlashError(
                f"{path.name} is cut short; copy it again, or close it in the program that writes it."
            )
        channels = [channel for group in file.groups() for channel in group.channels()]
        if any(len(channel) > MAX_SAMPLES for channel in channels):
            raise FlashError(
                f"{path.name} has more than {MAX_SAMPLES:,} samples in a channel; average it down."
            )
        earliest = min((start for start in map(_start_of, channels) if start is not None), default=None)
        return [_named(channel, earliest) for channel in channels]
