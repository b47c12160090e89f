"""Which warnings a reader must see, and which are routine repairs that only need counting."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ..readers.shots.repeats import SAME_SIGNAL
from ..readers.shots.shot import Notice
from ..readers.units import ZERO_CELSIUS
from .series.means import SeriesPoint
from .shots.examination import FAULTS_IN_READING
from .shots.result import ShotResult, own_warnings

_ROUTINE_IN_READING = ("averaged", "trigger_channel", "same_acquisition", "empty_channel")
_WORST_FIRST = ("failed", "suspect", "ok")
# Up to this many like warnings are each given in full.
_EACH_ON_ITS_OWN = 2
# A figure, and no part of a name such as shot_12.csv.
_FIGURE = re.compile(r"(?<![\w.])([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?!\w|\.\w)")
# The names and messages of each status, code and wording.
_Groups = dict[tuple[str, str, str], list[tuple[str, str]]]


class Item(NamedTuple):
    """One matter, for one or several shots or means. `status` is the worst of theirs."""

    status: str
    code: str
    names: list[str]
    message: str


def _is_routine(notice: Notice, result: ShotResult) -> bool:
    return notice in result.routine or notice.code in _ROUTINE_IN_READING


def serious(result: ShotResult) -> list[Notice]:
    return [notice for notice in own_warnings(result) if not _is_routine(notice, result)]


def repairs(results: Sequence[ShotResult]) -> str:
    """Such as "hum in 30, spikes in 2"."""
    counts = Counter(
        notice.code for result in results for notice in set(result.warnings) if _is_routine(notice, result)
    )
    commonest_first = sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))
    return ", ".join(f"{code} in {count}" for code, count in commonest_first)


def _to_be_seen(result: ShotResult) -> list[Notice]:
    """Why a shot failed, or its first fault, or else all that is serious."""
    notices = serious(result)
    if result.status == "failed":
        return notices[-1:]
    if result.status == "suspect":
        of_reading = [one for one in notices if one.code in FAULTS_IN_READING]
        return (of_reading or [one for one in notices if one.code in (*result.faults, "rejected")])[:1]
    return notices


def _name_of(point: SeriesPoint, are_several: bool) -> str:
    of_sample = f" of {point.sample}" if point.sample and (are_several or point.temperature is None) else ""
    if point.temperature is None:
        return f"the mean{of_sample}"
    return f"the mean{of_sample} at {point.temperature - ZERO_CELSIUS:.0f} °C"


def _wording(message: str) -> str:
    return _FIGURE.sub("#", message)


def _with_ranges(messages: Sequence[str]) -> str:
    """One message for several that differ in their figures alone, so that no shot is shown another's."""
    words = []
    for parts in zip(*map(_FIGURE.split, messages), strict=True):
        if len(set(parts)) == 1:
            words.append(parts[0])
        else:
            words.append(f"{min(parts, key=float)} to {max(parts, key=float)}")
    return "".join(words)


def needs_attention(results: Sequence[ShotResult], series: Sequence[SeriesPoint]) -> list[Item]:
    """Worst first. Like warnings stand once, and one that repeats share stands under their mean."""
    groups: _Groups = defaultdict(list)
    are_several = len({point.sample for point in series}) > 1
    of_means = {
        (point.sample, name, notice)
        for point in series
        if point.shots[1:]
        for name in point.shots
        for notice in point.warnings
    }
    for result in results:
        for notice in _to_be_seen(result):
            if (result.sample, result.name, notice) not in of_means:
                groups[result.status, notice.code, _wording(notice.message)].append(
                    (result.name, notice.message)
                )
    for point in series:
        for code, message in point.warnings if point.shots[1:] else ():
            groups[point.status, code, _wording(message)].append((_name_of(point, are_several), message))

    return _merged(groups)


def _reason_to_leave_out(result: ShotResult) -> Notice:
    by_code = {notice.code: notice for notice in result.warnings}
    if "rejected" in by_code:
        return by_code["rejected"]
    if result.status == "ok":
        return by_code.get(SAME_SIGNAL, Notice("left_out", "It is no repeat of the others."))
    return (_to_be_seen(result) or result.warnings)[0]


def reasons_to_leave_out(results: Sequence[ShotResult]) -> list[Item]:
    """Why these shots are in no mean."""
    groups: _Groups = defaultdict(list)
    for result in results:
        code, message = _reason_to_leave_out(result)
        reason = without_cure(message).removeprefix(f"{result.name}: ")
        groups[result.status, code, _wording(reason)].append((result.name, reason))
    return _merged(groups)


def without_cure(message: str) -> str:
    return message.rpartition("; ")[0] + "." if "; " in message else message


def _merged(groups: _Groups) -> list[Item]:
    items = []
    for (status, code, _), members in sorted(groups.items(), key=lambda one: _WORST_FIRST.index(one[0][0])):
        names, messages = zip(*members, strict=True)
        if len(set(messages)) > 1 and (status == "failed" or len(members) <= _EACH_ON_ITS_OWN):
            items += [Item(status, code, [name], message) for name, message in members]
        else:
            items.append(Item(status, code, list(names), _with_ranges(messages)))
    return items
