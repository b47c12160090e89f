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
from .devices import devices_in_use

_SPLIT = PartitionSpec("curves")
_WHOLE = PartitionSpec()
# Samples in one call on one core, so that the working arrays stay in its cache: for a few passes over the
# data, and for a model that is evaluated at every sample.
LIGHT_CHUNK, HEAVY_CHUNK = 256_000, 16_000
# An accelerator wants far more work in a call.
_ACCELERATOR_FACTOR = 64
# A chunk may fill this share of a device's free memory, since the allocator needs room to move.
_MEMORY_SHARE = 0.5
# For a device that tells neither its memory (bytes) nor a program's needs (times its input).
_UNKNOWN_MEMORY, _UNKNOWN_OVERHEAD = 4_000_000_000, 400
_MOST_THREADS = 16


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


def in_this_context(function: Callable) -> Callable:
    """`function`, for other threads, which the caller's choices of precision and device do not reach."""
    config: Any = jax.config
    x64 = config.jax_enable_x64
    device = config.jax_default_device

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return call


def curves_that_fit(device: Any, bytes_per_curve: float, wanted: int) -> int:
    """Up to `wanted`, as the device's free memory allows, and at least one."""
    memory = device.memory_stats() or {}
    free = memory.get("bytes_limit", _UNKNOWN_MEMORY) - memory.get("bytes_in_use", 0)
    return int(np.clip(_MEMORY_SHARE * free / max(bytes_per_curve, 1), 1, wanted))


def _bytes_per_curve(function: Callable, each: Any, shared: Any, quick: bool) -> float:
    """By XLA's own estimate, for a chunk of two curves.

    That also counts what they share, and so errs on the safe side.
    """
    two = _chunk(each, np.zeros(2, int), 2)
    usage = executable(run_chunk, function, two, shared, None, quick=quick)[0].memory_analysis()  # type: ignore[attr-defined]
    own = sum(leaf.nbytes for leaf in jax.tree.leaves(two))
    if usage is None:
        return _UNKNOWN_OVERHEAD * own / 2
    return (own + usage.temp_size_in_bytes + usage.output_size_in_bytes) / 2


def _read(array: Any, index: Any) -> np.ndarray:
    """In the machine's byte order. Cameras write big-endian files, which JAX does not take."""
    return np.asarray(array[index], array.dtype.newbyteorder("="))


def own_part(each: Any, row: int) -> Any:
    """One curve's arrays, on the host."""
    return jax.tree.map(lambda array: _read(array, row), each)


def _chunk(each: Any, rows: np.ndarray, size: int) -> Any:
    """These rows, and the last one again up to `size`. Arrays that are on an accelerator stay there."""
    is_a_run = len(rows) == size and bool(np.all(np.diff(rows) == 1))
    index = slice(rows[0], rows[-1] + 1) if is_a_run else np.pad(rows, (0, size - len(rows)), "edge")

    def part(array: Any) -> Any:
        if isinstance(array, jax.Array):
            return array[index]
        return _read(array, index)

    return jax.tree.map(part, each)


def map_curves(
    function: Callable, each: Any, shared: Any, rows: np.ndarray, per_core: int, quick: bool = True
) -> Any:
    """`function(each[row], shared)` for each of `rows`, stacked on the host.

    All chunks have one size, so there is one compilation. Only a chunk of `each` is read at a time.
    """
    devices = devices_in_use()
    is_processor = devices[0].platform == "cpu"
    per_device = max(per_core, 1)
    if is_processor:
        each = on_host(each)
    else:
        wanted = per_device * _ACCELERATOR_FACTOR
        per_device = curves_that_fit(devices[0], _bytes_per_curve(function, each, shared, quick), wanted)
    size = per_device * len(devices)

    arrays, rest = eqx.partition(shared, eqx.is_array)
    if len(devices) == 1:
        shared = eqx.combine(on_device(arrays), rest)
        program, inputs = executable(
            run_chunk, function, _chunk(each, rows[:size], size), shared, None, quick=quick
        )
        fixed = inputs[len(jax.tree.leaves(each)) :]

        def run(chunk: Any) -> Any:
            return program(*jax.tree.leaves(chunk), *fixed)
    else:
        mesh = Mesh(np.array(devices), ("curves",))
        shared = eqx.combine(jax.device_put(on_host(arrays), NamedSharding(mesh, _WHOLE)), rest)

        def run(chunk: Any) -> Any:
            return _on_mesh(function, jax.device_put(chunk, NamedSharding(mesh, _SPLIT)), shared, mesh)

    @in_this_context
    def work(start: int) -> Any:
        own = rows[start : start + size]
        return jax.tree.map(lambda array: np.asarray(array)[: len(own)], run(_chunk(each, own, size)))

    # XLA leaves cores idle on small operations; threads with a chunk each do not.
    threads = min(os.cpu_count() or 1, _MOST_THREADS) if is_processor and len(devices) == 1 else 1
    starts = range(0, len(rows), size)
    if len(starts) == 1 or threads == 1:
        results = list(map(work, starts))
    else:
        with ThreadPoolExecutor(threads) as pool:
            results = list(pool.map(work, starts))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
