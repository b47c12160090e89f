"""Functions compiled once for each structure of their arguments, and kept in memory and on disk."""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from . import cache
from .arrays import is_traced
from .precision import exact_products

# An executable holds hundreds of memory maps, and a process may have only so many.
_MOST_KEPT = 48
_FULL_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
}
_ARRAYS = (np.ndarray, np.generic, jax.Array)

_executables: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.RLock()
# Each is called just before a compilation.
listeners: list[Callable[[], None]] = []


@functools.cache
def _quick_options() -> dict[str, Any]:
    """These halve the time that a CPU takes to compile, and one curve runs as fast."""
    if jax.default_backend() != "cpu":
        return {}
    older_emitters = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": False} | older_emitters


def _build(function: Callable, structure: Any, leaves: list[Any], quick: bool) -> Any:
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, _ARRAYS)]

    def flat(*arrays: Any) -> Any:
        filled = list(leaves)
        for place, array in zip(places, arrays, strict=True):
            filled[place] = array
        return exact_products(function)(*jax.tree.unflatten(structure, filled))

    for listener in listeners:
        listener()
    shapes = [jax.ShapeDtypeStruct(*_signature(leaves[place])) for place in places]
    return jax.jit(flat).lower(*shapes).compile(_quick_options() if quick else _FULL_OPTIONS)


def _signature(leaf: Any) -> Any:
    return (leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) if isinstance(leaf, _ARRAYS) else leaf


def executable(function: Callable, *arguments: Any, quick: bool = True) -> tuple[Callable, list[Any]]:
    """The compiled form of `function`, and the arrays among `arguments`, which are all that it takes.

    Work on large batches repays a compilation that is not `quick`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    config: Any = jax.config
    signature = (*map(_signature, leaves), config.jax_enable_x64)
    key = function, structure, signature, config.jax_default_device
    with _lock:
        if key not in _executables:
            entry = cache.entry(function, structure, leaves, signature)
            found = entry and entry.load()
            _executables[key] = found or _build(function, structure, leaves, quick)
            if entry and not found:
                with contextlib.suppress(Exception):  # without a place or a format for it, later runs compile
                    entry.store(_executables[key])
            if len(_executables) > _MOST_KEPT:
                _executables.popitem(last=False)
        _executables.move_to_end(key)
        return _executables[key], [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]


def compiled(function: Callable) -> Callable:
    """Like `eqx.filter_jit`, for a function that returns only arrays."""
    nested = eqx.filter_jit(exact_products(function))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_traced(arguments):
            return nested(*arguments)
        run, arrays = executable(function, *arguments)
        return run(*arrays)

    return call
