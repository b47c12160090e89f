"""A function of one curve, run over chunks of curves on every local device, and gathered across hosts."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

_AXIS = "curves"
# An accelerator wants far more work in a call than a processor's cache can hold.
_ACCELERATOR_FACTOR = 64


def chunked(function: Callable, structure: Any, mesh: Mesh | None) -> Callable:
    """`function(each, shared)` over the leading axis of `each`, with the arrays of `shared` as a list."""

    def on_device(each: Any, arrays: list) -> Any:
        shared = eqx.combine(jax.tree.unflatten(structure[0], arrays), structure[1])
        with jax.default_matmul_precision("highest"):
            return jax.vmap(lambda one: function(one, shared))(each)

    if mesh is None:
        return on_device
    split = PartitionSpec(_AXIS)
    return jax.shard_map(on_device, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)


@eqx.filter_jit
def run_chunk(function: Callable, each: Any, shared: Any, mesh: Mesh | None) -> Any:
    arrays, rest = eqx.partition(shared, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    return chunked(function, (structure, rest), mesh)(each, leaves)


def map_curves(function: Callable, each: Any, shared: Any, rows: np.ndarray, per_core: int) -> Any:
    """`function(each[row], shared)` for the increasing `rows`, stacked on the host.

    All chunks have one size, so there is one compilation. Only a chunk of `each` is read at a time.
    """
    devices = jax.local_devices()
    on_processor = devices[0].platform == "cpu"
    size = per_core * len(devices) * (1 if on_processor else _ACCELERATOR_FACTOR)
    mesh = Mesh(np.array(devices), (_AXIS,)) if len(devices) > 1 else None
    if mesh is not None:
        arrays, rest = eqx.partition(shared, eqx.is_array)
        shared = eqx.combine(jax.device_put(arrays, jax.NamedSharding(mesh, PartitionSpec())), rest)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def work(start: int) -> Any:
        chosen = rows[start : start + size]
        whole = len(chosen) == size and chosen[-1] - chosen[0] == size - 1
        index = slice(chosen[0], chosen[-1] + 1) if whole else np.pad(chosen, (0, size - len(chosen)), "edge")
        with jax.enable_x64(x64):  # a context of the caller's does not reach other threads
            chunk = jax.tree.map(lambda array: _native(array[index]), each)
            if mesh is not None:
                chunk = jax.device_put(chunk, jax.NamedSharding(mesh, PartitionSpec(_AXIS)))
            return jax.tree.map(lambda array: np.asarray(array)[: len(chosen)], run_chunk(function, chunk, shared, mesh))

    starts = range(0, len(rows), size)
    # XLA leaves cores idle on small operations; threads with a chunk each do not. The first chunk compiles.
    results = [work(starts[0])]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 16) if on_processor and mesh is None else 1) as pool:
        results += pool.map(work, starts[1:])
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _native(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, array.dtype.newbyteorder("="))


def own_rows(curves: int) -> np.ndarray:
    """This host's part. All parts have one length; the last ones repeat the final curve if they must."""
    part = -(-curves // jax.process_count())
    return np.minimum(np.arange(part) + part * jax.process_index(), curves - 1)


def gather(results: Any, curves: int) -> Any:
    if jax.process_count() == 1:
        return results
    return jax.tree.map(lambda array: array[:curves], multihost_utils.process_allgather(results, tiled=True))
