"""Names for the numbers inside a model, such as "biot", "pulse.width" or "geometry.layers[0].thickness"."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ..errors import FlashError
from ..runtime.arrays import altered, namespace

Tree = TypeVar("Tree")


def _name(path: Any) -> str:
    full = jax.tree_util.keystr(path).replace("['", ".").replace("']", "").lstrip(".")
    # A user's effect lies in a list, but its parameters go by their own names, like any other effect's.
    return re.sub(r"^effects\[\d+\]\.", "", full)


@functools.lru_cache(256)
def _names(structure: Any) -> list[str]:
    numbered = jax.tree.unflatten(structure, range(structure.num_leaves))
    return [_name(path) for path, _ in jax.tree.leaves_with_path(numbered)]


def _leaves(tree: Any) -> dict[str, Any]:
    leaves, structure = jax.tree.flatten(tree)
    return {name: leaf for name, leaf in zip(_names(structure), leaves, strict=True) if _is_number(leaf)}


def names_in(tree: Any) -> list[str]:
    return list(_leaves(tree))


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array) and leaf.dtype.kind in "fV"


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
    is_found = len(matches) == 1
    if is_found and index is not None:
        is_found = leaves[matches[0]].ndim == 1 and index < len(leaves[matches[0]])
    if not is_found:
        raise FlashError(f"{name!r} names no single parameter; choose from {', '.join(matches or leaves)}.")
    full = matches[0]
    leaf = leaves[matches[0]]
    if leaf.ndim == 0 or not elements:
        return [full]
    if leaf.ndim > 1:
        raise FlashError(f"{full} has shape {leaf.shape}; store a parameter as a number or a flat array.")
    return [f"{full}[{position}]" for position in (range(leaf.size) if index is None else [index])]


def get(tree: Any, name: str) -> Any:
    return get_all(tree, [name])[0]


def get_all(tree: Any, names: Sequence[str]) -> list[Any]:
    if all(name in getattr(tree, "__dict__", ()) for name in names):
        return [vars(tree)[name] for name in names]
    leaves = _leaves(tree)
    places = (_split(name, leaves) for name in names)
    return [leaves[array] if index is None else leaves[array][..., index] for array, index in places]


def replace(tree: Tree, values: Mapping[str, Any]) -> Tree:
    if values and all(name in getattr(tree, "__dict__", ()) for name in values):
        return altered(tree, **values)
    flat, structure = jax.tree.flatten(tree)
    leaves = dict(zip(_names(structure), flat, strict=True))
    for name, value in values.items():
        array, index = _split(name, leaves)
        if index is not None:
            old = leaves[array]
            value = namespace(old, value).where(np.arange(len(old)) == index, value, old)
        leaves[array] = value
    return jax.tree.unflatten(structure, leaves.values())
