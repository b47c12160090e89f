"""The latest tables, so that a stream of batches with one setup builds each only once."""

import hashlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ...runtime.precision import epsilon
from ...runtime.user_code import fingerprint

Table = TypeVar("Table")

_MOST_BYTES = 200_000_000
# The latest come last. An OrderedDict would hash each long key again at every pass.
_tables: dict[Any, tuple[Any, int]] = {}
_lock = threading.Lock()


def _content(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return leaf
    return leaf.shape, hashlib.sha256(np.asarray(leaf).tobytes()).digest()


def _curve_of(model: Any, solver: Any) -> Any:
    return solver.signal(model, np.ones(2))


class TableCache:
    """The tables of one setup, which is a model, its solver and all else that they depend on."""

    def __init__(self, model: Any, solver: Any, *others: Any) -> None:
        leaves, structure = jax.tree.flatten((model, solver, others))
        self._key = (
            structure,
            tuple(map(_content, leaves)),
            fingerprint(_curve_of, (model, solver)),
            epsilon(),
        )

    def get(self, name: tuple, build: Callable[[], Table]) -> Table:
        key = self._key, name
        with _lock:
            if key in _tables:
                found = _tables[key] = _tables.pop(key)
                return found[0]
        table = build()
        with _lock:
            _tables[key] = table, sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(table))
            while len(_tables) > 1 and sum(size for _, size in _tables.values()) > _MOST_BYTES:
                del _tables[next(iter(_tables))]
        return table
