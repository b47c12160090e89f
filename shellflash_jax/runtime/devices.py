"""Which device does the work."""

import contextlib
from typing import Any

import jax

from .arrays import is_traced

# So many CPU devices stand in for accelerators.
_STAND_INS = 2


def device_in_use() -> Any:
    """Where JAX puts new arrays. `jax.default_backend()` would ignore `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def devices_in_use() -> list[Any]:
    """The devices that share a batch: the one that the user chose, or all local ones of that kind."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def uses_accelerators() -> bool:
    """Whether a batch takes their route."""
    devices = devices_in_use()
    return devices[0].platform != "cpu" or len(devices) >= _STAND_INS


def _accelerators_of(tree: Any) -> list[Any]:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array) and not is_traced(leaf)]
    return [device for array in arrays for device in array.devices() if device.platform != "cpu"]


def _has_a_cpu() -> bool:
    """JAX_PLATFORMS may leave it out."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def for_one_curve(data: Any = None) -> contextlib.AbstractContextManager:
    """Work on one curve runs on the CPU, unless its `data` are on an accelerator or the user chose a device.

    A fit makes many small calls, and on an accelerator each would wait for a transfer.
    """
    is_chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    if is_chosen or device_in_use().platform == "cpu":
        return contextlib.nullcontext()
    if accelerators := _accelerators_of(data):
        return jax.default_device(accelerators[0])
    return jax.default_device("cpu") if _has_a_cpu() else contextlib.nullcontext()
