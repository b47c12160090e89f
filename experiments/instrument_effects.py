"""`analyze`, with no hint, on simulated shots through imperfect instruments. An argument sets
the first seed.
"""

import itertools
import sys

import numpy as np
from _common import describe_machine
from instrument_shots import KINDS, UNMODELLED, instrument_shot, lagging_shell, scores

import shellflash_jax as sf

describe_machine()
seeds = itertools.count(int(sys.argv[1]) if sys.argv[1:] else 100_000)


def analysed(kinds: list[tuple[str, ...]]) -> tuple[list, list[float]]:
    shots, truths = zip(*(instrument_shot(own, next(seeds)) for own in kinds), strict=True)
    return [sf.analyze(shot).shots[0] for shot in shots], list(truths)  # together they would be repeats


def show(name: str, results: list, truths: list[float]) -> None:
    corrected = np.mean([bool(one.weighing and one.weighing.corrected) for one in results])
    print(
        "{:16} {:5} {:6.1%} {:8.1%} {:7.2%} {:7.2%} {:9.0%}".format(
            name, len(truths), *scores(results, truths), corrected
        )
    )


print(f"{'':16} shots     ok  covered   error       u corrected")
everything: tuple[list, list] = [], []
for kind in KINDS:
    results, truths = analysed([(kind,)] * 50)
    show(kind, results, truths)
    everything = everything[0] + results, everything[1] + truths
show("all of these", *everything)
show("pairs", *analysed(list(itertools.combinations(KINDS[1:], 2)) * 5))
for kind in UNMODELLED:
    show(kind, *analysed([(kind,)] * 50))

shots, shells, truths = zip(*(lagging_shell(next(seeds)) for _ in range(100)), strict=True)
results = [sf.analyze(shot, geometry=shell).shots[0] for shot, shell in zip(shots, shells, strict=True)]
show("lagging shells", results, truths)
wrong = [
    one.status == "ok" and abs(one.diffusivity - truth) > 3 * one.uncertainty
    for one, truth in zip(results, truths, strict=True)
]
print(f"Shells that are ok and over 3 uncertainties off: {np.mean(wrong):.1%}")
