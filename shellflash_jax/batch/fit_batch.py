"""Least squares on many curves."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..errors import FlashError
from ..estimators.entry import apply_kernel, batch_axes, unknown_of
from ..estimators.fit_setup import FitOptions, set_up_fit
from ..estimators.least_squares import fit_kernel
from ..estimators.parameters import DEFAULT_FREE
from ..physics.checks import is_traced
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from .devices import gather, map_curves, own_rows
from .reduced_fit import fit_reduced
from .reduced_model import tabulate
from .rows import BatchResult, Row

MAX_CURVES = 100_000_000
# Samples in one call on one core, chosen so that the working arrays stay in its cache.
_REDUCED_CHUNK, _FULL_CHUNK = 256_000, 16_000


def fit_in_full(each: Any, shared: tuple[Any, FitOptions]) -> Row:
    common, options = shared
    curve, model = eqx.combine(each, common)
    return Row.of(apply_kernel(fit_kernel, curve, model, options))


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
    model, setup = set_up_fit(curve, geometry, pulse, free=free, **options)
    if curve.signal.ndim != 2 or not 0 < len(curve.signal) <= MAX_CURVES:
        raise FlashError(
            f"The signal has shape {curve.signal.shape}; give [curves, samples], with 1 to {MAX_CURVES:,} curves."
        )
    curves, samples = curve.signal.shape
    batched = jax.tree.map(lambda axis: axis == 0, batch_axes(curve, model), is_leaf=lambda axis: axis is None)
    each, common = eqx.partition((curve, model), batched, is_leaf=lambda leaf: leaf is None)
    # Within a transformation nothing is concrete, not even a new constant, so nothing can be routed by value.
    if is_traced((curve, model, setup, jax.numpy.zeros(()) + 0)):
        results = jax.vmap(lambda one: fit_in_full(one, (common, setup)))(each)
        return BatchResult.of(results, unknown_of(model), setup.free)

    each, rows = jax.tree.map(np.asarray, each), own_rows(curves)

    def in_full(rows: np.ndarray) -> Row:
        return map_curves(fit_in_full, each, (common, setup), rows, max(_FULL_CHUNK // max(samples, 250), 1))

    table = tabulate(curve, model, setup)
    if table is None:
        results = in_full(rows)
    else:
        results, stands = map_curves(fit_reduced, each[0].signal, table, rows, _REDUCED_CHUNK // max(samples, 250))
        if not stands.all():
            for column, refitted in zip(results, in_full(rows[~stands]), strict=True):
                column[~stands] = refitted  # type: ignore[index]
    return BatchResult.of(gather(results, curves), unknown_of(model), setup.free)
