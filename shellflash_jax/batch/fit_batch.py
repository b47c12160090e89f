"""Least squares on many curves."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..errors import FlashError
from ..fitting.dispatch import curves_in_chunk, split_batch
from ..fitting.engine import converge
from ..fitting.problem import DEFAULT_FREE, FitProblem
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import is_transformed
from ..runtime.chunks import LIGHT_CHUNK, map_curves
from .full_fit import fit_each, fit_in_full
from .hosts import gather, own_rows
from .reduced_fit import fit_reduced
from .reduced_model import tabulate
from .routes import needs_full_model, rules_out_tiles, suits_reduced_model
from .rows import BatchResult, Row, put_rows
from .tile_search import search_tiles

MAX_CURVES = 100_000_000
# So few curves are fitted in the full model sooner than a second path is compiled.
_FEW_LEFT = 50
_UNUSUAL = "being out of range, too noisy, too clean or no rise"


class _Results:
    """The rows so far, and which of them still need a fit."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows
        self.found: Any = None
        self.is_left = np.ones(len(rows), bool)

    @property
    def left(self) -> np.ndarray:
        return self._rows[self.is_left]

    def take(self, found: Row, stands: Any) -> None:
        """`found` is for the curves that are left."""
        if self.found is None:
            self.found = found
        else:
            put_rows(self.found, self.is_left, found)
        self.is_left[self.is_left] = ~stands


def _take_quick_paths(problem: FitProblem, results: _Results) -> str:
    """Returns why any curves are left."""
    if reason := needs_full_model(problem):
        return reason
    if suits_reduced_model(problem) and (table := tabulate(problem)) is not None:
        thickness = problem.model.geometry.thickness
        own = problem.curve.signal, thickness if np.ndim(thickness) else None
        per_core = curves_in_chunk(problem.curve, LIGHT_CHUNK)
        results.take(*map_curves(fit_reduced, own, table, results.left, per_core, quick=False))
        if len(results.left) <= _FEW_LEFT:
            return _UNUSUAL
    if reason := rules_out_tiles(problem):
        return reason
    results.take(*search_tiles(problem, results.left))
    return _UNUSUAL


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
        curve that the model misses, or that is saturated.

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

    results = _Results(own_rows(len(curve.signal)))
    reason = _take_quick_paths(problem, results)
    is_slow = results.is_left.copy()
    if is_slow.any():
        results.take(fit_each(problem, results.left), np.True_)
    found, is_slow = gather((results.found, is_slow), len(curve.signal))
    fallbacks = {reason: int(is_slow.sum())} if is_slow.any() else {}
    return BatchResult.of(found, problem.unknown, problem.free, fallbacks)
