"""Chunks of curves on all local accelerators, or on several CPU devices, which stand in for those.

Each length of a chunk is a program, so a batch uses only one. Arrays that are on a device stay there.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .arrays import read_rows
from .compiled import executable
from .packing import PackedInputs, PackedResults

_SPLIT = PartitionSpec("curves")
_WHOLE = PartitionSpec()
# An accelerator wants so many times as much work in a call as a core.
_ACCELERATOR_FACTOR = 16
# A short chunk is so many times shorter than a long one. It serves unless a batch fills two long ones.
_SHORTER = 8
# A chunk may fill this share of a device's free memory, since the allocator needs room to move.
_MEMORY_SHARE = 0.5
# For a device that does not tell its memory (bytes).
_UNKNOWN_MEMORY = 16_000_000_000
# A program works in up to about so many times the memory of its input.
_OVERHEAD = 100


def _curves_that_fit(device: Any, each: Any) -> int:
    """A power of two, so that the length does not follow each change of the free memory."""
    memory = device.memory_stats() or {}
    free = memory.get("bytes_limit", _UNKNOWN_MEMORY) - memory.get("bytes_in_use", 0)
    numbers = sum(array.size // len(array) for array in jax.tree.leaves(each))
    curves = max(int(_MEMORY_SHARE * free / (_OVERHEAD * 8 * numbers)), 1)
    return 1 << curves.bit_length() - 1


def chunk_length(each: Any, devices: list, per_core: int) -> int:
    """The curves that each device takes in a call."""
    long = per_core if devices[0].platform == "cpu" else per_core * _ACCELERATOR_FACTOR
    curves = len(jax.tree.leaves(each)[0])
    length = long if curves >= 2 * long * len(devices) else max(long // _SHORTER, 1)
    return min(length, _curves_that_fit(devices[0], each))


def _placed(tree: Any, sharding: NamedSharding) -> Any:
    def placed(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        # JAX remembers how it converted an array, and gets it wrong once `jax_enable_x64` has changed.
        unseen = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)).view()
        return jax.device_put(unseen, sharding)

    return jax.tree.map(placed, tree)


def _gathered(array: jax.Array, rows: jax.Array, mesh: Mesh | None) -> list[jax.Array]:
    parts = [array[own] for own in rows]
    if mesh is None:
        return parts
    return jax.lax.with_sharding_constraint(parts, NamedSharding(mesh, _WHOLE))


def _parts_on_device(array: jax.Array, rows: np.ndarray) -> list[jax.Array]:
    """`array[own]` for each row of `rows`, on a device that holds the array."""
    mesh = None
    devices = list(array.devices())
    if isinstance(array.sharding, NamedSharding):
        # On a user's mesh with explicit axes, JAX would refuse to choose how the rows travel.
        mesh = Mesh(array.sharding.mesh.devices, array.sharding.mesh.axis_names)
        array = jax.device_put(array, NamedSharding(mesh, array.sharding.spec))
        devices = list(mesh.devices.flat)
    program, inputs = executable(_gathered, array, rows.astype(np.int32), mesh, devices=devices)
    return [part.addressable_data(0) for part in program(*inputs)]


def _dealt_out(array: Any, rows: np.ndarray, mesh: Mesh) -> jax.Array:
    """`rows` are [devices, length]."""
    sharding = NamedSharding(mesh, _SPLIT)
    if not isinstance(array, jax.Array):
        return _placed(read_rows(array, rows.ravel()), sharding)
    parts = _parts_on_device(array, rows)
    placed = [
        part if part.device == device else jax.device_put(part, device)
        for part, device in zip(parts, mesh.devices, strict=True)
    ]
    return jax.make_array_from_single_device_arrays((rows.size, *array.shape[1:]), sharding, placed)


def _filled(count: int, devices: int, length: int) -> np.ndarray:
    """Places as [calls, devices, length]. The last is repeated to fill the last call."""
    calls = -(-count // (devices * length))
    return np.minimum(np.arange(calls * devices * length), count - 1).reshape(calls, devices, length)


def rows_to_host(array: jax.Array, rows: np.ndarray, devices: int, length: int) -> np.ndarray:
    """A few rows, by the program that deals the array out."""
    wanted = -(-len(rows) // length)
    calls = rows[_filled(len(rows), devices, length)]
    parts = [part for call in calls for part in _parts_on_device(array, call)]
    return np.concatenate(jax.device_get(parts[:wanted]))[: len(rows)]


def _on_each_device(function: Callable, each: Any, shared: PackedInputs, mesh: Mesh) -> Any:
    """Each device loops on its own, so a slow curve holds up no other device."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_one(each: Any, arrays: Any) -> Any:
        return PackedResults.of(function(each, eqx.combine(arrays, rest).unpacked()))

    outputs = PackedResults(PartitionSpec(None, "curves"), _WHOLE)
    on_all = jax.shard_map(on_one, mesh=mesh, in_specs=(_SPLIT, _WHOLE), out_specs=outputs, check_vma=False)
    return on_all(each, arrays)


def run_on_devices(
    function: Callable, each: Any, rows: np.ndarray, own: Any, shared: Any, devices: list, length: int
) -> Any:
    """`function((each[some rows], own[their places]), shared)` for all `rows`, joined on the host.

    The next chunk is prepared while this one runs.
    """
    mesh = Mesh(np.array(devices), ("curves",))
    shared = _placed(PackedInputs.of(shared), NamedSharding(mesh, _WHOLE))
    program = None
    running: list[PackedResults] = []
    columns = []
    for places in _filled(len(rows), len(devices), length):
        chunk = (
            jax.tree.map(lambda array, at=rows[places]: _dealt_out(array, at, mesh), each),
            jax.tree.map(lambda array, at=places: _dealt_out(array, at, mesh), own),
        )
        inputs = jax.tree.leaves(chunk)
        if program is None:
            program, all_inputs = executable(_on_each_device, function, chunk, shared, mesh, devices=devices)
            fixed = all_inputs[len(inputs) :]
        running.append(program(*inputs, *fixed))
        if len(running) > 1:
            columns.append(jax.device_get(running.pop(0).columns))
    columns.append(jax.device_get(running[0].columns))
    return running[0].unpacked(np.hstack(columns)[:, : len(rows)])
