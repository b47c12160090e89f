"""A fingerprint of what a user's code computes now.

JAX knows a function by its identity, which says nothing of the notebook variables that it reads. Its jaxpr
and that jaxpr's constants do. So wherever a user's code is among the arguments of a compiled function, it is
traced again at each call, and a digest of the trace joins the key under which the program is kept.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

PACKAGE = __name__.partition(".")[0]
# Their code reads no variable of the user's.
_LIBRARIES = (
    PACKAGE,
    "builtins",
    "collections",
    "jax",
    "jaxlib",
    "equinox",
    "diffrax",
    "optax",
    "optimistix",
    "lineax",
)


def _is_from_a_library(code: Any) -> bool:
    module = (getattr(code, "__module__", None) or "").partition(".")[0]
    # A closure of ours may hold a function of the user's.
    is_our_closure = module == PACKAGE and "<" in getattr(code, "__qualname__", "<")
    return module in _LIBRARIES and not is_our_closure


@functools.lru_cache(1024)
def _holds_a_users_class(structure: Any) -> bool:
    node = structure.node_data()
    if node is None:
        return False
    kind = node[0]
    # A Partial keeps its function in the structure, where no leaf shows it.
    if issubclass(kind, jax.tree_util.Partial) or not _is_from_a_library(kind):
        return True
    return any(map(_holds_a_users_class, structure.children()))


def _holds_user_code(tree: Any) -> bool:
    leaves, structure = jax.tree.flatten(tree)
    if any(callable(leaf) and not _is_from_a_library(leaf) for leaf in leaves):
        return True
    return _holds_a_users_class(structure)


def _parts(jaxpr: Jaxpr) -> Iterator[Any]:
    """All that a jaxpr computes with. Its printed form would round numbers and show addresses."""
    places = {variable: place for place, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(variables: Any) -> list[Any]:
        return [np.asarray(one.val) if isinstance(one, Literal) else places[one] for one in variables]

    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from operands(equation.invars)
        yield from jax.tree.leaves(equation.params)
        for variable in equation.outvars:
            places[variable] = len(places)
            yield str(variable.aval)
    yield from operands(jaxpr.outvars)


def _feed(digest: Any, part: Any) -> None:
    if isinstance(part, ClosedJaxpr | Jaxpr):
        for inner in [*getattr(part, "consts", ()), *_parts(getattr(part, "jaxpr", part))]:  # type: ignore[arg-type]
            _feed(digest, inner)
    elif isinstance(part, jax.core.Tracer):
        # The code reads a value that the user is transforming, which no other call can share.
        digest.update(np.random.default_rng().bytes(16))
    elif eqx.is_array(part) or hasattr(part, "__array__"):
        is_key = jax.dtypes.issubdtype(getattr(part, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(part) if is_key else part).tobytes())
    elif isinstance(part, str | int | float | complex):
        digest.update(f"{part!r},".encode())


def _digest(function: Callable, *arguments: Any) -> str:
    digest = hashlib.sha256()
    # A new function each time, or JAX would hand back its last trace.
    _feed(digest, eqx.filter_make_jaxpr(lambda *same: function(*same))(*arguments)[0])
    return digest.hexdigest()


def can_be_tried(node: Any) -> bool:
    return hasattr(node, "_try_out")


def fingerprint(function: Callable, arguments: Any) -> str | None:
    """None if `function(*arguments)` runs no code of the user's.

    A pulse or a material law has `_try_out`, which calls all of its code and is quick to trace. For any other
    code, the whole function is traced.
    """
    if not _holds_user_code(arguments):
        return None
    nodes = jax.tree.leaves(arguments, is_leaf=can_be_tried)
    rest = jax.tree.map(lambda node: None if can_be_tried(node) else node, arguments, is_leaf=can_be_tried)
    if _holds_user_code(rest):
        return _digest(function, *arguments)
    return _digest(lambda nodes: [node._try_out() for node in nodes], list(filter(can_be_tried, nodes)))
