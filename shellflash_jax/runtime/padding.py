"""Each new array length compiles afresh, so curves are brought to a few lengths."""

from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from .arrays import Array, namespace

# Instruments favour records of a little over 1000 or 1024 samples.
BLOCK = 1280


def padded_length(samples: int) -> int:
    return BLOCK << max(-(-samples // BLOCK) - 1, 0).bit_length()


def pad(array: Any, length: int, mode: str = "constant") -> Any:
    """`array` with its first axis filled up to `length`. None stays None."""
    if array is None or len(array) == length:
        return array
    if type(array) is np.ndarray and array.ndim == 1:  # NumPy's own pad takes ten times as long
        filling = np.full(length - len(array), array[-1] if mode == "edge" else 0, array.dtype)
        return np.concatenate([array, filling])
    return namespace(array).pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1), mode)


def in_rows(
    array: Shaped[Array, " samples"], size: int, mode: str = "constant"
) -> Shaped[Array, "rows size"]:
    """`array` in rows of `size`, the last of them filled up."""
    return pad(array, -(-len(array) // size) * size, mode).reshape(-1, size)


def pad_times(times: Float[Array, " samples"], length: int) -> Float[Array, " length"]:
    """Times that go on increasing, but only just, since a solver may have to integrate up to the last."""
    xp = namespace(times)
    step = (xp.abs(times[-1]) + xp.abs(times[0]) + 1e-12) * 1e-6
    return xp.concatenate([times, times[-1] + step * np.arange(1, length - len(times) + 1)])
