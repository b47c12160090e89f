"""The index, metadata and pulse files that lie beside shots, and what they add to each."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from ..errors import FlashError
from ..physics.pulse import RectangularPulse, TriangularPulse
from .cells import Cells, decode
from .linseis import file_key, read_index
from .proteus import pulse_number
from .pulse_metadata import Metadata, read_metadata
from .pulse_trace import read_pulse
from .shot import Notice, ReadOptions, Shot

_HINTS = re.compile(
    r"th\.diff|laser.pulse.data|thickness\b|diameter\b|pulse_width\b|test_temperature", re.IGNORECASE
)


def _may_be_companion(path: Path) -> bool:
    """A look at the first lines, so that a large folder need not be parsed twice."""
    if path.suffix.casefold() in (".toml", ".html", ".json", ".md", ".py"):
        return False
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        return bool(
            _HINTS.search(decode(head.replace(b"\0", b"").lstrip(b"\xff\xfe\xef\xbb\xbf"), "latin-1", ""))
        )
    except OSError:
        return False


class Companions:
    """`files` are all companions in the folder. A damaged one fails the shots, which may depend on it."""

    def __init__(self, folder: Path, options: ReadOptions) -> None:
        self.files: set[Path] = set()
        self._options = options
        self._indexes: dict[Path, dict[str, dict[str, Any]]] = {}
        self._metadata: dict[Path, Metadata] = {}
        self._pulses: dict[int, list[Path]] = {}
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
            elif (number := pulse_number(cells)) is not None:
                self._pulses.setdefault(number, []).append(path)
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
        fields = _agreed(common) | indexed | _agreed(rows) | {"number": number}
        sources, warnings = (*listed, *common), shot.warnings
        width, shape = fields.pop("pulse_width", None), fields.pop("pulse_shape", "rectangular")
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
        if shot.format == "proteus" and (traces := self._pulses.get(shot.number or 0)):
            if len(traces) > 1:
                raise FlashError(
                    f"{traces[0].name} and {traces[1].name} are both pulses of shot {number}; keep one."
                )
            fields["pulse"], sources = read_pulse(traces[0], self._options), (*sources, traces[0])
        return dataclasses.replace(shot, **fields, sources=shot.sources + sources, warnings=warnings)


def _agreed(by_file: dict[Path, dict[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for values in by_file.values():
        for name, value in values.items():
            if fields.setdefault(name, value) != value:
                files = " and ".join(path.name for path in by_file)
                raise FlashError(f"{files} disagree on the {name}; keep one of them in the folder.")
    return fields
