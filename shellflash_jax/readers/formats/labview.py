"""LabVIEW measurement files, `.lvm`. Segments that follow on in time are one shot; one that starts again is
another.
"""

import dataclasses
import functools
import re

import numpy as np

from ...errors import FlashError
from ...physics.thermogram import Thermogram
from ..shots.channels import Channel
from ..shots.shot import ReadOptions, Shot
from ..tables.cells import Cells
from ..tables.sheet import Sheet
from ..tables.values import single_number
from .plain import evenly_spaced, timed


def _settings(cells: Cells) -> dict[str, list[str]]:
    """The header's rows by key, up to the headings of the columns."""
    rows: dict[str, list[str]] = {}
    for row in cells:
        rows[row.cells[0].casefold()] = row.cells
        if row.cells[0] == "X_Value":
            return rows | {"line": [str(row.line)]}
    return rows


def _segment(cells: Cells, layout: str, decimal: str | None, options: ReadOptions) -> list[Channel]:
    keys = _settings(cells)
    if "x_value" not in keys:
        raise FlashError(f"{cells.name} has a segment with no X_Value heading; save it again with headers.")
    names, sheet = keys["x_value"], Sheet(cells, decimal, first_line=int(keys["line"][0]) + 1)
    labels = {
        at: name for at, name in enumerate(names[: sheet.width]) if name not in ("X_Value", "Comment", "")
    }
    if layout != "no":
        clocks = [at for at, name in enumerate(names) if name == "X_Value"]
        return [
            timed(
                sheet, name, at, max(clock for clock in clocks if clock < at), "s", options, format="labview"
            )
            for at, name in labels.items()
        ]
    channels = []
    for at, name in labels.items():
        start, step = (
            single_number([*keys.get(key, []), *[""] * sheet.width][at], f"{cells.name}, {key}")
            for key in ("x0", "delta_x")
        )
        channels += evenly_spaced(sheet, {at: name}, start, step, options, format="labview")
    return channels


def _joined(parts: list[Shot]) -> Shot:
    times, signal = (
        np.concatenate([getattr(part.curve, name) for part in parts]) for name in ("times", "signal")
    )
    warnings = tuple(dict.fromkeys(notice for part in parts for notice in part.warnings))
    return dataclasses.replace(parts[0], curve=Thermogram(times, signal), warnings=warnings)


def read_labview(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    if not cells.text.lstrip('" \n').startswith("LabVIEW Measurement"):
        return None
    stated = re.search(r"^Separator(.)", cells.text[:2000], re.MULTILINE)
    cells = cells.part(0, len(cells.text), stated[1] if stated else cells.separator)
    keys = _settings(cells)
    layout = [*keys.get("x_columns", []), "", ""][1].casefold()
    decimal = options.decimal or {".": "point", ",": "comma"}.get(
        [*keys.get("decimal_separator", []), "", ""][1]
    )
    starts = [found.start() for found in re.finditer(r"^Channels\W", cells.text, re.MULTILINE)] or [0]
    segments = [
        _segment(
            cells.part(start, end, cells.separator), layout, None if cells.is_workbook else decimal, options
        )
        for start, end in zip(starts, [*starts[1:], len(cells.text)], strict=True)
    ]
    if len(segments) == 1:
        return segments[0]
    runs: dict[tuple[str, int], list[list[Shot]]] = {}
    for channel in (channel for segment in segments for channel in segment):
        shot, own = channel.read(), runs.setdefault(channel[:2], [])
        if own and shot.curve.times[0] > own[-1][-1].curve.times[-1]:
            own[-1].append(shot)
        else:
            own.append([shot])
    return [
        Channel(label, position, functools.partial(_joined, parts), take * (len(own) > 1))
        for (label, position), own in runs.items()
        for take, parts in enumerate(own, 1)
    ]
