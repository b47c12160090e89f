"""One analysis under review. A decision is saved at once, and the analysis follows on a thread of its own."""

import traceback
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from ...analysis.analyze import Analysis, run_analysis
from ...analysis.screening.measures import Samples
from ...analysis.shots.examination import Examination
from ...analysis.shots.result import ShotResult
from ...errors import FlashError
from ...readers.shots.files import Failure
from ...readers.shots.shot import Shot
from ...report.saving import check_outputs
from ...report.sections import RepeatGroup, Section, reference_section, sample_sections
from ..analyze import check_call, outputs_of, write_outputs
from ..call import Call
from ..progress import shown_progress
from .decisions import Change, Decisions, unused_path
from .memory import Memory, Superseded

# A flag wins over a list. So when the operator first decides on such a column, its flags move into the list.
_FLAGS_OF_COLUMN = {"use": ("accept", "reject")}


class Seen(NamedTuple):
    """A shot on the page. `recorded` has all its samples, and `number` is its number in the analysis."""

    number: int
    result: ShotResult
    recorded: Shot | Failure
    examined: Examination | None
    section: Section
    group: RepeatGroup

    @property
    def key(self) -> tuple[Path, str, bool]:
        """It stays the same from one analysis to the next."""
        path = self.recorded.path if isinstance(self.recorded, Failure) else self.recorded._path
        return path, self.result.name, self.number < 0

    @property
    def use(self) -> str:
        """As its cell in a list of shots."""
        settings = self.result._settings
        if self.result.name in settings.reject:
            return "reject"
        return "accept" if self.result.name in settings.accept else ""

    @property
    def status(self) -> str:
        return "rejected" if self.use == "reject" else self.result.status


class State(NamedTuple):
    """`shots` are in the page's order. If any still show old results, only the `urgent` ones are new."""

    analysis: Analysis
    sections: list[Section]
    shots: list[Seen]
    version: int
    urgent: Collection[int] | None

    def place_of(self, key: Any) -> int:
        return next((place for place, seen in enumerate(self.shots) if seen.key == key), 0)


def _state(analysis: Analysis, memory: Memory, version: int) -> State:
    numbers = {id(result): number for number, result in enumerate(analysis.shots)}
    numbers |= {id(result): -1 - place for place, result in enumerate(analysis.references)}
    unreadable = [RepeatGroup([one]) for one in (*analysis.shots, *analysis.references) if one.shot is None]
    sections = [
        *sample_sections(analysis),
        reference_section(analysis),
        Section("Files that cannot be read", unreadable),
    ]
    shown = [section for section in sections if section and section.groups]
    shots = []
    for section in shown:
        for group in section.groups:
            for result in group.shots:
                (number, entry), _, examined = memory.kept[numbers[id(result)]]
                examined = examined if isinstance(examined, Examination) else None
                shots.append(Seen(number, result, entry.shot, examined, section, group))
    return State(analysis, shown, shots, version, memory.urgent if memory.has_put_off else None)


