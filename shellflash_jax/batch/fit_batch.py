"""Least squares on many curves."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..errors import FlashError
from ..fitting.dispatch import curves_in_chunk, one_of_batch, split_batch
from ..fitting.engine import converge
from ..fitting.problem import DEFAULT_FREE, FitProblem
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import is_transformed
from ..runtime.chunks import HEAVY_CHUNK, LIGHT_CHUNK, map_curves
from .hosts import gather, own_rows
from .reduced_fit import fit_reduced
from .reduced_model import tabulate
from .rows import BatchResult, Row

MAX_CURVES = 100_000_000


def fit_in_full(each: Any, shared: Any) -> Row:
    return Row.of(one_of_batch(each, shared))


def fit_batch(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    free: Iterable[str] = DEFAULT_FREE,
    **options: Any,
) -> BatchResult:
    """What `fit` gives for each curve of `curve.signal` [curves, samples]. `options` are those of `fit`.

    Times, the numbers of the geometry and pulse, and given values are each shared or have one entry for each
    curve. The signal may be a memory-mapped array. A bad curve gets a status and never raises. The work is
    spread over all local devices; under `jax.distributed` every host makes the same call, reads its own part
    and receives all results.
    """
    problem = FitProblem.of(curve, geometry, pulse, free=free, **options)
    if curve.signal.ndim != 2 or not 0 < len(curve.signal) <= MAX_CURVES:
        raise FlashError(
            f"The signal has shape {curve.signal.shape}; give [curves, samples], up to {MAX_CURVES:,} curves."
        )
    each, common = split_batch(problem)
    shared, curves = (converge, common), len(curve.signal)
    if is_transformed(problem):
        return BatchResult.of(
            jax.vmap(lambda one: fit_in_full(one, shared))(each), problem.unknown, problem.free
        )

    def in_full(rows: np.ndarray) -> Row:
        return map_curves(fit_in_full, each, shared, rows, curves_in_chunk(curve, HEAVY_CHUNK))

    rows, table = own_rows(curves), tabulate(problem)
    if table is None:
        results = in_full(rows)
    else:
        results, stands = map_curves(
            fit_reduced, curve.signal, table, rows, curves_in_chunk(curve, LIGHT_CHUNK)
        )
        if not stands.all():
            for column, refitted in zip(results, in_full(rows[~stands]), strict=True):
                column[~stands] = refitted
    return BatchResult.of(gather(results, curves), problem.unknown, problem.free)
