"""Keeps batches away from LAPACK."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax.custom_batching import sequential_vmap

from ..runtime.devices import device_in_use


def in_turn(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)`, which on a CPU `vmap` runs for one member after another. Forward mode only.

    A batched LAPACK call holds one of XLA's threads while it waits for the others, so as many calls at once
    as there are cores wait for ever.
    """
    if device_in_use().platform != "cpu":
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return sequential_vmap(lambda arrays: function(*eqx.combine(arrays, rest)))(arrays)
