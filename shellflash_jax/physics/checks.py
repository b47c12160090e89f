"""Validity rules that raise on concrete values and become a boolean under JAX transformations."""

import datetime
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ..errors import FlashError
from ..runtime.arrays import Array, is_traced, namespace, on_host
from ..runtime.module import Module

Rules = Iterator[tuple[Any, str]]


def check_plain_number(value: Any, name: str) -> None:
    """Refuses what NumPy would turn into a number of the wrong unit."""
    if isinstance(value, list | tuple) and value:
        check_plain_number(value[0], name)
    if hasattr(value, "units") or hasattr(value, "to_value"):
        raise FlashError(
            f"{name} must be a plain number in SI units; give quantity.to_base_units().magnitude."
        )
    is_clock = getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")
    if is_clock or isinstance(value, datetime.timedelta | datetime.date):
        raise FlashError(
            f"{name} must be in plain seconds; divide the time since the flash by np.timedelta64(1, 's')."
        )
    if isinstance(value, str) or value is None:
        raise FlashError(f"{name} must be a plain number in SI units, not {value!r}.")


def as_float(value: ArrayLike, name: str) -> Float[Array, "..."]:
    """An array in the working precision, so that a new value does not recompile."""
    check_plain_number(value, name)
    if namespace(value) is np:
        return jax.device_put(np.asarray(value, float))  # this compiles nothing, and models are built often
    return jnp.asarray(value, dtype=float)


def optional_float(value: ArrayLike | None, name: str) -> Float[Array, "..."] | None:
    return None if value is None else as_float(value, name)


def require(holds: Any, message: str) -> None:
    if not is_traced(holds) and not np.all(holds):
        raise FlashError(message)


def positive(value: Any, name: str) -> tuple[Any, str]:
    return (value > 0) & (value < np.inf), f"{name} must be a finite number above zero; check its value."


def non_negative(value: Any, name: str) -> tuple[Any, str]:
    return (value >= 0) & (value < np.inf), f"{name} must be finite and not negative; check its value."


def finite(value: Any, name: str) -> tuple[Any, str]:
    return abs(value) < np.inf, f"{name} must be a finite number; check its value."


class Checked(Module):
    """A module whose `rules` hold on construction, or are reported by `is_valid` when it is traced."""

    def rules(self) -> Rules:
        """Pairs of a condition and the message for its breach, in operators that NumPy and JAX share."""
        return iter(())

    def __check_init__(self) -> None:
        self.check()

    def check(self) -> None:
        """Raises `FlashError` at the first rule that concrete values break."""
        if is_traced(self):
            return
        for holds, message in on_host(self).rules():
            if not np.asarray(holds).all():
                raise FlashError(message)

    def is_valid(self) -> Bool[Array, ""]:
        xp = namespace(self)
        valid = xp.asarray(True)
        for holds, _ in self.rules():
            valid = valid & xp.asarray(holds).all()
        return valid
