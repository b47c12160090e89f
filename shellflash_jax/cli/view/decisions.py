"""The operator's decisions, as a list of shots in the current folder. The user's own list is only copied."""

import csv
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ...analysis.shots.result import ShotResult
from ...errors import FlashError
from ...flags.list_columns import as_shown
from ...flags.shot_list import FORMAT_VERSION, MAY_BE_FILES, Listed, ShotList
from ...readers.shots.folders import RESULT_HEADER
from ...readers.shots.shot import ReadOptions, Shot
from ...readers.tables.values import NUMERIC
from ...report.saving import check_outputs, save
from ...text import as_cell

# New cells by their columns, for one shot. An empty one takes a decision back.
Change = tuple[ShotResult, Mapping[str, str]]

_NAME = "decisions.csv"
# A list of nothing but files would not be known for one.
_FIRST_COLUMNS = ("file", "use")


def numbered(name: str) -> Iterator[Path]:
    """Such as decisions.csv, decisions-2.csv and so on."""
    first = Path(name)
    yield first
    for count in itertools.count(2):
        yield first.with_stem(f"{first.stem}-{count}")


def unused_path(name: str) -> Path:
    return next(path for path in numbered(name) if not os.path.lexists(path))


def _shot_of(result: ShotResult) -> Shot:
    assert result.shot is not None
    return result.shot


def _row_of(result: ShotResult, listed: ShotList) -> Listed | None:
    shot = _shot_of(result)
    if shot.column and (own := listed.rows_for(shot._path, shot.column)):
        return own[0]
    rows = listed.rows_for(shot._path)
    of_its_column = [row for row in rows if row.texts.get("column") == result._settings.column]
    return next(iter(of_its_column or rows), None)


def _short_names(paths: Sequence[Path]) -> dict[Path, str]:
    """Each file's name, with as many of its folders as tell it from the others."""
    parts = {path: Path(os.path.abspath(path)).parts for path in paths}  # noqa: PTH100  (links stay as they are)
    names: dict[Path, str] = {}
    for count in range(1, max(map(len, parts.values()), default=0) + 1):
        ends = {path: Path(*own[-count:]).as_posix() for path, own in parts.items()}
        counts = Counter(end.casefold() for end in ends.values())
        names = {path: end for path, end in ends.items() if counts[end.casefold()] == 1} | names
    return {path: names.get(path, str(path)) for path in paths}


class _Draft:
    """A list's cells as they were written, to be changed and written again."""

    def __init__(self, listed: ShotList | None) -> None:
        self._listed = listed
        self._header = list(listed.header) if listed else list(_FIRST_COLUMNS)
        self.rows = {row.where: dict(enumerate(row.cells)) for row in listed.rows} if listed else {}
        # Last rows such as a total are known by being last.
        self._footer = list(self.rows)[len(listed.body) :] if listed else []

    def place_of(self, name: str) -> int:
        if self._listed and (place := self._listed.place_of(name)) is not None:
            return place
        if name not in self._header:
            self._header.append(name)
        return self._header.index(name)

    def add(self, file: str, like: Listed | None = None) -> dict[int, str]:
        cells = dict(self.rows[like.where]) if like else {}
        return self.rows.setdefault(f"new: {file}", cells | {self.place_of("file"): file})

    def move_from(self, folder: Path) -> None:
        """The tables and pulses that it names are then found from the current folder."""
        assert self._listed is not None
        places = [self._listed.place_of(name) for name in MAY_BE_FILES]
        for row, place in itertools.product(self.rows.values(), places):
            if place is not None and any(os.path.isfile(folder / name) for name in _files_in(row[place])):  # noqa: PTH113
                row[place] = os.path.join(os.path.relpath(folder), row[place]).removeprefix("./")  # noqa: PTH118

    def shorten_numbers(self) -> None:
        """A workbook's come with 17 digits, which set them apart from any typed with a decimal comma."""
        if not any(re.search(r"\d,\d", cell) for row in self.rows.values() for cell in row.values()):
            for row in self.rows.values():
                row |= {place: as_shown(cell) for place, cell in row.items()}

    def text(self) -> str:
        places = [at for at, heading in enumerate(self._header) if heading != RESULT_HEADER]
        lines = [[RESULT_HEADER, *(self._header[at] for at in places)]]
        for where in sorted(self.rows, key=lambda where: where in self._footer):
            lines.append([str(FORMAT_VERSION), *(self.rows[where].get(at, "") for at in places)])
        buffer = io.StringIO()
        separator = ";" if self._listed and self._listed.separator == ";" else ","
        writer = csv.writer(buffer, delimiter=separator, lineterminator="\n")
        writer.writerows(
            [cell if NUMERIC.fullmatch(cell) else as_cell(cell) for cell in line] for line in lines
        )
        # The mark tells a spreadsheet that it is Unicode, and wins over an --encoding for the shots.
        return "\ufeff" + buffer.getvalue()


