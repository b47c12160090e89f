"""Which device does the work."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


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


def _is_on_an_accelerator(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
        return False
    return any(device.platform != "cpu" for device in leaf.devices())


@contextlib.contextmanager
def for_one_curve(data: Any) -> Iterator[None]:
    """Work on one curve runs on the CPU, unless its `data` are on an accelerator or the user chose a device.

    A fit makes many small calls, and on an accelerator each would wait for a transfer.
    """
    is_chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    if (
        is_chosen
        or device_in_use().platform == "cpu"
        or any(map(_is_on_an_accelerator, jax.tree.leaves(data)))
    ):
        yield
        return
    with jax.default_device("cpu"):
        yield