class Review:
    """All open pages share it.

    Attributes:
        call: The `analyze` that gives the numbers of the newest decisions.
        state: What has been computed so far.
        news: The last thing to tell the operator, or "".
        last_opened: The key of the shot that a new page opens.
        listeners: Each is called, from any thread, when the state or the news change.
    """

    def __init__(self, call: Call) -> None:
        flags = call.flags
        if (flags.title or flags.field) and not (flags.report or flags.certificate):
            call = call.with_flags(report=unused_path("report.html"))
        check_call(call)
        self.call = call
        self.decisions = Decisions(flags.shots, call.settings.reading)
        self.news = ""
        if earlier := self.decisions.earlier:
            self.news = f"The earlier decisions in {earlier} are not used; to go on, give --shots {earlier}."
        self.last_opened: Any = None
        self.listeners: set[Callable[[], None]] = set()
        self._memory = Memory(call.workers)
        self._version = 0
        self._thread = ThreadPoolExecutor(1)
        self.state = self._analysed(call, self._version)

    def is_current(self, state: State, seen: Seen | None = None) -> bool:
        """Whether it shows every decision: for one shot, or else for all."""
        is_reached = state.urgent is None or (seen is not None and seen.number in state.urgent)
        return state.version == self._version and is_reached

    def _analysed(self, call: Call, version: int, urgent: Collection[int] | None = None) -> State:
        memory = self._memory
        memory.urgent = urgent
        memory.has_put_off = False
        memory.is_wanted = lambda: version == self._version

        def inspect(inputs: list[Path]) -> None:
            check_outputs(outputs_of(call.flags), inputs)
            memory.watch(path for path in inputs if path != call.flags.shots)

        with shown_progress(memory.map, is_quiet=version > 0) as each:
            analysis = run_analysis(call.flags.paths, call.settings, call.files, each, inspect, memory.read)
        return _state(analysis, memory, version)

    def tell(self, news: str = "") -> None:
        self.news = news
        for listener in list(self.listeners):
            listener()

    def _later(self, work: Callable[[], Any]) -> Future:
        """Whatever goes wrong is shown on the page, whose numbers then stay marked as out of date."""

        def guarded() -> Any:
            try:
                return work()
            except Superseded:
                pass
            except (FlashError, OSError) as error:
                self.tell(str(error))
            except Exception as error:
                traceback.print_exc()
                self.tell(f"A fault of the program: {error!r}. The terminal has its details.")
            return None

        return self._thread.submit(guarded)

    def _follow(self, call: Call, version: int, urgent: Collection[int]) -> None:
        """First the shots that the operator is looking at, and then any others."""
        for numbers in (urgent, None):
            if version != self._version or self.is_current(self.state):
                return
            self.state = self._analysed(call, version, numbers)
            self.tell(self.news)

    def _from_flags(self, column: str, shots: Sequence[Seen]) -> list[Change]:
        """What the flags say of this column, as cells. A reference has its own window and its own kind."""
        flags = self.call.flags
        if column == "use":
            named = {*(flags.accept or ()), *(flags.reject or ())}
            return [(one.result, {column: one.use}) for one in shots if one.use and one.result.name in named]
        if not (given := getattr(flags, column)):
            return []
        cells = {column: "yes" if given is True else given}
        return [(one.result, cells) for one in shots if one.number >= 0 or column == "detector"]

    def decide(self, chosen: Sequence[Seen], column: str, text: str, seen: Seen) -> None:
        """Writes `text` into the list, for the `chosen` shots. The operator is looking at `seen`."""
        state = self.state
        shots = [one for one in state.shots if one.result.shot]
        keys = {one.key for one in chosen}
        changes = self._from_flags(column, [one for one in shots if one.key not in keys])
        changes += [(one.result, {column: text}) for one in shots if one.key in keys]
        unreadable = [one.key[0] for one in state.shots if one.result.shot is None]
        try:
            self.decisions.save(changes, [one.result for one in shots], unreadable)
        except (FlashError, OSError) as error:
            self.tell(f"The decision was not taken. {error}")
            return
        dropped = dict.fromkeys(_FLAGS_OF_COLUMN.get(column, [column]))
        self.call = call = self.call.with_flags(shots=self.decisions.path, **dropped)
        self._version = version = self._version + 1
        repeats = state.shots[state.place_of(seen.key)].group
        urgent = {one.number for one in shots if one.group is repeats}
        self.tell()
        self._later(lambda: self._follow(call, version, urgent))

    def sensitivity_of(self, seen: Seen, is_wanted: Callable[[], bool]) -> "Future[Samples | None]":
        examined = seen.examined
        return self._later(lambda: examined.trial.sensitivity if examined and is_wanted() else None)

    def save(self, output: str) -> None:
        """Writes the "report" or the "certificate", and with it every output that a flag names."""
        if getattr(self.call.flags, output) is None:
            self.call = self.call.with_flags(**{output: unused_path(f"{output}.html")})
        self.tell("Saving…")
        self._later(self._write)

    def _write(self) -> None:
        """A decision may have come since the request, so the analysis is first brought up to date."""
        while True:
            version, call = self._version, self.call
            try:
                self.state = self._analysed(call, version)
                break
            except Superseded:
                continue
        write_outputs(call, self.state.analysis)
        self.tell(f"Saved {', '.join(str(path.absolute()) for path in outputs_of(call.flags))}.")

    def finished(self) -> Analysis | None:
        """The last analysis, with its outputs written. It is waited for only if a flag asks for some."""
        flags = self.call.flags
        if not (outputs_of(flags) or flags.json or flags.details):
            return self.state.analysis if self.is_current(self.state) else None
        analysis = self._thread.submit(self._analysed, self.call, self._version).result().analysis
        write_outputs(self.call, analysis)
        return analysis

    def close(self) -> None:
        self._version += 1  # which ends any analysis that still runs
        self._thread.shutdown(cancel_futures=True)
