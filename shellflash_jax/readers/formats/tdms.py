"""National Instruments' TDMS."""

from pathlib import Path

import numpy as np

from ...errors import FlashError
from ...physics.thermogram import MAX_SAMPLES
from ..shots.named_arrays import Named


def load_tdms(path: Path) -> list[Named]:
    from nptdms import TdmsFile

    found = []
    with TdmsFile.open(path) as file:
        if file.file_status.incomplete_final_segment:
            raise FlashError(
                f"{path.name} is cut short; copy it again, or close it in the program that writes it."
            )
        for channel in (channel for group in file.groups() for channel in group.channels()):
            if len(channel) > MAX_SAMPLES:
                raise FlashError(
                    f"{path.name} has more than {MAX_SAMPLES:,} samples in a channel; average it down."
                )
            values, known = channel[:], channel.properties
            if values.dtype.kind == "M":
                found.append(
                    Named(f"{channel.group_name}/time", (values - values[:1]) / np.timedelta64(1, "s"), "s")
                )
                continue
            clock = (
                (known.get("wf_start_offset", 0.0), known["wf_increment"])
                if "wf_increment" in known
                else None
            )
            found.append(
                Named(
                    f"{channel.group_name}/{channel.name}", values, str(known.get("unit_string", "")), clock
                )
            )
    return found
