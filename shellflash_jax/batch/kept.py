"""The latest tables, so that a stream of batches with one setup builds each only once."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401 (JAX calls its BLAS, which must be loaded before it can be limited)
from threadpoolctl import threadpool_limits

from ..runtime.devices import device_in_use
from ..runtime.precision import epsilon
from ..runtime.user_code import fingerprint

Table = TypeVar("Table")

_MOST_BYTES = 100_000_000
_tables: OrderedDict[Any, tuple[Any, int]] = OrderedDict()


def _content(leaf: Any) -> Any:
    return (leaf.shape, np.asarray(leaf).tobytes()) if hasattr(leaf, "dtype") else leaf


def _curve_of(model: Any, solver: Any) -> Any:
    return solver.signal(model, np.ones(2))


def kept(setup: tuple, build: Callable[[], Table]) -> Table:
    """`setup` is all that the table depends on. It starts with the model and the solver."""
    leaves, structure = jax.tree.flatten(setup)
    key = (
        structure,
        tuple(map(_content, leaves)),
        fingerprint(_curve_of, setup[:2]),
        epsilon(),
        device_in_use(),
    )
    if (found := _tables.pop(key, None)) is None:
        # On such small matrices BLAS's threads gain nothing, and on a busy machine they wait for each other.
        with threadpool_limits(1, user_api="blas"):
            table = build()
        found = table, sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves((table, setup)))
    _tables[key] = found
    while len(_tables) > 1 and sum(size for _, size in _tables.values()) > _MOST_BYTES:
        _tables.popitem(last=False)
    return found[0]
