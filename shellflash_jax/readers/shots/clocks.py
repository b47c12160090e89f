"""Whose clock is it? One rule for every format.

A wrong clock scales α and leaves no misfit, so nothing later can catch it. In order of authority:

1. The user's: `--time-column` or `--interval`.
2. What the format ties to the signal: its own column of times, a dimension scale, or a stated step.
3. The only clock that there is, or the one whose name pairs with the signal's.

If two remain, the file is refused. A step of exactly 1 is LabVIEW's default, and so is no evidence.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import FlashError
from ..units import is_word_of_time, time_unit_in
from .shot import Notice, ReadOptions

# An interval within this share of the file's step corrects its rounding. Any other replaces its unit.
_ROUNDING = 0.02
# A series rises evenly if _MOST of its steps are within the share _EVEN of the usual one.
_EVEN, _MOST = 0.2, 0.9
# Two clocks that agree to this share of the record are one.
_SAME = 1e-4


class Clock(NamedTuple):
    """A `series` of times, which is a column's index or an array; or else a `start` and a `step`.

    `heading` names the unit of either. `name` is what messages and results call it.
    """

    name: str
    heading: str
    series: Any = None
    start: float = 0.0
    step: float = 1.0

    @property
    def is_default(self) -> bool:
        return self.series is None and self.step == 1 and time_unit_in(self.heading) in (1, None)


class Candidates(NamedTuple):
    """The clocks that a signal could have.

    Attributes:
        values: Gives a series' numbers.
        asked: The series that `--time-column` names.
        tied: The clock that the format ties to the signal.
        named: Series that are headed as times, and are as near to the signal as any.
        unnamed: The file's other series, of which one may be a clock with no name.
    """

    values: Callable[[Any], np.ndarray]
    asked: Clock | None = None
    tied: Clock | None = None
    named: Sequence[Clock] = ()
    unnamed: Sequence[Clock] = ()


class Choice(NamedTuple):
    """`origin` says where the times came from, and `seconds` is the size of the clock's unit."""

    clock: Clock
    origin: str
    seconds: float
    notices: tuple[Notice, ...]


def rises_evenly(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)]) if values.ndim == 1 else np.zeros(0)
    if len(steps) < 3 or not steps.min() > 0:
        return False
    return bool(np.mean(abs(steps / np.median(steps) - 1) < _EVEN) > _MOST)


def counts_samples(values: np.ndarray) -> bool:
    return bool(np.all(np.diff(values[np.isfinite(values)]) == 1))


def _tokens(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.rpartition("/")[2] if "(" not in name else name)
    return set(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def _pairs_with(clock: Clock, signal: str) -> bool:
    """Such as time_2_s with signal_2, or t_fast with v_fast."""
    own = {token for token in _tokens(clock.name) if not is_word_of_time(token)}
    return bool(own) and own <= _tokens(signal)


def _are_same(clocks: Sequence[Clock], candidates: Candidates) -> bool:
    first, *others = (candidates.values(one.series) * (time_unit_in(one.heading) or 1) for one in clocks)
    tolerance = _SAME * (np.nanmax(first) - np.nanmin(first))
    return all(
        other.shape == first.shape and np.allclose(other, first, rtol=0, atol=tolerance, equal_nan=True)
        for other in others
    )


def _one_of_named(signal: str, candidates: Candidates, file: str) -> Clock:
    paired = [clock for clock in candidates.named if _pairs_with(clock, signal)]
    left = paired or candidates.named
    if len(left) > 1 and not _are_same(left, candidates):
        names = " or ".join(repr(clock.name) for clock in left[:6])
        raise FlashError(f"{file}: the times of {signal or 'the signal'} may be {names}; give --time-column.")
    return left[0]


def _by_interval(interval: float, candidates: Candidates, options: ReadOptions) -> Choice:
    notices = []
    start = 0.0
    stated = candidates.tied
    if stated is not None and stated.series is None:
        unit = time_unit_in(stated.heading) or 1.0
        is_rounding = abs(interval / (stated.step * unit) - 1) < _ROUNDING
        start = stated.start * (unit if is_rounding else interval / stated.step)
    if replaced := [one for one in (stated, *candidates.named) if one is not None and not one.is_default]:
        notices.append(
            Notice("interval", f"The times follow --interval, and not the file's {replaced[0].name}.")
        )
    if options.time_unit:
        notices.append(Notice("unused_flag", "--interval has its own unit, so --time-unit was not used."))
    return Choice(Clock("--interval", "s", None, start, interval), "--interval", 1.0, tuple(notices))


def _without_evidence(candidates: Candidates, options: ReadOptions, file: str) -> Clock | None:
    """Where no series is headed as times, and the format states no step but the default."""
    default = candidates.tied
    even = [one for one in candidates.unnamed if rises_evenly(candidates.values(one.series))]
    even = [one for one in even if not counts_samples(candidates.values(one.series))]
    if even and default is not None:
        raise FlashError(
            f"{file}: {default.name} steps by exactly 1, which may be a default, "
            f"and {even[0].name!r} rises evenly; "
            f"give --time-column '{even[0].name}' and --time-unit, or give --interval."
        )
    if even:
        raise FlashError(
            f"{file} names no times, but {even[0].name!r} rises evenly; give --time-column, or --interval."
        )
    if default is not None and not options.time_unit:
        raise FlashError(
            f"{file}: {default.name} steps by exactly 1, which may be a default; "
            "give --interval, as in --interval 1s "
            "if that is true, or --time-column."
        )
    return default


def choose(signal: str, candidates: Candidates, options: ReadOptions, file: str) -> Choice | None:
    """The clock of this signal, or None if the file has none."""
    if options.interval is not None:
        return _by_interval(options.interval, candidates, options)
    clock: Clock | None
    if candidates.asked is not None:
        clock = candidates.asked
    elif candidates.tied is not None and not candidates.tied.is_default:
        clock = candidates.tied
    elif candidates.named:
        clock = _one_of_named(signal, candidates, file)
    else:
        clock = _without_evidence(candidates, options, file)
    if clock is None:
        return None
    origin = clock.name if candidates.asked is None else f"--time-column {clock.name}"
    return Choice(clock, origin, *options.seconds(clock.heading, file))


def check_followed(origin: str | None, options: ReadOptions, file: str) -> None:
    """A flag about the clock is followed or refused, whatever the format."""
    for flag, given in (("--time-column", options.time_column), ("--interval", options.interval)):
        if given is not None and not (origin or "").startswith(flag):
            raise FlashError(f"{file} has its own times; drop {flag}.")
