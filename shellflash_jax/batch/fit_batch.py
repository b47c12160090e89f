"""Least squares on many curves."""

import contextlib
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..errors import FlashError
from ..fitting.dispatch import split_batch
from ..fitting.problem import DEFAULT_FREE, FitProblem
from ..fitting.status import Status
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import is_transformed, on_host
from ..runtime.devices import uses_accelerators
from ..runtime.precision import in_double_precision
from ..runtime.threads import one_blas_thread
from .full_fit import fit_each, fit_traced
from .hosts import gather, own_share
from .quick_fit import fit_quickly
from .routes import needs_full_model
from .rows import BatchResult, BatchRow, put_rows

MAX_CURVES = 100_000_000
# The search keeps a few hundred bytes for each curve, so it takes so many at a time.
_BLOCK = 262_144
# So many lost curves of each status get a full fit, to confirm that the model does not describe them.
_CONFIRMED = 4
_UNUSUAL = "being out of range, too noisy, too clean or no rise"


def _with_setup_on_host(problem: FitProblem) -> FitProblem:
    """Arrays with a row of samples for each curve stay where they are."""
    each, common = split_batch(problem)
    return eqx.combine(on_host(each.replace(curve=None)).replace(curve=each.curve), on_host(common))


def _fit_block(problem: FitProblem, rows: np.ndarray) -> tuple[BatchRow, np.ndarray]:
    """The results, and which curves needed the full model."""
    # On a CPU, double precision costs little. An accelerator keeps to what the user chose.
    precision = contextlib.nullcontext() if uses_accelerators() else jax.enable_x64(True)
    with precision, np.errstate(all="ignore"):
        found = fit_quickly(
            in_double_precision(problem.replace(curve=None)).replace(curve=problem.curve), rows
        )

    is_slow = ~found.stand & ~found.are_lost
    is_done = np.zeros(len(rows), bool)
    statuses = found.rows.status.copy()
    for status in np.unique(statuses[found.are_lost]):
        lost = np.flatnonzero(found.are_lost & (statuses == status))
        # They are picked by their values, and not by their place in the batch.
        ranks = np.unique(np.linspace(0, len(lost) - 1, _CONFIRMED).astype(int))
        tried = lost[np.argsort(found.rows.parameters[lost].sum(axis=1))[ranks]]
        confirmed = fit_each(problem, rows[tried])
        put_rows(found.rows, tried, confirmed)
        is_done[tried] = True
        is_slow[lost] = np.any(confirmed.status == Status.OK)
    if (is_left := is_slow & ~is_done).any():
        put_rows(found.rows, is_left, fit_each(problem, rows[is_left]))
    return found.rows, is_slow


def fit_batch(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    free: Iterable[str] = DEFAULT_FREE,
    **options: Any,
) -> BatchResult:
    """Fits many curves, to within a fraction of an uncertainty of what `fit` gives for each.

    The work is spread over all local devices. Under `jax.distributed` every host makes the same call, reads
    its own part and receives all results. Under `jit`, `vmap` or `grad` there is no table: the full model
    fits a few curves at a time.

    Args:
        curve: Signals [curves, samples], which may be a memory-mapped array. Times are shared, or one row for
            each.
        geometry: The sample. Each of its numbers is shared, or has one entry for each curve.
        pulse: Likewise.
        free: The names of the parameters to fit, as for `fit`.
        **options: Those of `fit`. A given value may have one entry for each curve, and `mask` one row.

    Returns:
        One entry for each curve. A bad curve gets a status, and never raises. Unlike `fit`, this also marks a
        curve that is saturated.

    Raises:
        FlashError: If the shapes do not match, or an option is wrong.

    Examples:
        >>> found = sf.fit_batch(sf.Thermogram(times, np.tile(curve.signal, (3, 1))), slab, pulse)
        >>> np.round(1e6 * found.diffusivity).tolist()
        [92.0, 92.0, 92.0]
    """
    problem = FitProblem.of(curve, geometry, pulse, free=free, **options)
    if curve.signal.ndim != 2 or not 0 < len(curve.signal) <= MAX_CURVES:
        raise FlashError(
            f"The signal has shape {curve.signal.shape}; give [curves, samples], up to {MAX_CURVES:,} curves."
        )
    if is_transformed(problem):
        return BatchResult.of(fit_traced(problem), problem.unknown, problem.free)

    problem = _with_setup_on_host(problem)
    total = len(curve.signal)
    first, stop = own_share(total)
    with np.errstate(all="ignore"):
        reason = needs_full_model(problem)
    rows = BatchRow.blank(stop - first, len(problem.free), jax.dtypes.canonicalize_dtype(float))
    is_slow = np.full(stop - first, reason is not None)
    with one_blas_thread():
        for start in range(first, stop, _BLOCK):
            block = np.arange(start, min(start + _BLOCK, stop))
            places = slice(start - first, start - first + len(block))
            if reason is None:
                put_rows((rows, is_slow), places, _fit_block(problem, block))
            else:
                put_rows(rows, places, fit_each(problem, block))
    rows, is_slow = gather((rows, is_slow), total)
    fallbacks = {reason or _UNUSUAL: int(is_slow.sum())} if is_slow.any() else {}
    return BatchResult.of(rows, problem.unknown, problem.free, fallbacks)
