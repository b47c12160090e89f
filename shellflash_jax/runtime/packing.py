"""Many small arrays as a few, since each copy to or from a device takes its time."""

import dataclasses
import math
from collections import defaultdict
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .user_code import can_be_tried


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Where an array lies among those of its type."""

    dtype: str
    start: int
    shape: tuple[int, ...]


class PackedInputs(NamedTuple):
    """A `tree` whose arrays are joined `by_type`, and have left their slots behind."""

    by_type: dict[str, Any]
    tree: Any

    @classmethod
    def of(cls, tree: Any) -> "PackedInputs":
        parts: dict[str, list[np.ndarray]] = defaultdict(list)
        sizes: dict[str, int] = defaultdict(int)

        def packed(leaf: Any) -> Any:
            if not eqx.is_array(leaf):
                return leaf
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype).char
            slot = _Slot(dtype, sizes[dtype], leaf.shape)
            parts[dtype].append(np.ravel(leaf))
            sizes[dtype] += leaf.size
            return slot

        # A user's pulse or law stays whole, since it is run to see whether its code has changed.
        tree = jax.tree.map(packed, tree, is_leaf=can_be_tried)
        return cls({dtype: np.concatenate(arrays, dtype=dtype) for dtype, arrays in parts.items()}, tree)

    @property
    def form(self) -> tuple:
        """It is the same for two that differ in the packed numbers alone."""
        leaves, structure = jax.tree.flatten(self.tree, is_leaf=can_be_tried)
        return structure, *(id(leaf) if can_be_tried(leaf) else leaf for leaf in leaves)

    def unpacked(self) -> Any:
        def taken(leaf: Any) -> Any:
            if not isinstance(leaf, _Slot):
                return leaf
            stop = leaf.start + math.prod(leaf.shape)
            return self.by_type[leaf.dtype][leaf.start : stop].reshape(leaf.shape)

        return jax.tree.map(taken, self.tree)


class PackedResults(NamedTuple):
    """A chunk's results in one array.

    Attributes:
        columns: All their numbers, with a column for each curve.
        empty: The same results for no curve. A program tells its shapes and types without a read.
    """

    columns: Any
    empty: Any

    @classmethod
    def of(cls, results: Any) -> "PackedResults":
        columns = [leaf.reshape(len(leaf), -1).T.astype(float) for leaf in jax.tree.leaves(results)]
        return cls(jnp.vstack(columns), jax.tree.map(lambda leaf: leaf[:0], results))

    def unpacked(self, columns: np.ndarray) -> Any:
        leaves, structure = jax.tree.flatten(self.empty)
        ends = np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])
        arrays = [
            part.T.reshape(columns.shape[1], *leaf.shape[1:]).astype(leaf.dtype, copy=False)
            for leaf, part in zip(leaves, np.split(columns, ends[:-1]), strict=True)
        ]
        return jax.tree.unflatten(structure, arrays)
