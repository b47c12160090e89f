"""The curves that no quick path can take, each fitted as `fit` would."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..fitting.dispatch import curves_in_chunk, one_of_batch, solve, split_batch
from ..fitting.engine import converge
from ..fitting.problem import FitProblem
from ..runtime.arrays import on_host
from ..runtime.chunks import HEAVY_CHUNK, in_this_context, map_curves, own_part
from ..runtime.devices import device_in_use
from .rows import Row

# Python's part of a fit runs in one thread at a time, so more threads than this gain nothing.
_MOST_THREADS = 8
_AT_ONCE = 1000


def fit_in_full(each: Any, shared: Any) -> Row:
    return Row.of(one_of_batch(each, shared), eqx.combine(each, shared[1]).restricted)


def _stacked(rows: list[Row]) -> Row:
    real = jax.dtypes.canonicalize_dtype(float)
    columns = (np.array(column) for column in zip(*rows, strict=True))
    return Row(*(column.astype(real if column.dtype.kind == "f" else np.int32) for column in columns))  # type: ignore[arg-type]


def fit_each(problem: FitProblem, rows: np.ndarray) -> Row:
    """On a CPU, one curve after another in threads: traced together, all would wait for the slowest."""
    each, common = split_batch(problem)
    if problem.optimizer is not None or device_in_use().platform != "cpu":
        return map_curves(
            fit_in_full, each, (converge, common), rows, curves_in_chunk(problem.curve, HEAVY_CHUNK)
        )
    each, common = on_host((each, common))

    @in_this_context
    def fit_one(row: int) -> Row:
        one = eqx.combine(own_part(each, row), common)
        with np.errstate(all="ignore"):
            return Row.of(solve(converge, one), one.restricted)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        parts = [
            _stacked(list(pool.map(fit_one, rows[at : at + _AT_ONCE])))
            for at in range(0, len(rows), _AT_ONCE)
        ]
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
