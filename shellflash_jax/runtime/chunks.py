"""A function of one curve, run over chunks of curves on every local device."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .arrays import on_device, on_host
from .compiled import executable, traced

_SPLIT, _WHOLE = PartitionSpec("curves"), PartitionSpec()
# Samples in one call on one core, so that the working arrays stay in its cache: for a few passes over the
# data, and for a model that is evaluated at every sample.
LIGHT_CHUNK, HEAVY_CHUNK = 256_000, 16_000
# An accelerator wants far more work in a call.
_ACCELERATOR_FACTOR = 64


def run_chunk(function: Callable, each: Any, shared: Any, mesh: Mesh | None) -> Any:
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_one(each: Any, arrays: Any) -> Any:
        return jax.vmap(lambda one: function(one, eqx.combine(arrays, rest)))(each)

    if mesh is None:
        return on_one(each, arrays)
    # Each device loops on its own, so a slow curve holds up no other device.
    return jax.shard_map(on_one, mesh=mesh, in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False)(
        each, arrays
    )


_on_mesh = traced(run_chunk)


def map_curves(
    function: Callable, each: Any, shared: Any, rows: np.ndarray, per_core: int, quick: bool = True
) -> Any:
    """`function(each[row], shared)` for each of `rows`, stacked on the host.

    All chunks have one size, so there is one compilation. Only a chunk of `each` is read at a time.
    """
    chosen_device = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = [chosen_device] if isinstance(chosen_device, jax.Device) else jax.local_devices()
    on_processor = devices[0].platform == "cpu"
    size = max(per_core, 1) * len(devices) * (1 if on_processor else _ACCELERATOR_FACTOR)
    mesh = Mesh(np.array(devices), ("curves",)) if len(devices) > 1 else None
    each = jax.tree.map(np.asarray, each)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    shared = eqx.combine(
        on_device(arrays) if mesh is None else jax.device_put(on_host(arrays), NamedSharding(mesh, _WHOLE)),
        rest,
    )
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def chunk_at(start: int) -> tuple[Any, int]:
        chosen = rows[start : start + size]
        consecutive = len(chosen) == size and bool(np.all(np.diff(chosen) == 1))
        index = (
            slice(chosen[0], chosen[-1] + 1)
            if consecutive
            else np.pad(chosen, (0, size - len(chosen)), "edge")
        )
        return jax.tree.map(lambda array: _native(array[index]), each), len(chosen)

    if mesh is None:
        run, arrays = executable(run_chunk, function, chunk_at(0)[0], shared, None, quick=quick)
        fixed = arrays[len(jax.tree.leaves(each)) :]

    def work(start: int) -> Any:
        chunk, count = chunk_at(start)
        with jax.enable_x64(x64), jax.default_device(chosen_device):  # contexts do not reach other threads
            if mesh is None:
                results = run(*jax.tree.leaves(chunk), *fixed)
            else:
                results = _on_mesh(function, jax.device_put(chunk, NamedSharding(mesh, _SPLIT)), shared, mesh)
            return jax.tree.map(lambda array: np.asarray(array)[:count], results)

    starts = range(0, len(rows), size)
    # XLA leaves cores idle on small operations; threads with a chunk each do not. The first chunk compiles.
    results = [work(starts[0])]
    if starts[1:]:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 16) if on_processor and mesh is None else 1) as pool:
            results += pool.map(work, starts[1:])
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _native(array: np.ndarray) -> np.ndarray:
    """Cameras write big-endian files, which JAX does not take."""
    return np.asarray(array, array.dtype.newbyteorder("="))
