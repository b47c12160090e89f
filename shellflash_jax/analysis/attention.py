"""Which warnings a reader must see, and which are routine repairs that only need counting."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ..readers.shot import Notice
from ..readers.units import ZERO_CELSIUS
from .series import SeriesPoint
from .shot_result import ShotResult, own_warnings

_ROUTINE = {"hum", "spikes", "clipping", "flash_artefact", "drift", "quantisation", "inverted", "no_baseline"}
_ROUTINE |= {"averaged", "trigger_channel", "early_samples"}


class Item(NamedTuple):
    """One matter, for one or several shots or means. `status` is the worst of theirs."""

    status: str
    code: str
    names: list[str]
    message: str


def serious(result: ShotResult) -> list[Notice]:
    weighty = (*result.faults, *(result.weighing.supported if result.weighing else ()))
    return [
        notice for notice in own_warnings(result) if notice.code not in _ROUTINE or notice.code in weighty
    ]


def repairs(results: Sequence[ShotResult]) -> str:
    """Such as "hum in 30 shots, spikes in 2"."""
    counts = Counter(
        notice.code for result in results for notice in set(own_warnings(result)) - set(serious(result))
    )
    return ", ".join(
        f"{code} in {count}" for code, count in sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))
    )


def needs_attention(results: Sequence[ShotResult], series: Sequence[SeriesPoint]) -> list[Item]:
    """Worst first. A suspect shot is listed under its first fault, and like warnings stand once."""
    groups: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)
    for result in results:
        notices = serious(result)
        if result.status == "failed":
            notices = notices[-1:]
        elif result.status == "suspect":
            notices = [one for one in notices if one.code in (*result.faults, "rejected", "unused_trigger")][
                :1
            ]
        for code, message in notices:
            groups[result.status, code].append((result.name, message))
    for point in series:
        for code, message in point.warnings:
            groups[point.status, code].append(
                (f"the mean at {point.temperature - ZERO_CELSIUS:.0f} °C", message)
            )
    items = []
    for (status, code), members in sorted(
        groups.items(), key=lambda group: ("failed", "suspect", "ok").index(group[0][0])
    ):
        names, messages = zip(*members, strict=True)
        if status == "failed" and len(set(messages)) > 1:
            items += [Item(status, code, [name], message) for name, message in members]
        else:
            items.append(
                Item(
                    status,
                    code,
                    list(names),
                    messages[0] if len(set(messages)) == 1 else f"Such as {names[0]}: {messages[0]}",
                )
            )
    return items
