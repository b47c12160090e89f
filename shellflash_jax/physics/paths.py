"""Names for the numbers inside a model, such as "biot", "pulse.width" or "geometry.layers[0].thickness"."""

from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..errors import FlashError

Tree = TypeVar("Tree")


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path).replace("['", ".").replace("']", "").lstrip(".")


def _leaves(tree: Any) -> dict[str, Any]:
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree) if eqx.is_inexact_array(leaf)}


def _split(name: str, leaves: Mapping[str, Any]) -> tuple[str, int | None]:
    """The name of an array, and the index if `name` is one of its elements."""
    array, _, index = name.removesuffix("]").rpartition("[")
    is_element = name.endswith("]") and index.isdigit() and not any(_fits(full, name) for full in leaves)
    return (array, int(index)) if is_element else (name, None)


def _fits(full: str, name: str) -> bool:
    return f".{full}".endswith(f".{name}")


def resolve(tree: Any, name: str, *, elements: bool = True) -> list[str]:
    """The full name of each number that `name` stands for. It may drop leading parts, if unique."""
    leaves = _leaves(tree)
    array, index = _split(name, leaves)
    matches = [array] if array in leaves else [full for full in leaves if _fits(full, array)]
    if len(matches) != 1 or (
        index is not None and index >= leaves[matches[0]].size * (leaves[matches[0]].ndim == 1)
    ):
        raise FlashError(f"{name!r} names no single parameter; choose from {', '.join(matches or leaves)}.")
    full, leaf = matches[0], leaves[matches[0]]
    if leaf.ndim == 0 or not elements:
        return [full]
    if leaf.ndim > 1:
        raise FlashError(f"{full} has shape {leaf.shape}; store a parameter as a number or a flat array.")
    return [f"{full}[{position}]" for position in (range(leaf.size) if index is None else [index])]


def get(tree: Any, name: str) -> Any:
    leaves = _leaves(tree)
    array, index = _split(name, leaves)
    return leaves[array] if index is None else leaves[array][..., index]


def replace(tree: Tree, values: Mapping[str, Any]) -> Tree:
    leaves, changed = _leaves(tree), {}
    for name, value in values.items():
        array, index = _split(name, leaves)
        if index is not None:
            value = jnp.asarray(leaves[array]).at[index].set(value)
        changed[array] = leaves[array] = value
    return jax.tree.map_with_path(lambda path, leaf: changed.get(_name(path), leaf), tree)
