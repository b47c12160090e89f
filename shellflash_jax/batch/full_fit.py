"""The curves that the quick path cannot take, each fitted as `fit` would."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..fitting.dispatch import curves_in_chunk, one_of_batch, solve, split_batch
from ..fitting.engine import converge
from ..fitting.problem import FitProblem
from ..runtime.arrays import in_batches
from ..runtime.chunks import HEAVY_CHUNK, compiling_pays, few_on_host, map_curves, own_part
from ..runtime.devices import device_in_use, for_one_curve
from ..runtime.threads import in_threads
from .rows import BatchRow, put_rows
from .samples import curves_for_a_core

# A traced fit works in about 750 bytes for each sample.
_SAMPLES_AT_ONCE = 64_000


def fit_in_full(each: Any, shared: Any) -> BatchRow:
    return BatchRow.of(one_of_batch(each, shared), eqx.combine(each, shared[1]).restricted)


def fit_traced(problem: FitProblem) -> BatchRow:
    """Under the user's jit, vmap or grad. A few curves at a time keep the memory bounded, backwards too."""
    each, common = split_batch(problem)
    at_once = max(curves_in_chunk(problem.curve, _SAMPLES_AT_ONCE), 1)
    return in_batches(jax.checkpoint(lambda one: fit_in_full(one, (converge, common))), each, at_once)


def fit_each(problem: FitProblem, rows: np.ndarray) -> BatchRow:
    """On a CPU, one curve after another in threads: traced together, all would wait for the slowest."""
    each, common = split_batch(problem)
    suits_accelerator = device_in_use().platform != "cpu" and compiling_pays(len(rows))
    if problem.optimizer is not None or suits_accelerator:
        per_core = min(curves_in_chunk(problem.curve, HEAVY_CHUNK), len(rows))
        return map_curves(fit_in_full, each, (converge, common), rows, per_core)
    found = BatchRow.blank(len(rows), len(problem.free))
    size = curves_for_a_core(problem.curve.signal.shape[1])

    def fit_some(places: np.ndarray) -> None:
        some = rows[places]
        own = each.replace(curve=few_on_host(each.curve, some, size), model=own_part(each.model, some))

        def fit_one(number: int) -> None:
            one = eqx.combine(own_part(own, number), common)
            with np.errstate(all="ignore"), for_one_curve():
                put_rows(found, places[number], BatchRow.of(solve(converge, one), one.restricted))

        in_threads(fit_one, range(len(some)))

    for start in range(0, len(rows), size):
        fit_some(np.arange(start, min(start + size, len(rows))))
    return found
