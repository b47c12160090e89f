"""`analyze`, with no hint, on simulated samples and beams from the flash literature, and on strangers to the
model.

An argument sets the first seed.
"""

import itertools
import sys

import numpy as np
from _common import describe_machine
from instrument_shots import scores
from sample_shots import KINDS, STRANGERS, STRANGERS_SET_ASIDE, sample_shot

import shellflash_jax as sf

describe_machine()
seeds = itertools.count(int(sys.argv[1]) if sys.argv[1:] else 200_000)


def analysed(kind: str, count: int) -> list[tuple]:
    shots = [sample_shot(kind, next(seeds)) for _ in range(count)]
    return [(sf.analyze(shot).shots[0], truth) for shot, truth in shots]


def show(name: str, pairs: list[tuple]) -> None:
    good = [(result, truth) for result, truth in pairs if result.status == "ok"]
    errors = np.array([abs(result.diffusivity / truth - 1) for result, truth in good])
    plain_errors = np.array([abs(result.fit.value / truth - 1) for result, truth in good])
    deviations = np.array([result.uncertainty / truth for result, truth in good])
    gross = np.sum((errors > 0.1) & (errors > 3 * deviations))
    worse = np.sum(errors > plain_errors + 0.1)
    figures = scores(*zip(*pairs, strict=True)) if good else (0, np.nan, np.nan, np.nan)
    print(
        "{:24} {:5} {:6.1%} {:8.1%} {:7.2%} {:7.2%} {:6} {:6}".format(
            name, len(pairs), *figures, gross, worse
        ),
        flush=True,
    )


print(f"{'':24} shots     ok  covered   error       u  gross  worse")
for title, kinds, count in (
    ("population", KINDS, 30),
    ("strangers", STRANGERS, 10),
    ("set aside", STRANGERS_SET_ASIDE, 10),
):
    everything = []
    for kind in kinds:
        everything += (pairs := analysed(kind, count))
        show(kind, pairs)
    show(title.upper(), everything)
