"""What one analysis has worked out, kept so that the next computes only what has changed."""

from collections.abc import Callable, Collection, Hashable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ...analysis.analyze import examined_or_failed
from ...analysis.series.conclusion import Repeats
from ...analysis.sources import Entry
from ...readers.shots.files import shots_in
from ...readers.shots.shot import ReadOptions, Shot
from ...report.records import plain
from ..workers import Workers

# The files behind these settings are watched as inputs, and a decision on another shot is none on this one.
_NOT_COMPARED = ("shots", "instrument", "accept", "reject")
_FROM_A_LIST = ("material", "laser_energy", "gain", "notes", "_mass")


class Superseded(Exception):
    """A newer decision has made this analysis needless."""


class Kept(NamedTuple):
    """The `result` of an `item`, which serves again for any item that has the same `grounds`."""

    item: Any
    grounds: Any
    result: Any


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _grounds_of_shot(entry: Entry) -> Any:
    """All that its examination depends on, beside the files."""
    shot, settings = entry
    if not isinstance(shot, Shot):
        return shot
    stated = {name: value for name, value in settings.as_dict().items() if name not in _NOT_COMPARED}
    decision = shot.name in settings.accept, shot.name in settings.reject
    return shot._path, shot.name, [getattr(shot, name) for name in _FROM_A_LIST], plain(stated), decision


def _place_and_grounds(work: Callable, item: Any) -> tuple[Hashable, Any]:
    if work is examined_or_failed:
        number, entry = item
        return number, _grounds_of_shot(entry)
    repeats: Repeats = item
    # A kept item holds on to its examinations, so no later one can have the identity of those.
    examinations = [id(one) for one in (*repeats.shots, *repeats.references)]
    numbers = tuple(one.number for one in repeats.shots)
    return (numbers, repeats.temperature, *repeats.failed), examinations


class Memory:
    """It stands in for the reading of files and for the map of an analysis.

    Attributes:
        kept: By a shot's number, its entry and its examination.
        urgent: If given, the numbers of the only shots to examine again. The others keep their old results.
        has_put_off: Whether any such result is out of date.
        is_wanted: Asked after each piece of work. If it says no, the analysis ends with `Superseded`.
    """

    def __init__(self, workers: Workers) -> None:
        self.kept: dict[Hashable, Kept] = {}
        self.urgent: Collection[int] | None = None
        self.has_put_off = False
        self.is_wanted: Callable[[], bool] = lambda: True
        self._workers = workers
        self._files: dict[tuple[Path, ReadOptions], tuple[Any, Any]] = {}
        self._stamps: dict[Path, Any] = {}

    def read(self, path: Path, options: ReadOptions) -> Any:
        stamp = _stamp(path)
        if (path, options) not in self._files or self._files[path, options][0] != stamp:
            self._files[path, options] = stamp, shots_in(path, options)
        return self._files[path, options][1]

    def watch(self, inputs: Iterable[Path]) -> None:
        """Any file may bear on any shot, so all results go when one comes, goes or changes."""
        stamps = {path.resolve(): _stamp(path) for path in inputs}
        if stamps != self._stamps:
            self.kept.clear()
        self._stamps = stamps

    def _serves(self, place: Hashable, grounds: Any) -> bool:
        if place not in self.kept:
            return False
        if self.kept[place].grounds == grounds:
            return True
        can_wait = isinstance(place, int) and self.urgent is not None and place not in self.urgent
        self.has_put_off |= can_wait
        return can_wait

    def map(self, work: Callable, items: list, advance: Callable[[], None]) -> list:
        described = [_place_and_grounds(work, item) for item in items]
        missing = [at for at, (place, grounds) in enumerate(described) if not self._serves(place, grounds)]

        def keep(position: int, result: Any) -> None:
            place, grounds = described[missing[position]]
            self.kept[place] = Kept(items[missing[position]], grounds, result)
            advance()
            if not self.is_wanted():
                raise Superseded

        self._workers.map(work, [items[at] for at in missing], keep)
        return [self.kept[place].result for place, _ in described]
