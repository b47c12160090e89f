"""Small batches, drawn at random as the sweep's measurements are, each timed beside a loop over `fit`.

Both are compiled, and the batch builds its tables afresh. The arguments are the range of draws.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from _common import describe_machine
from sweep import between, draw, pick

import shellflash_jax as sf
from shellflash_jax.batch.table import cache
from shellflash_jax.runtime import compiled

SIZES = (17, 24, 48, 128)
# A loop's time is taken from so many of its fits, or from those that fill so many seconds.
LOOPED, LONGEST_LOOP = 17, 2


def batch_of(seed: int) -> tuple[str, sf.Thermogram, Any]:
    """The unknown spreads over up to a decade, and the noise goes down to 1e-5 of the rise."""
    drawn = draw(seed)
    rng = np.random.default_rng([seed, 2])
    count = pick(rng, SIZES)
    own = pick(rng, ["nothing", "nothing", "times", "masks"])
    if "noise" in drawn.options:
        own = "nothing"
    quieter = 1.0 if "noise" in drawn.options else between(rng, 0.01, 1)
    model, times = drawn.model, np.tile(drawn.curves.times, (count, 1))
    if own == "times":
        times *= rng.uniform(0.8, 1.2, (count, 1))
    values = drawn.truth * pick(rng, [1.2, 2, 10]) ** rng.uniform(-0.5, 0.5, count)
    models = (model.replace(**{model.unknown: np.asarray(value)}) for value in values)
    signals = np.array([sf.simulate(one, row) for one, row in zip(models, times, strict=True)])
    signals += quieter * drawn.sigma * rng.standard_normal(signals.shape)
    masks = rng.random(signals.shape) > 0.1 if own == "masks" else None
    curves = sf.Thermogram(times if own == "times" else times[0], signals, masks)
    return f"{drawn.words}, {count} curves, own {own}", curves, drawn


def timed_afresh(call: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds and the result, with no table kept. A call that compiles is made again."""
    compilations = []
    compiled.listeners[:] = [lambda: compilations.append(True)]
    cache._tables.clear()
    begin = time.perf_counter()
    result = call()
    seconds = time.perf_counter() - begin
    return timed_afresh(call) if compilations else (seconds, result)


def measure(seed: int) -> float:
    words, curves, drawn = batch_of(seed)
    count = len(curves.signal)
    times = np.broadcast_to(curves.times, curves.signal.shape)
    masks = [None] * count if curves.mask is None else curves.mask
    shots = [sf.Thermogram(*own) for own in zip(times, curves.signal, masks, strict=True)][:LOOPED]

    fits, durations = [], []
    while len(fits) < len(shots) and sum(durations) < LONGEST_LOOP:
        seconds, one = timed_afresh(partial(drawn.call, sf.fit, shots[len(fits)]))
        fits.append(one)
        durations.append(seconds)
    looped = np.mean(durations) * count
    seconds, found = timed_afresh(lambda: drawn.call(sf.fit_batch, curves))
    ratio = seconds / looped
    pairs = [(at, one) for at, one in enumerate(fits) if one.ok and found.ok[at]]
    apart = max((abs(found.value[at] - one.value) / one.uncertainty for at, one in pairs), default=0)
    differing = sum(found.status[at] != one.status for at, one in enumerate(fits))
    print(
        f"{ratio:5.2f} of the loop's {looped:5.2f} s, {sum(found.fallbacks.values()):3} in full, "
        f"{apart:.2f} u apart, {differing} other statuses. {words}",
        flush=True,
    )
    return ratio


if __name__ == "__main__":
    describe_machine()
    ratios = np.array([measure(seed) for seed in range(*map(int, sys.argv[1:] or (0, 40)))])
    print(f"median {np.median(ratios):.2f}, most {ratios.max():.2f}, over 1.2: {np.sum(ratios > 1.2)}")
