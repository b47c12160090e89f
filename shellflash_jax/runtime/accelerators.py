"""Chunks of curves on all local accelerators, or on several CPU devices, which stand in for those.

Each length of a chunk is a program, so there are only two. The chunks of one call may be of different groups,
so that a small group leaves no device idle. Arrays that are on a device stay there.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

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
# A short chunk is so many times shorter than a long one.
_SHORTER = 8
# Long chunks serve if the curves fill two calls, and need no more than this share of filler.
_MOST_FILLER = 0.25
# A chunk may fill this share of a device's free memory, since the allocator needs room to move.
_MEMORY_SHARE = 0.5
# For a device that does not tell its memory (bytes).
_UNKNOWN_MEMORY = 16_000_000_000
# A program works in up to about so many times the memory of its input.
_OVERHEAD = 100


class Group(NamedTuple):
    """Some `rows` of a batch, their `own` arrays with an entry for each, and what is `shared` by them."""

    rows: np.ndarray
    own: Any
    shared: Any


class _Share(NamedTuple):
    """What one device takes in one call: `places` among the rows of the `group` with this number."""

    group: int
    places: np.ndarray


def own_part(each: Any, rows: int | np.ndarray) -> Any:
    """The arrays of one curve or of several, from those on the host."""
    return jax.tree.map(lambda array: read_rows(array, rows), each)


def _curves_that_fit(device: Any, each: Any) -> int:
    """A power of two, so that the length does not follow each change of the free memory."""
    memory = device.memory_stats() or {}
    free = memory.get("bytes_limit", _UNKNOWN_MEMORY) - memory.get("bytes_in_use", 0)
    numbers = sum(array.size // len(array) for array in jax.tree.leaves(each))
    curves = max(int(_MEMORY_SHARE * free / (_OVERHEAD * 8 * numbers)), 1)
    return 1 << curves.bit_length() - 1


def chunk_length(each: Any, counts: list[int], devices: list, per_core: int) -> int:
    """The curves that each device takes in a call, for groups with these `counts` of them."""
    long = per_core if devices[0].platform == "cpu" else per_core * _ACCELERATOR_FACTOR
    chunks = sum(-(-count // long) for count in counts)
    calls = -(-chunks // len(devices))
    in_a_call = long * len(devices)
    is_filled = sum(counts) >= max(2, (1 - _MOST_FILLER) * calls) * in_a_call
    length = long if is_filled else max(long // _SHORTER, 1)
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


def _in_calls(counts: dict[int, int], devices: int, length: int) -> list[list[_Share]]:
    """For the groups with these numbers and counts. What comes last is repeated to fill a chunk or a call."""
    shares = [
        _Share(group, np.minimum(np.arange(start, start + length), count - 1))
        for group, count in counts.items()
        for start in range(0, count, length)
    ]
    shares += shares[-1:] * (-len(shares) % devices)
    return [shares[first : first + devices] for first in range(0, len(shares), devices)]


def rows_to_host(array: jax.Array, rows: np.ndarray, devices: int, length: int) -> np.ndarray:
    """A few rows, by the program that deals the array out."""
    parts = []
    for call in _in_calls({0: len(rows)}, devices, length):
        parts += _parts_on_device(array, np.array([rows[share.places] for share in call]))
    wanted = -(-len(rows) // length)
    return np.concatenate(jax.device_get(parts[:wanted]))[: len(rows)]


def _on_each_device(function: Callable, each: Any, by_type: dict[str, Any], tree: Any, mesh: Mesh) -> Any:
    """Each device loops on its own, so a slow curve holds up no other device."""
    arrays, rest = eqx.partition(tree, eqx.is_array)

    def on_one(each: Any, by_type: dict[str, Any], arrays: Any) -> Any:
        shared = PackedInputs(by_type, eqx.combine(arrays, rest)).unpacked()
        return PackedResults.of(function(each, shared))

    inputs = _SPLIT, _SPLIT, _WHOLE
    outputs = PackedResults(PartitionSpec(None, "curves"), _WHOLE)
    on_all = jax.shard_map(on_one, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    return on_all(each, by_type, arrays)


def _one_after_another(trees: list[Any], mesh: Mesh) -> Any:
    """One tree of NumPy arrays for each device, as one tree that is split over them."""
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *trees)
    return _placed(joined, NamedSharding(mesh, _SPLIT))


def _in_one_program(
    function: Callable, each: Any, groups: dict[int, Group], mesh: Mesh, length: int
) -> dict[int, Any]:
    """What these `groups` share is packed, and differs in its numbers alone."""
    devices = list(mesh.devices)
    tree = _placed(next(iter(groups.values())).shared.tree, NamedSharding(mesh, _WHOLE))
    calls = _in_calls({number: len(group.rows) for number, group in groups.items()}, len(devices), length)
    program = numbers = None
    running: list[PackedResults] = []
    columns = []
    for call in calls:
        rows = np.array([groups[number].rows[places] for number, places in call])
        own = [own_part(groups[number].own, places) for number, places in call]
        curves = jax.tree.map(lambda array, rows=rows: _dealt_out(array, rows, mesh), each)
        chunk = curves, _one_after_another(own, mesh)
        if numbers != [share.group for share in call]:
            numbers = [share.group for share in call]
            by_type = _one_after_another([groups[number].shared.by_type for number in numbers], mesh)
        inputs = jax.tree.leaves((chunk, by_type))
        if program is None:
            arguments = function, chunk, by_type, tree, mesh
            program, all_inputs = executable(_on_each_device, *arguments, devices=devices)
            fixed = all_inputs[len(inputs) :]
        running.append(program(*inputs, *fixed))
        # The next call is prepared while this one runs.
        if len(running) > 1:
            columns.append(jax.device_get(running.pop(0).columns))
    columns.append(jax.device_get(running[0].columns))

    of_all = np.hstack(columns)
    results = {}
    first = 0
    for number, group in groups.items():
        count = len(group.rows)
        results[number] = running[0].unpacked(of_all[:, first : first + count])
        first += count + -count % length
    return results


def run_on_devices(
    function: Callable, each: Any, groups: list[Group], devices: list, length: int
) -> list[Any]:
    """For each group, `function((each[some rows], own[their places]), shared)`, joined on the host."""
    by_form: dict[Any, dict[int, Group]] = defaultdict(dict)
    for number, group in enumerate(groups):
        packed = PackedInputs.of(group.shared)
        by_form[packed.form][number] = group._replace(shared=packed)
    mesh = Mesh(np.array(devices), ("curves",))
    results: dict[int, Any] = {}
    for alike in by_form.values():
        results |= _in_one_program(function, each, alike, mesh, length)
    return [results[number] for number in range(len(groups))]
