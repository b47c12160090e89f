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
from .devices import device_in_use
from .precision import exact_products
from .user_code import fingerprint

# An executable holds hundreds of memory maps, and a process may have only so many.
_MOST_KEPT = 48
# These halve the time that a CPU takes to compile, and one curve runs as fast.
_OF_OPTIMISATION: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": False,
}
_QUICK_OPTIONS = dict(_OF_OPTIMISATION)
if jax.__version_info__ < (0, 11):
    _QUICK_OPTIONS["xla_cpu_use_fusion_emitters"] = False
_ARRAYS = (np.ndarray, np.generic, jax.Array)

_executables: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.RLock()
# Each is called just before a compilation.
listeners: list[Callable[[], None]] = []


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this XLA takes the option. One that a later release drops is left out."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _is_unoptimised() -> bool:
    return jax.config.read("jax_disable_most_optimizations")


def _compile(lowered: Any) -> Any:
    options = _QUICK_OPTIONS if device_in_use().platform == "cpu" else {}
    if _is_unoptimised():  # the user's setting compiles sooner still
        options = {name: value for name, value in options.items() if name not in _OF_OPTIMISATION}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile({name: value for name, value in options.items() if _is_known(name, value)})


def _build(function: Callable, structure: Any, leaves: list[Any], is_placed: bool) -> Any:
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, _ARRAYS)]

    def flat(*arrays: Any) -> Any:
        filled = list(leaves)
        for place, array in zip(places, arrays, strict=True):
            filled[place] = array
        return exact_products(function)(*jax.tree.unflatten(structure, filled))

    for listener in listeners:
        listener()
    signatures = [_signature(leaves[place], is_placed) for place in places]
    shapes = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype, sharding in signatures]
    return _compile(jax.jit(flat).lower(*shapes))


def _signature(leaf: Any, is_placed: bool) -> Any:
    if not isinstance(leaf, _ARRAYS):
        return leaf
    sharding = leaf.sharding if is_placed and isinstance(leaf, jax.Array) else None
    return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), sharding


def executable(
    function: Callable, *arguments: Any, devices: list[Any] | None = None
) -> tuple[Callable, list[Any]]:
    """The compiled form of `function`, and the arrays among `arguments`, which are all that it takes.

    It runs on the device in use, or on the `devices` on which JAX's arrays among the arguments lie.
    """
    leaves, structure = jax.tree.flatten(arguments)
    config: Any = jax.config
    is_placed = devices is not None
    devices = devices or [device_in_use()]
    signature = (*[_signature(leaf, is_placed) for leaf in leaves], config.jax_enable_x64, _is_unoptimised())
    key = function, structure, signature, tuple(devices), fingerprint(function, arguments)
    with _lock:
        if key not in _executables:
            entry = cache.entry(function, structure, leaves, signature, devices)
            found = entry and entry.load()
            _executables[key] = found or _build(function, structure, leaves, is_placed)
            # What JAX has loaded from a cache of its own can be stored, but fails when it is next called.
            if entry and not found and not config.jax_compilation_cache_dir:
                with contextlib.suppress(Exception):  # without a place or a format for it, later runs compile
                    entry.store(_executables[key])
            if len(_executables) > _MOST_KEPT:
                _executables.popitem(last=False)
        _executables.move_to_end(key)
        return _executables[key], [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]


def traced(function: Callable) -> Callable:
    """Like `eqx.filter_jit`, but it follows a user's code when the variables that it reads change."""
    exact = exact_products(function)

    def keyed(_: str | None, *arguments: Any) -> Any:
        return exact(*arguments)

    keyed.__name__ = function.__name__  # for profiles and logs
    jitted = eqx.filter_jit(keyed)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted(fingerprint(exact, arguments), *arguments)

    return call


def compiled(function: Callable) -> Callable:
    """The same for a function that returns only arrays, which is quicker to call and can be kept on disk."""
    nested = traced(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_traced(arguments):
            return nested(*arguments)
        run, arrays = executable(function, *arguments)
        return run(*arrays)

    return call
