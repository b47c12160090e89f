"""A batch's results, written as they come, so that a run can resume.

The progress file says how many curves, and how many bytes of the CSV, are complete. It is replaced only after
those bytes are on disk, and anything beyond them is cut off on resuming.
"""

import contextlib
import csv
import hashlib
import io
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from ..batch.rows import BatchResult
from ..errors import FlashError
from ..readers.shots.curves import Curves
from ..readers.shots.folders import RESULT_HEADER
from .records import csv_lines
from .saving import save

FORMAT_VERSION = 1
PART = ".part"
_ROWS_AT_ONCE = 10_000


def progress_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.progress.json")


def _decisive(setting: Any) -> Any:
    """How many radial modes a disc gets is the release's choice, not the user's."""
    return (
        {key: item for key, item in setting.items() if key != "radial_modes"}
        if isinstance(setting, dict)
        else setting
    )


class BatchLog:
    """`settings` are all that the results depend on. `done` curves are already in `output`, which is CSV, or
    a sequence of arrays on the way to a `.npz` file.
    """

    def __init__(self, output: Path, settings: dict[str, Any], restart: bool) -> None:
        self.output = output
        self.settings = settings
        self.as_arrays = output.suffix == PART
        self.done = 0
        self._size = 0
        self._digest = hashlib.sha256()
        if not restart and progress_path(output).exists():
            self._resume()
        elif not restart and output.exists():
            raise FlashError(
                f"{output} exists and has no progress file; choose another --output, or give --restart."
            )
        self._record()
        with output.open("ab") as file:
            file.truncate(self._size)

    def _resume(self) -> None:
        again = "give --restart to begin again"
        try:
            stored = json.loads(progress_path(self.output).read_text("utf-8"))
            if stored["format_version"] != FORMAT_VERSION:
                raise FlashError(
                    f"{progress_path(self.output)} is from a later release; upgrade, or {again}."
                )
            # A setting that a later release adds is None until a user gives it.
            changed = [
                name
                for name, value in self.settings.items()
                if _decisive(stored["settings"].get(name)) != _decisive(value)
            ]
            self.done = int(stored["curves_done"])
            self._size = int(stored["bytes"])
            expected = stored["sha256"]
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError):
            raise FlashError(f"{progress_path(self.output)} is damaged; {again}.") from None
        if changed:
            raise FlashError(
                f"{self.output} was begun with other settings ({', '.join(changed)}); "
                f"use the same, or {again}."
            )
        if self._size and self.output.exists():
            with self.output.open("rb") as file:
                while block := file.read(min(1 << 20, self._size - file.tell())):
                    self._digest.update(block)
        if self._digest.hexdigest() != expected:
            raise FlashError(f"{self.output} has changed since the run stopped; restore it, or {again}.")

    def _record(self) -> None:
        state = {"curves_done": self.done, "bytes": self._size, "sha256": self._digest.hexdigest()}
        save(
            progress_path(self.output),
            json.dumps({"format_version": FORMAT_VERSION, "settings": self.settings} | state),
        )

    def _encoded(self, columns: dict[str, np.ndarray]) -> bytes:
        if self.as_arrays:
            buffer = io.BytesIO()
            np.save(buffer, np.rec.fromarrays(list(columns.values()), names=list(columns)))  # type: ignore[call-overload]
            return buffer.getvalue()
        if self.done:  # a run that an earlier release began keeps its own columns
            with self.output.open(encoding="utf-8", newline="") as file:
                columns = {name: columns[name] for name in next(csv.reader(file))}
        header = "" if self.done else csv_lines([list(columns)])
        return (header + _csv_rows(columns)).encode()

    def append(self, result: BatchResult, curves: Curves) -> None:
        index = np.arange(self.done, self.done + len(result.value))
        columns: dict[str, Any] = {RESULT_HEADER: np.full(len(index), FORMAT_VERSION), "curve": index}
        if curves.names:
            columns["name"] = np.array(curves.names[index[0] : index[-1] + 1])
        if curves.image:
            columns["row"], columns["column"] = np.divmod(index, curves.image[1])
        data = self._encoded(columns | result._as_stored().columns())
        with self.output.open("ab") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        self._digest.update(data)
        self.done = self.done + len(index)
        self._size = self._size + len(data)
        self._record()

    def parts(self, names: Iterable[str] | None = None) -> Iterator[dict[str, np.ndarray]]:
        """The columns that are in the file so far, a bounded number of rows at a time.

        One that it lacks is NaN.
        """
        if self.as_arrays:
            with self.output.open("rb") as file:
                while file.tell() < self._size:
                    part = np.load(file)
                    yield {name: part[name] for name in names or part.dtype.names}
            return
        with self.output.open(encoding="utf-8", newline="") as file:
            reader = csv.reader(file)
            header = next(reader, [])
            while rows := list(itertools.islice(reader, _ROWS_AT_ONCE)):
                yield {name: _column(rows, header, name) for name in names or header}


def _column(rows: list[list[str]], header: list[str], name: str) -> np.ndarray:
    if name not in header:
        return np.full(len(rows), np.nan)
    place = header.index(name)
    return np.array([row[place] or "nan" for row in rows], str if name == "status" else float)


def _csv_rows(columns: dict[str, np.ndarray]) -> str:
    """One formatting of all numbers at once, which is several times as quick as a CSV writer."""
    if "name" in columns or not len(columns["curve"]):
        return csv_lines(zip(*(column.tolist() for column in columns.values()), strict=True))
    layout = (
        ",".join({"f": "%.10g", "i": "%d"}.get(column.dtype.kind, "%s") for column in columns.values()) + "\n"
    )
    cells = itertools.chain.from_iterable(zip(*(column.tolist() for column in columns.values()), strict=True))
    return (layout * len(columns["curve"]) % tuple(cells)).replace(",nan", ",")


@contextlib.contextmanager
def open_log(output: Path, settings: dict[str, Any], restart: bool) -> Iterator[BatchLog]:
    try:
        with filelock.FileLock(output.with_name(f".{output.name}.lock"), timeout=0):
            yield BatchLog(output, settings, restart)
    except filelock.Timeout:
        raise FlashError(
            f"Another run is writing {output}; wait for it, or choose another --output."
        ) from None
