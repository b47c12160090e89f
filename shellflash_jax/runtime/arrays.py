"""One source for two array libraries.

A single concrete curve is fitted in NumPy, where nothing compiles and any length will do. Under `jit`, `vmap`
and `grad`, and in a batch, the same code runs in `jax.numpy`. A function takes `xp = namespace(...)` of its
arguments; what the two libraries spell differently is here.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import NotTraceable

Tree = TypeVar("Tree")
if TYPE_CHECKING:
    # The same source runs on NumPy's arrays and scalars too. With `Any` the checker lets those in, and still
    # holds what is done with them to a JAX array's methods. A union with NumPy's types defeats its overloads.
    Array = jax.Array | Any
else:
    Array = jax.Array
_ON_HOST = frozenset({np.ndarray, np.float64, np.bool_, np.int32, np.int64, float, int, bool, type(None)})
# What is raised when JAX traces code that needs concrete numbers, such as NumPy's or SciPy's.
UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
    NotTraceable,
)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and else NumPy.

    A fit asks a hundred times, so the usual case is quick.
    """
    for tree in trees:
        if type(tree) in _ON_HOST:
            continue
        for leaf in jax.tree.leaves(tree):
            if type(leaf) not in _ON_HOST and isinstance(leaf, jax.Array):
                return jnp
    return np


def is_traced(tree: Any) -> bool:
    return any(
        type(leaf) not in _ON_HOST and isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)
    )


def is_transformed(tree: Any) -> bool:
    """Within jit even a new constant is traced, though the arguments may be concrete."""
    return is_traced(tree) or is_traced(jax.device_put(np.zeros((), bool)))


