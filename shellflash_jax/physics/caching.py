"""NumPy tables that are built once and used inside traced code."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Table = TypeVar("Table")


def cached_table(build: Callable[..., Table]) -> Callable[..., Table]:
    """`functools.cache`, with a separate copy for each precision.

    JAX remembers how it converted an array, and gets it wrong once `jax_enable_x64` has changed.
    """
    cached = functools.cache(lambda _, *arguments: build(*arguments))

    @functools.wraps(build)
    def table(*arguments: Any) -> Table:
        return cached(jax.dtypes.canonicalize_dtype(float), *arguments)

    return table
