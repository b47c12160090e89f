"""Work on many curves, dealt out in chunks to the cores of a CPU or to all local accelerators."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .accelerators import Group, chunk_length, own_part, rows_to_host, run_on_devices
from .arrays import on_device, on_host, read_rows
from .compiled import executable
from .devices import devices_in_use, uses_accelerators
from .threads import as_they_come, cores, in_threads

# The number of a group, some places among its rows, and their results.
Part = tuple[int, slice, Any]

# Samples in one call on one core, so that the working arrays stay in its cache: for a few passes over the
# data, and for a model that is evaluated at every sample.
LIGHT_CHUNK, HEAVY_CHUNK = 256_000, 16_000
# An estimator runs so often in NumPy in the time that it takes to compile as a whole, and to run as often.
_CALLS_FOR_A_COMPILATION = 2000
# In bytes, just below glibc's limit.
_LARGEST_REUSED = 33_000_000
# NumPy copies rows that are shorter than its buffer, which doubles the time of an operation that broadcasts.
_SHORT_BUFFER = 256


def compiling_pays(calls: int) -> bool:
    """Whether so many calls of an estimator are done sooner by one program than one by one."""
    return calls > _CALLS_FOR_A_COMPILATION


class Chunk(NamedTuple):
    """Some curves' arrays. On a CPU they are the `rows` of a whole batch's, and are read only when needed."""

    arrays: Any
    rows: np.ndarray | None

    def part(self, places: Any) -> "Chunk":
        """A program takes all its curves at once, so there `places` are all of them."""
        return self if self.rows is None else Chunk(self.arrays, self.rows[places])

    def read(self) -> Any:
        return self.arrays if self.rows is None else own_part(self.arrays, self.rows)


def joined(results: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def few_on_host(each: Any, rows: np.ndarray, per_core: int) -> Any:
    """These rows of arrays that may lie anywhere."""
    if not uses_accelerators():
        return own_part(on_host(each), rows)
    devices = devices_in_use()
    length = chunk_length(each, [len(rows)], devices, per_core)

    def fetched(array: Any) -> np.ndarray:
        if isinstance(array, jax.Array):
            return rows_to_host(array, rows, len(devices), length)
        return read_rows(array, rows)

    return jax.tree.map(fetched, each)


def _within_memory(function: Callable, each: Any, groups: list[Group], per_core: int) -> list[Any]:
    """A program that needs more memory than was thought gets smaller chunks."""
    devices = devices_in_use()
    length = chunk_length(each, [len(group.rows) for group in groups], devices, per_core)
    while True:
        try:
            return run_on_devices(function, each, groups, devices, length)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or length == 1:
                raise
            length = max(length // 4, 1)


def _keep_freed_memory() -> None:
    """Otherwise each of NumPy's working arrays is fetched from the system anew, which triples the time.

    Once glibc has freed one large block, it keeps smaller ones for reuse. The block is never touched.
    """
    np.empty(_LARGEST_REUSED, np.uint8)


def _in_numpy(function: Callable, each: Any, groups: list[Group], per_core: int) -> Iterator[Part]:
    _keep_freed_memory()
    total = sum(len(group.rows) for group in groups)
    rounds = -(-total // (per_core * cores()))
    # All cores get equal shares, unless those are too small to be worth a thread.
    size = max(-(-total // (rounds * cores())), per_core // 8, 1)
    jobs = []
    for number, group in enumerate(groups):
        chunks = -(-len(group.rows) // size)
        edges = np.linspace(0, len(group.rows), chunks + 1).astype(int).tolist()
        jobs += [(number, slice(*ends)) for ends in itertools.pairwise(edges)]

    def run(job: tuple[int, slice]) -> Part:
        number, places = job
        rows, own, shared = groups[number]
        chunk = Chunk(each, rows[places])
        with np.errstate():  # which also restores the buffer's size
            np.setbufsize(_SHORT_BUFFER)
            return number, places, function(chunk, jax.tree.map(lambda array: array[places], own), shared)

    return as_they_come(run, jobs)


def _as_a_chunk(arrays: tuple[Any, Any], shared: tuple[Callable, Any]) -> Any:
    each, own = arrays
    function, common = shared
    return function(Chunk(each, None), own, common)


def map_groups(function: Callable, each: Any, groups: list[Group], per_core: int) -> Iterator[Part]:
    """`function(chunk, own, shared)` over each group's rows of `each`, in order and on the host.

    On a CPU the function runs in NumPy, and on accelerators it is compiled.
    """
    per_core = max(per_core, 1)
    if not uses_accelerators():
        yield from _in_numpy(function, on_host(each), groups, per_core)
        return
    wrapped = [group._replace(shared=(function, group.shared)) for group in groups]
    for number, results in enumerate(_within_memory(_as_a_chunk, each, wrapped, per_core)):
        yield number, slice(None), results


def for_each_curve(arrays: tuple[Any, None], shared: tuple[Callable, Any]) -> Any:
    function, common = shared
    return jax.vmap(lambda one: function(one, common))(arrays[0])


def map_curves(function: Callable, each: Any, shared: Any, rows: np.ndarray, per_core: int) -> Any:
    """`function(each[row], shared)` for all of `rows`, compiled, and joined on the host."""
    per_core = max(per_core, 1)
    shared = function, on_host(shared)
    if uses_accelerators():
        return _within_memory(for_each_curve, each, [Group(rows, None, shared)], per_core)[0]
    # All chunks have one size, so there is one compilation. XLA leaves cores idle on small operations.
    each = on_host(each)
    filled = np.pad(rows, (0, -len(rows) % per_core), "edge").reshape(-1, per_core)
    program, inputs = executable(for_each_curve, (own_part(each, filled[0]), None), on_device(shared))
    fixed = inputs[len(jax.tree.leaves(each)) :]
    results = in_threads(lambda own: on_host(program(*jax.tree.leaves(own_part(each, own)), *fixed)), filled)
    return jax.tree.map(lambda array: array[: len(rows)], joined(results))
