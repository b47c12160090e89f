"""Rigol oscilloscopes. Their X column counts samples; the times follow from a start and an increment."""

import itertools
import re

from ..shots.channels import Channel
from ..shots.shot import ReadOptions
from ..tables.cells import Cells
from ..tables.columns import Signal, channels_of, stated_step
from ..tables.sheet import Sheet
from ..tables.values import single_number


def read_rigol(cells: Cells, options: ReadOptions) -> list[Channel] | None:
    for header, below in itertools.pairwise(cells.head(12)):
        names = [cell.casefold() for cell in header.cells]
        where = cells.where(below.line)
        inline = [re.fullmatch(r"(?:t0|tinc) ?= ?(.*?)s?", name) for name in names]
        if "start" in names and "increment" in names:
            texts = [[*below.cells, *[""] * len(names)][names.index(key)] for key in ("start", "increment")]
            first_line = below.line + 1
            count = names.index("start")
        elif len(texts := [found[1] for found in inline if found]) == 2:
            first_line = below.line
            count = next(place for place, found in enumerate(inline) if found)
        else:
            continue
        start, step = (single_number(text, where) for text in texts)
        sheet = Sheet(cells, options.decimal, first_line=first_line)
        clock = stated_step(sheet, "Increment", start, step)
        signals = [Signal(at, header.cells[at], clock) for at in range(count) if names[at] not in ("x", "")]
        counter = names.index("x") if "x" in names else None
        return channels_of(sheet, signals, dict(enumerate(header.cells)), options, counter, format="rigol")
    return None
