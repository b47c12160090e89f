"""A batch shared among the hosts of `jax.distributed`."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


def own_rows(curves: int) -> np.ndarray:
    """This host's part. All parts have one length; the last ones repeat the final curve if they must."""
    part = -(-curves // jax.process_count())
    return np.minimum(np.arange(part) + part * jax.process_index(), curves - 1)


def gather(results: Any, curves: int) -> Any:
    if jax.process_count() == 1:
        return results
    return jax.tree.map(lambda array: array[:curves], multihost_utils.process_allgather(results, tiled=True))
