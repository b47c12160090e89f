"""A recorded curve, or a batch of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ..errors import FlashError
from ..runtime.arrays import Array, altered, namespace
from ..runtime.module import Module
from .checks import check_plain_number

MAX_SAMPLES = 20_000_000


def _as_array(values: Any, name: str) -> Any:
    """Host arrays stay on the host, uncopied: a batch may be a mapped file larger than memory."""
    if isinstance(values, np.ma.MaskedArray):
        raise FlashError(f"{name} must be a plain array; pass its .data, and the samples to use as mask=.")
    check_plain_number(values, name)
    array = values if isinstance(values, jax.Array | np.ndarray) else np.asarray(values)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iub"):
        raise FlashError(f"{name} must hold real numbers, not {array.dtype}; convert it first.")
    # Cameras write big-endian files, which JAX does not take. A mapped one is converted chunk by chunk.
    return (
        array
        if array.dtype.isnative or (isinstance(array, np.memmap) and array.ndim > 1)
        else array.astype(array.dtype.newbyteorder("="))
    )


class Thermogram(Module):
    """A recorded curve, or a batch of them.

    Args:
        times: Since the start of the pulse (s). Earlier samples are the baseline. In a batch they are shared,
            or there is a row for each curve.
        signal: In any unit, as [samples] or [curves, samples].
        mask: True for each sample to use. The others may be NaN.

    Raises:
        FlashError: If the shapes do not match, an array carries units, or a curve has over 20,000,000
            samples.

    Examples:
        >>> int(sf.Thermogram(times, curve.signal, mask=times > 0.00095).used.sum())
        991
    """

    times: Float[Array, "*batch samples"]
    signal: Float[Array, "*batch samples"]
    mask: Bool[Array, "*batch samples"] | None

    def __init__(self, times: ArrayLike, signal: ArrayLike, mask: ArrayLike | None = None) -> None:
        self.times = _as_array(times, "times")
        self.signal = _as_array(signal, "signal")
        self.mask = None if mask is None else _as_array(mask, "mask")
        shape = self.signal.shape
        if len(shape) not in (1, 2):
            raise FlashError(f"The signal has shape {shape}; give [samples] or [curves, samples].")
        if len(shape) == 2 and self.times.shape == shape[:1] != shape[1:]:
            raise FlashError(
                f"The signal has shape {shape}, with time first; "
                "a batch is [curves, samples], so give signal.T."
            )
        for name, array in (("times", self.times), ("mask", self.mask)):
            if array is not None and array.shape not in (shape, shape[-1:]):
                raise FlashError(f"The signal has shape {shape} but {name} {array.shape}; make them match.")
        if self.mask is not None and self.mask.dtype != bool:
            raise FlashError("The mask must be boolean; give True for each sample to use.")
        if shape[-1] > MAX_SAMPLES:
            raise FlashError(f"A curve may have {MAX_SAMPLES:,} samples, not {shape[-1]:,}; average it down.")

    def replace(self, **changes: Any) -> "Thermogram":
        """The curve with other times, signal or mask. They are not checked."""
        return altered(self, **changes)

    @property
    def used(self) -> Bool[Array, "*batch samples"]:
        """The mask, or True for every sample."""
        return namespace(self).ones(self.times.shape, bool) if self.mask is None else self.mask
