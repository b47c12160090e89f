"""The index, metadata and pulse files that lie beside shots, and what they add to each."""

import dataclasses
import difflib
import re
from pathlib import Path
from typing import Any

from ...errors import FlashError
from ...physics.pulse import MeasuredPulse, RectangularPulse, TriangularPulse
from ..formats.linseis import file_key, read_index
from ..formats.proteus import Header, is_pulse_file, read_header, read_proteus_pulse
from ..formats.pulse_metadata import Metadata, read_metadata
from ..tables.cells import Cells, decode
from .shot import Notice, ReadOptions, Shot

_LARGEST = 20_000_000
_SIZES = ("thickness", "diameter", "spot", "view", "pulse", "temperature")
# In lower case, since a search that ignores case takes several times as long.
_HINTS = re.compile(r"th\.diff|shot.data|thickness\b|diameter\b|pulse_width\b|test_temperature")


def _may_be_companion(path: Path) -> bool:
    """A look at the first lines, so that a large folder need not be parsed twice."""
    if path.suffix.casefold() in (".toml", ".html", ".json", ".md", ".py"):
        return False
    if path.suffix.casefold() in (".lfr", ".met"):
        return True
    try:
        if path.stat().st_size > _LARGEST:
            return False
        with path.open("rb") as file:
            head = file.read(16_384)
        text = decode(head.replace(b"\0", b"").lstrip(b"\xff\xfe\xef\xbb\xbf"), "latin-1", "")
        return bool(_HINTS.search(text.lower()))
    except OSError:
        return False


class Companions:
    """`files` are all companions in the folder. A damaged one fails the shots, which may depend on it."""

    def __init__(self, folder: Path, options: ReadOptions) -> None:
        self.files: set[Path] = set()
        self._options = options
        self._indexes: dict[Path, dict[str, dict[str, Any]]] = {}
        self._metadata: dict[Path, Metadata] = {}
        self._pulses: dict[Path, Header] = {}
        self._shots: dict[str, Header] = {}
        self._damage: FlashError | None = None
        for path in sorted(folder.iterdir()):
            if path.is_file() and not path.name.startswith(".") and _may_be_companion(path):
                self._add(path)

    def _add(self, path: Path) -> None:
        try:
            cells = Cells(path, self._options.encoding)
        except (FlashError, OSError) as error:
            # Any binary file may hold a word that hints at metadata, so here its name decides.
            if path.suffix.casefold() in (".lfr", ".met"):
                self._damage = FlashError(str(error))
                self.files.add(path)
            return
        try:
            if (index := read_index(cells)) is not None:
                self._indexes[path] = index
            elif (header := read_header(cells)) is not None:
                if not is_pulse_file(cells, header):
                    self._shots[path.name] = header
                    return
                self._pulses[path] = header
            elif (metadata := read_metadata(cells)) is not None:
                self._metadata[path] = metadata
            else:
                return
        except FlashError as error:
            self._damage = error
        self.files.add(path)

    def missing(self, present: list[Path]) -> list[str]:
        """Shots that an index lists and the folder lacks."""
        listed = {key for index in self._indexes.values() for key in index}
        return sorted(listed - {file_key(path.name) for path in present})

    def complete(self, shot: Shot) -> Shot:
        """The shot's own file wins, then its row of metadata, the index, and the common metadata."""
        if self._damage is not None:
            raise self._damage
        key = file_key(shot.file)
        listed = {path: index[key] for path, index in self._indexes.items() if key in index}
        indexed = _agreed(listed)
        digits = re.search(r"(\d{1,18})\D*$", key)
        number = shot.number or indexed.get("number") or (int(digits[1]) if digits else None)
        rows = {
            path: met.by_number[number] for path, met in self._metadata.items() if number in met.by_number
        }
        common = {path: met.common for path, met in self._metadata.items() if path in rows or not rows}
        fields: dict[str, Any] = _agreed(common) | indexed | _agreed(rows) | {"number": number}
        sources = (*listed, *common)
        warnings = shot.warnings
        width = fields.pop("pulse_width", None)
        shape = fields.pop("pulse_shape", "rectangular")
        if width and shot.pulse is None:
            fields["pulse"] = (
                TriangularPulse(width) if "triang" in shape.casefold() else RectangularPulse(width)
            )
            if not re.search("rect|trapez|triang", shape, re.IGNORECASE):
                warnings += (
                    Notice(
                        "pulse_shape",
                        f"The pulse shape {shape!r} is not known; took a rectangle of its width.",
                    ),
                )
        fields = {name: value for name, value in fields.items() if getattr(shot, name) is None}
        givers = [*rows.items(), *listed.items(), *common.items()]
        origins = {name: shot.file for name in _SIZES if getattr(shot, name) is not None}
        for name in fields.keys() & _SIZES:
            origins[name] = next(
                path.name for path, given in givers if name in given or f"{name}_width" in given
            )
        if not isinstance(shot.pulse, MeasuredPulse) and (trace := self._pulse_of(shot.file)):
            fields["pulse"] = read_proteus_pulse(Cells(trace, self._options.encoding), self._options)
            sources = (*sources, trace)
            origins["pulse"] = trace.name
        origins = dict(sorted(origins.items()))
        return dataclasses.replace(
            shot, **fields, sources=shot.sources + sources, warnings=warnings, origins=origins
        )

    def _pulse_of(self, file: str) -> Path | None:
        """Numbers restart for each sample, so the headers must agree too. Among several, the names decide."""
        if file not in self._shots:
            return None

        def is_nearest(pulse: Path) -> bool:
            rivals = [
                name for name, header in self._shots.items() if header.may_pair_with(self._pulses[pulse])
            ]
            likeness = {name: difflib.SequenceMatcher(None, name, pulse.name).ratio() for name in rivals}
            nearest = [name for name in rivals if likeness[name] == max(likeness.values())]
            if file in nearest and len(nearest) > 1:
                raise FlashError(
                    f"{pulse.name} may be the pulse of {' or '.join(nearest)}; "
                    "give each sample its own folder."
                )
            return nearest == [file]

        traces = [
            path
            for path, header in self._pulses.items()
            if header.may_pair_with(self._shots[file]) and is_nearest(path)
        ]
        if len(traces) > 1:
            raise FlashError(f"{traces[0].name} and {traces[1].name} are both pulses of {file}; keep one.")
        return traces[0] if traces else None


def _agreed(by_file: dict[Path, dict[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for values in by_file.values():
        for name, value in values.items():
            if fields.setdefault(name, value) != value:
                files = " and ".join(path.name for path in by_file)
                raise FlashError(f"{files} disagree on the {name}; keep one of them in the folder.")
    return fields
