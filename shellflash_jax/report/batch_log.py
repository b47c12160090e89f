"""A batch's results, written as they come, so that a run can resume.

The progress file says how many curves, and how many bytes of the CSV, are complete. It is replaced only after
those bytes are on disk, and anything beyond them is cut off on resuming.
"""

import contextlib
import csv
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from ..batch.rows import BatchResult
from ..errors import FlashError
from ..fitting.results import Estimate
from ..fitting.status import Status
from ..readers.folders import RESULT_HEADER
from ..readers.named_arrays import Curves
from .records import csv_lines
from .saving import save

FORMAT_VERSION = 1


def progress_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.progress.json")


class BatchLog:
    """`settings` are all that the results depend on. `done` curves are already in `output`."""

    def __init__(self, output: Path, settings: dict[str, Any], restart: bool) -> None:
        self.output, self.settings = output, settings
        self.done, self._size, self._digest = 0, 0, hashlib.sha256()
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
            changed = [name for name, value in self.settings.items() if stored["settings"].get(name) != value]
            self.done, self._size, expected = (
                int(stored["curves_done"]),
                int(stored["bytes"]),
                stored["sha256"],
            )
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

    def append(self, result: BatchResult, curves: Curves) -> None:
        index = np.arange(self.done, self.done + len(result.value))
        columns: dict[str, Any] = {RESULT_HEADER: np.full(len(index), FORMAT_VERSION), "curve": index}
        if curves.names:
            columns["name"] = np.array(curves.names[index[0] : index[-1] + 1])
        if curves.image:
            columns["row"], columns["column"] = np.divmod(index, curves.image[1])
        columns |= result.columns()
        rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        data = csv_lines([*[list(columns)] * (self.done == 0), *rows]).encode()
        with self.output.open("ab") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        self._digest.update(data)
        self.done, self._size = self.done + len(index), self._size + len(data)
        self._record()

    def results(self, quantity: str) -> Estimate:
        """All that is in the file, from this run and earlier ones."""
        with self.output.open(encoding="utf-8", newline="") as file:
            rows = csv.reader(file)
            at, codes = next(rows).index("status"), {status.name.lower(): status.value for status in Status}
            table = np.fromiter(
                ((codes[row[at]], row[at + 1] or "nan", row[at + 2] or "nan") for row in rows), "i4,f8,f8"
            )
        return Estimate(quantity, table["f1"], table["f2"], table["f0"], None)  # type: ignore[arg-type]


@contextlib.contextmanager
def open_log(output: Path, settings: dict[str, Any], restart: bool) -> Iterator[BatchLog]:
    try:
        with filelock.FileLock(output.with_name(f".{output.name}.lock"), timeout=0):
            yield BatchLog(output, settings, restart)
    except filelock.Timeout:
        raise FlashError(
            f"Another run is writing {output}; wait for it, or choose another --output."
        ) from None
