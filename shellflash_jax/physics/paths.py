"""Names for the numbers inside a model, such as "biot", "pulse.width" or "geometry.layers[0].thickness"."""

from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax

from ..errors import FlashError

Tree = TypeVar("Tree")


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path).replace("['", ".").replace("']", "").lstrip(".")


def named_scalars(tree: Any) -> dict[str, Any]:
    return {
        _name(path): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
        if isinstance(leaf, float) or (eqx.is_inexact_array(leaf) and leaf.ndim == 0)
    }


def resolve(tree: Any, name: str) -> str:
    """The full name for `name`, which may drop leading parts while it stays unique."""
    known = named_scalars(tree)
    matches = [name] if name in known else [full for full in known if full.endswith(f".{name}")]
    if len(matches) != 1:
        raise FlashError(f"{name!r} names no single parameter; choose from {', '.join(matches or known)}.")
    return matches[0]


def replace(tree: Tree, values: Mapping[str, Any]) -> Tree:
    return jax.tree.map_with_path(lambda path, leaf: values.get(_name(path), leaf), tree)
