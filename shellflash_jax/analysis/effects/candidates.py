"""The effects that are weighed, their priors, and the hypotheses that they make up."""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ...errors import FlashError

Choice = str | Iterable[str] | Mapping[str, float] | None


class Candidate(NamedTuple):
    """The prior on an effect's size is normal about 0 with this `width`, or half of that if `one_sided`."""

    parameter: str
    width: float
    one_sided: bool
    cure: str


# Times are in half-rise times. AC coupling's size is the inverse of its time, and drift's is the share of the
# rise that it adds over the record.
CANDIDATES = {
    "shift": Candidate("shift", 0.04, False, "check the trigger, or give --flash-time"),
    "response_time": Candidate("response_time", 0.15, True, "use a faster detector, or calibrate it"),
    "slow_share": Candidate(
        "slow_share", 0.2, True, "check the holder, the coating and the sensor's contact"
    ),
    "highpass_time": Candidate("highpass_time", 0.025, True, "couple the amplifier for DC"),
    "curvature": Candidate("curvature", 0.07, False, "lower the pulse energy or the gain"),
    "coupling": Candidate("coupling", 0.06, True, "coat the sample, and shield the detector from the flash"),
    "rim": Candidate("geometry.rim_loss", 0.8, True, "give --shape disc"),
    "drift": Candidate("drift", 0.02, False, "let the furnace settle, and record a baseline"),
}
# The slow path's time is log-normal about 1.3 half-rise times, here as three parts: each a centre and a
# weight.
_SLOW_TIMES = ((0.58, 0.27), (1.3, 0.46), (2.9, 0.27))
SLOW_TIME_WIDTH = 0.4
# Prior odds against the plain model: of each effect, of one that is `_WIDER` than usual, and of each pair.
_ODDS, _WIDE_ODDS, _PAIR_ODDS = 0.3, 0.015, 0.04
_WIDER = 4.0
# The same for a filter of higher order, which acts as a long delay and a short lag.
_FILTER_ODDS = 0.1
# The same for a sensor about as slow as the sample, which is usual on a shell and rare on a plate.
_SLOW_SENSOR_ODDS = {True: 0.3, False: 0.003}


class Hypothesis(NamedTuple):
    """The `widths` of the effects that are present, and the centre of the slow path's time.

    A `slow_sensor` is an optimum of its own, which no search from the plain fit reaches. `only_late`
    keeps a shift above zero.
    """

    widths: dict[str, float]
    slow_time: float
    log_prior: float
    slow_sensor: bool = False
    only_late: bool = False


def chosen_widths(effects: Choice, possible: Iterable[str]) -> dict[str, float]:
    """The candidates that a user asked for, or else all that are `possible`."""
    if isinstance(effects, str):
        effects = [effects]
    names = list(possible if effects is None else effects)
    if names in (["none"], ["all"]):
        names = list(possible) * (names == ["all"])
    if stray := [name for name in names if name not in CANDIDATES]:
        raise FlashError(f"effects: {stray[0]!r} is not known; choose from {', '.join(CANDIDATES)}, or none.")
    widths = {name: candidate.width for name, candidate in CANDIDATES.items() if name in names}
    if isinstance(effects, Mapping):
        widths |= {name: float(width) for name, width in effects.items() if width is not None}
    if not all(0 < width < np.inf for width in widths.values()):
        raise FlashError("effects: each prior's width must be a finite number above zero; check them.")
    return widths


def hypotheses(widths: Mapping[str, float], shell: bool) -> list[Hypothesis]:
    """The plain model first, then each effect alone, each at an unusual size, and each pair."""
    groups: list[tuple[dict[str, float], float]] = [({}, 1.0)]
    groups += [({name: width}, _ODDS) for name, width in widths.items()]
    # The rim cannot well lose several times as much as the faces, and a vast drift would explain any misfit.
    groups += [
        ({name: _WIDER * width}, _WIDE_ODDS) for name, width in widths.items() if name not in ("rim", "drift")
    ]
    groups += [(dict(pair), _PAIR_ODDS) for pair in itertools.combinations(widths.items(), 2)]
    found = [
        Hypothesis(present, time, np.log(odds * weight))
        for present, odds in groups
        for time, weight in (_SLOW_TIMES if "slow_share" in present else [(_SLOW_TIMES[1][0], 1.0)])
    ]
    if {"shift", "response_time"} <= widths.keys():
        smooth = {"shift": _WIDER * widths["shift"], "response_time": widths["response_time"] / 3}
        found.append(Hypothesis(smooth, found[0].slow_time, np.log(_FILTER_ODDS), only_late=True))
    if "response_time" in widths:
        slow = {"response_time": _WIDER * widths["response_time"]}
        found.append(Hypothesis(slow, found[0].slow_time, np.log(_SLOW_SENSOR_ODDS[shell]), True))
    return found