def on_host(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def read_rows(array: np.ndarray, rows: int | np.ndarray) -> np.ndarray:
    """In the machine's byte order, since JAX takes no other. A run of rows is not copied."""
    if not isinstance(rows, np.ndarray):
        some = array[rows]
    elif len(rows) and rows[-1] - rows[0] == len(rows) - 1 and np.all(np.diff(rows) == 1):
        some = array[rows[0] : rows[-1] + 1]
    else:  # `take` is the quicker, but would first copy a whole array that has gaps
        some = array.take(rows, axis=0) if array.flags.c_contiguous else array[rows]
    return np.asarray(some, array.dtype.newbyteorder("="))


def concrete(tree: Tree) -> Tree:
    """On the host where that can be, since JAX compiles each operation on a new shape."""
    if type(tree) in _ON_HOST or is_traced(tree):
        return tree
    return on_host(tree)


def on_device(tree: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
    for place, array in zip(places, jax.device_put([np.asarray(leaves[at]) for at in places]), strict=True):
        leaves[place] = array
    return jax.tree.unflatten(structure, leaves)


def constant(tree: Tree) -> Tree:
    """`tree` with no derivative. Outside jit and vmap that is concrete again, and goes to the host."""
    if namespace(tree) is np:
        return tree

    def stopped(leaf: Any) -> Any:
        value = jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf
        return np.asarray(value) if eqx.is_array(leaf) and not is_traced(value) else value

    return jax.tree.map(stopped, tree)


def is_only_differentiated(tree: Any) -> bool:
    """Whether `tree` is under grad or jvp, but under no jit or vmap."""
    return is_traced(tree) and not is_transformed(constant(tree))


def unchecked(kind: type[Tree], **fields: Any) -> Tree:
    """An Equinox module with these fields as they are: not converted, not checked, and quickly made."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def altered(module: Tree, **fields: Any) -> Tree:
    return unchecked(type(module), **vars(module) | fields)


def while_loop(unfinished: Callable[[Tree], Any], advance: Callable[[Tree], Tree], state: Tree) -> Tree:
    if namespace(state) is jnp:
        return jax.lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


def select(condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    if namespace(condition) is np:
        return chosen if condition else otherwise
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, otherwise)


def when(is_needed: Any, function: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`function()` if that `is_needed`. Under vmap a `cond` always runs, and this only where needed."""
    return while_loop(
        lambda state: state[0], lambda state: (state[0] & False, function()), (is_needed, otherwise)
    )[1]


def where_needed(is_needed: Any, function: Callable[[Any], Tree], otherwise: Tree, axis: int = 0) -> Tree:
    """`function(places)` for the curves that need it, which lie along the first `axis` or the last.

    NumPy computes only those, and writes them into `otherwise`. JAX computes all, and selects.
    """
    if namespace(is_needed) is jnp:

        def selected(new: Any, old: Any) -> Any:
            flags = is_needed.reshape(*[1] * (new.ndim - 1), -1)
            return jnp.where(jnp.moveaxis(flags, -1, axis), new, old)

        return jax.tree.map(selected, function(slice(None)), otherwise)
    if is_needed.all():
        return function(slice(None))
    places = np.flatnonzero(is_needed)
    if len(places):
        for whole, part in zip(jax.tree.leaves(otherwise), jax.tree.leaves(function(places)), strict=True):
            whole[places if axis == 0 else (..., places)] = part
    return otherwise


def each_of(function: Callable[[Any], Tree], rows: Array) -> Tree:
    """The results for all rows, stacked. A traced program holds `function` only once."""
    if namespace(rows) is jnp:
        return jax.lax.map(function, rows)
    return jax.tree.map(lambda *parts: np.array(parts), *map(function, rows))


def in_batches(function: Callable[[Any], Tree], rows: Any, most: int) -> Tree:
    """Like `jax.vmap(function)(rows)`, but on at most so many rows at a time.

    `jax.lax.map` would trace the function a second time for a remainder.
    """
    count = len(jax.tree.leaves(rows)[0])
    batches = -(-count // most)
    if batches == 1:
        return jax.vmap(function)(rows)
    size = -(-count // batches)
    rows = jax.tree.map(jnp.asarray, rows)

    def of_batch(places: Array) -> Tree:
        return jax.vmap(function)(jax.tree.map(lambda array: array[places], rows))

    places = jnp.minimum(jnp.arange(batches * size), count - 1).reshape(batches, size)
    return jax.tree.map(
        lambda array: array.reshape(-1, *array.shape[2:])[:count], jax.lax.map(of_batch, places)
    )


def in_order(function: Callable[[Any, Any], tuple[Any, Tree]], carried: Any, rows: Array) -> Tree:
    """Like `each_of`, but `function(carried, row)` also returns what is carried to the next row."""
    if namespace(rows) is jnp:
        return jax.lax.scan(function, carried, rows)[1]
    results = []
    for row in rows:
        carried, result = function(carried, row)
        results.append(result)
    return jax.tree.map(lambda *parts: np.array(parts), *results)


def bin_sums(
    values: Float[Array, " samples"], bins: Int[Array, " samples"], count: int
) -> Float[Array, " n"]:
    if namespace(values, bins) is np:
        return np.bincount(bins, values, count)
    return jax.ops.segment_sum(values, bins, count)


def compact(values: Float[Array, "curves samples"], mask: Bool[Array, "curves samples"]) -> Any:
    """In each row, the values at which `mask` holds, followed by zeros."""
    xp = namespace(values, mask)
    is_filled = np.arange(mask.shape[1])[None] < mask.sum(axis=1, keepdims=True)
    if xp is np:
        packed = np.zeros_like(values)
        packed[is_filled] = values[mask]
        return packed
    places = jax.vmap(lambda row: jnp.flatnonzero(row, size=len(row)))(mask)
    return jnp.where(is_filled, jnp.take_along_axis(values, places, axis=1), 0)


def argmax(values: Float[Array, "*rows n"]) -> Int[Array, "*rows"]:
    """Along the last axis. XLA finds two plain extremes far sooner than one with its index."""
    if namespace(values) is np:
        return values.argmax(axis=-1)
    last = values.shape[-1] - 1
    places = jnp.broadcast_to(jnp.arange(last + 1.0), values.shape)
    return jnp.where(values < values.max(axis=-1, keepdims=True), last, places).min(axis=-1).astype(int)


def running_maximum(values: Float[Array, " samples"]) -> Float[Array, " samples"]:
    return np.maximum.accumulate(values) if namespace(values) is np else jax.lax.cummax(values)


def nan_where(is_unknown: Any, values: Any) -> Any:
    return namespace(is_unknown, values).where(is_unknown, np.nan, values)


def mean_and_scatter(values: Any) -> tuple[Any, Any]:
    """Of those that are numbers."""
    xp = namespace(values)
    return xp.nanmean(values), xp.nanstd(values, ddof=1)


def stacked(numbers: Any) -> Any:
    return namespace(*numbers).array(list(numbers), float)


def at_least_zero(values: Any) -> Any:
    return namespace(values).maximum(values, 0)