def _files_in(cell: str) -> list[str]:
    """What may be a file's name in a cell such as "cp.tbl+-2%"."""
    return [cell, *(cell.partition(sign)[0].strip() for sign in ("+-", "+/-", "±"))]


class Decisions:
    """`earlier` is the newest list of another run, unless the user has brought one. It stays as it is."""

    def __init__(self, users_list: Path | None, reading: ReadOptions) -> None:
        self._users_list = users_list
        self._reading = reading
        self.are_saved = False
        self.path = unused_path(_NAME)
        check_outputs([self.path])
        earlier = list(itertools.takewhile(Path.exists, numbered(_NAME)))
        self.earlier = earlier[-1] if earlier and users_list is None else None

    def _draft(
        self, results: Sequence[ShotResult], files: Mapping[Path, str]
    ) -> tuple[_Draft, list[Listed | None]]:
        """The list as it stands, and each shot's row in it."""
        source = self.path if self.are_saved else self._users_list
        if source is None:
            draft = _Draft(None)
            for file in files.values():
                draft.add(file)
            return draft, [None] * len(results)
        listed = ShotList(source, self._reading)
        draft = _Draft(listed)
        draft.move_from(source.parent)
        if self._reading.decimal != "comma":
            draft.shorten_numbers()
        return draft, [_row_of(result, listed) for result in results]

    def save(
        self, changes: Sequence[Change], results: Sequence[ShotResult], unreadable: Sequence[Path]
    ) -> None:
        """`results` are all shots that could be read. A row that others share is left to those."""
        files = _short_names([*dict.fromkeys([*(_shot_of(one)._path for one in results), *unreadable])])
        draft, rows = self._draft(results, files)
        row_of = {id(result): row for result, row in zip(results, rows, strict=True)}
        shots_in = Counter(row.where for row in rows if row)
        for result, cells in changes:
            shot = _shot_of(result)
            row = row_of[id(result)]
            if row and shots_in[row.where] == 1:
                own = draft.rows[row.where]
            else:
                own = draft.add(files[shot._path] + (f":{shot.column}" if shot.column else ""), like=row)
            own |= {draft.place_of(name): text for name, text in cells.items()}
        self._write(draft.text(), changes)

    def _write(self, text: str, changes: Sequence[Change]) -> None:
        """It is read back, and the list stays as it was if a decision would not reach its shot."""
        if not self.are_saved:
            self.path = unused_path(_NAME)  # another page may have taken the name since
        before = self.path.read_bytes() if self.are_saved else None
        save(self.path, text)
        try:
            listed = ShotList(self.path, self._reading)
            for result, cells in changes:
                row = _row_of(result, listed)
                if row is None or any(row.cells[listed.place_of(name) or 0] != cells[name] for name in cells):
                    raise FlashError(f"A list of shots cannot tell {result.name} from the others; rename it.")
        except FlashError:
            if before is None:
                self.path.unlink()
            else:
                save(self.path, before)
            raise
        self.are_saved = True
