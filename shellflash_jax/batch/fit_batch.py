"""Least squares on many curves."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..errors import FlashError
from ..fitting.dispatch import curves_in_chunk, one_of_batch, split_batch
from ..fitting.engine import converge
from ..fitting.problem import DEFAULT_FREE, FitProblem
from ..physics.geometry import AbstractGeometry, Slab
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import is_transformed
from ..runtime.chunks import HEAVY_CHUNK, LIGHT_CHUNK, map_curves
from .binned_fit import fit_binned
from .hosts import gather, own_rows
from .reduced_fit import fit_reduced
from .reduced_model import tabulate
from .routes import needs_full_model, rules_out_bins, suits_table
from .rows import BatchResult, Row
from .tabulated_modes import tabulated_modes

MAX_CURVES = 100_000_000
_FEW_LEFT = 500
_UNUSUAL = "being out of range, too noisy, too clean or no rise"


def fit_in_full(each: Any, shared: Any) -> tuple[Row, Any]:
    return Row.of(one_of_batch(each, shared), eqx.combine(each, shared[1]).restricted.mask), np.True_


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
            jax.vmap(lambda one: fit_in_full(one, shared)[0])(each), problem.unknown, problem.free
        )

    rows, reason, results = own_rows(curves), needs_full_model(problem), None
    left = np.ones(len(rows), bool)

    def take(function: Callable, own: Any, fixed: Any, per_core: int) -> None:
        """Fits the curves that are left, and keeps the results that stand."""
        nonlocal results
        found, stands = map_curves(function, own, fixed, rows[left], per_core, quick=function is fit_in_full)
        if results is None:
            results = found
        else:
            for column, refitted in zip(results, found, strict=True):
                column[left] = refitted
        left[left] = ~stands

    if reason is None:
        if suits_table(problem) and (table := tabulate(problem)) is not None:
            sizes = each.model.geometry.thickness if type(geometry) is Slab else None
            take(fit_reduced, (curve.signal, sizes), table, curves_in_chunk(curve, LIGHT_CHUNK))
        # A few curves are not worth a compilation of their own.
        if (reason := rules_out_bins(problem)) is None and (results is None or left.sum() > _FEW_LEFT):
            take(
                fit_binned, each, (common, tabulated_modes(problem)), curves_in_chunk(curve, LIGHT_CHUNK // 2)
            )
        reason = reason if results is None else _UNUSUAL
    slow = left.copy()
    if left.any():
        take(fit_in_full, each, shared, curves_in_chunk(curve, HEAVY_CHUNK))
    results, slow = gather((results, slow), curves)
    fallbacks = {reason or _UNUSUAL: int(slow.sum())} if slow.any() else {}
    return BatchResult.of(results, problem.unknown, problem.free, fallbacks)
