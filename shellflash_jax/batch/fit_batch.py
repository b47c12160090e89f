"""Least squares on many curves."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..errors import FlashError
from ..fitting.dispatch import split_batch
from ..fitting.engine import converge
from ..fitting.problem import DEFAULT_FREE, FitProblem
from ..fitting.status import Status
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import altered, is_transformed, on_host
from ..runtime.precision import in_double_precision
from ..runtime.threads import one_blas_thread
from .full_fit import fit_each, fit_in_full
from .hosts import gather, own_share
from .quick_fit import Quick, fit_quickly
from .routes import needs_full_model, scales_with_thickness
from .rows import BatchResult, BatchRow, put_rows
from .walk import spread

MAX_CURVES = 100_000_000
# The search keeps a few hundred bytes for each curve, so it takes so many at a time.
_BLOCK = 131_072
# So few curves are fitted one by one sooner than a table is built.
_FEW = 16
# So many lost curves of each status get a full fit, to confirm that the model does not describe them.
_CONFIRMED = 4
_UNUSUAL = "being out of range, too noisy, too clean or no rise"


def _part(problem: FitProblem, start: int, stop: int) -> FitProblem:
    """These curves on the host. A mapped file stays unread."""
    each, common = split_batch(problem)
    return eqx.combine(jax.tree.map(lambda array: array[start:stop], on_host(each)), on_host(common))


def _with_one_thickness(problem: FitProblem) -> Quick | None:
    """Slabs that differ in thickness alone are fitted as one slab, and α is scaled afterwards."""
    thickness = np.asarray(problem.model.geometry.thickness)
    is_physical = (thickness > 0) & (thickness < np.inf)
    usual = 2 ** np.round(np.log2(np.median(thickness[is_physical])))
    slab = altered(problem.model.geometry, thickness=np.asarray(usual))
    found = fit_quickly(problem.replace(model=problem.model.replace(geometry=slab)))
    if found is None:
        return None
    rows = found.rows
    place = problem.free.index(problem.unknown)
    of_unknown = rows.parameters[:, place], rows.uncertainties[:, place]
    for column in (rows.value, rows.uncertainty, rows.rival, *of_unknown):
        column *= (thickness / usual) ** 2
    return Quick(rows, found.stand & is_physical, found.are_lost & is_physical)


def _fit_block(problem: FitProblem) -> tuple[BatchRow, np.ndarray]:
    """The results, and which curves needed the full model."""
    count = len(problem.curve.signal)
    # A table is a difference of nearby curves, so it needs all the digits.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        exact = in_double_precision(problem.replace(curve=None)).replace(curve=problem.curve)
        found = _with_one_thickness(exact) if scales_with_thickness(exact) else fit_quickly(exact)
    if found is None:
        return fit_each(problem, np.arange(count)), np.ones(count, bool)

    is_slow = ~found.stand & ~found.are_lost
    statuses = found.rows.status.copy()
    for status in np.unique(statuses[found.are_lost]):
        lost = np.flatnonzero(found.are_lost & (statuses == status))
        tried = lost[spread(len(lost), _CONFIRMED)]
        confirmed = fit_each(problem, tried)
        put_rows(found.rows, tried, confirmed)
        is_slow[lost] = np.any(confirmed.status == Status.OK)
    if is_slow.any():
        put_rows(found.rows, is_slow, fit_each(problem, np.flatnonzero(is_slow)))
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
    its own part and receives all results.

    Args:
        curve: Signals [curves, samples], which may be a memory-mapped array. Times are shared, or one row for
            each.
        geometry: The sample. Each of its numbers is shared, or has one entry for each curve.
        pulse: Likewise.
        free: The names of the parameters to fit, as for `fit`.
        **options: Those of `fit`. A given value may have one entry for each curve.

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
    each, common = split_batch(problem)
    if is_transformed(problem):
        rows = jax.vmap(lambda one: fit_in_full(one, (converge, common)))(each)
        return BatchResult.of(rows, problem.unknown, problem.free)

    total = len(curve.signal)
    first, stop = own_share(total)
    reason = needs_full_model(_part(problem, 0, total))
    rows = BatchRow.blank(stop - first, len(problem.free), jax.dtypes.canonicalize_dtype(float))
    is_slow = np.full(stop - first, reason is not None)
    with one_blas_thread():
        for start in range(first, stop, _BLOCK):
            block = _part(problem, start, min(start + _BLOCK, stop))
            count = len(block.curve.signal)
            places = slice(start - first, start - first + count)
            if reason is not None or total <= _FEW:
                put_rows(rows, places, fit_each(block, np.arange(count)))
            else:
                put_rows((rows, is_slow), places, _fit_block(block))
    rows, is_slow = gather((rows, is_slow), total)
    fallbacks = {reason or _UNUSUAL: int(is_slow.sum())} if is_slow.any() else {}
    return BatchResult.of(rows, problem.unknown, problem.free, fallbacks)
