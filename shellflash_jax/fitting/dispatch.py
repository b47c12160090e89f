"""Where an estimator runs. `run` alone decides that, by this table:

one concrete curve             in NumPy, around the compiled model
the same under a plain grad    a fit still searches in NumPy; any other method is one padded program
the same with Optax            one padded program
one curve under jit or vmap    traced in place
a batch                        one program, over chunks of curves
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..errors import FlashError
from ..physics.model import TWO_LOSSES
from ..physics.nonlinearity import Nonlinearity
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import (
    altered,
    concrete,
    constant,
    is_only_differentiated,
    is_traced,
    is_transformed,
    namespace,
    on_device,
    on_host,
)
from ..runtime.chunks import HEAVY_CHUNK, map_curves
from ..runtime.compiled import traced
from ..runtime.derivatives import without_derivative_unless
from ..runtime.devices import for_one_curve
from ..runtime.padding import padded_length
from ..solvers.base import AbstractSolver
from .engine import converge
from .problem import Problem
from .results import Estimate
from .status import FIRST_BAD_INPUT, FIRST_FAILURE, MIN_SAMPLES, Status

Result = TypeVar("Result", bound=Estimate)
Estimator = Callable[..., Estimate]
Method = Callable[[Any], Result]
# These search without derivatives and attach them afterwards, so a failed curve's are theirs to guard.
_SEARCH_ON_CONSTANTS = (converge,)


def split_batch(problem: Problem) -> tuple[Any, Any]:
    """The problem twice: with the arrays that have one entry for each curve, and with the rest."""

    def beyond(ndim: float, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: eqx.is_array(leaf) and leaf.ndim > ndim, tree)

    def varies(node: Any) -> Any:
        if isinstance(node, AbstractPulse):
            return beyond(node.parameter_ndim, node)
        return beyond(np.inf if isinstance(node, Nonlinearity | AbstractSolver) else 0, node)

    in_model = jax.tree.map(
        varies,
        problem.model,
        is_leaf=lambda node: isinstance(node, AbstractPulse | Nonlinearity | AbstractSolver),
    )
    each, common = eqx.partition(
        problem, altered(beyond(np.inf, problem), curve=beyond(1, problem.curve), model=in_model)
    )
    for leaf in jax.tree.leaves(each.model):
        if leaf.shape != problem.curve.signal.shape[:-1]:
            raise FlashError(
                f"A parameter has shape {leaf.shape} but the signal {problem.curve.signal.shape}; "
                f"give one value, or one for each curve. {TWO_LOSSES}"
            )
    return each, common


def prepared(problem: Any) -> Any:
    """One curve's problem in floats, with zeros at its masked samples."""
    curve = problem.curve
    samples = len(problem.curve.times)
    if any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(problem.model)):
        split_batch(problem)
    signal = curve.signal.astype(float)
    if curve.mask is not None:
        signal = namespace(curve).where(curve.mask, signal, 0)
    problem = altered(problem, curve=altered(curve, times=curve.times.astype(float), signal=signal))
    # Too few samples are of no use, but a method needs some to run; its status says so.
    return problem if samples >= MIN_SAMPLES else problem.padded(MIN_SAMPLES)


def solve(method: Method, problem: Problem) -> Any:
    """One curve's result, in the problem's own array library. Bad input is a status."""
    with np.errstate(all="ignore"):
        return method(prepared(problem))


_solve_traced = traced(solve)


def _solve_transformed(method: Method, problem: Problem) -> Any:
    """Under the user's jit or vmap. Where no derivative is taken, XLA drops the first solve."""
    if method not in _SEARCH_ON_CONSTANTS:
        status = _solve_traced(method, constant(problem)).status
        problem = without_derivative_unless(status < FIRST_FAILURE, problem)
    return _solve_traced(method, problem)


def one_of_batch(each: Any, shared: tuple[Method, Any]) -> Any:
    method, common = shared
    return altered(_solve_traced(method, eqx.combine(each, common)), noise=None)


def curves_in_chunk(curve: Thermogram, chunk: int) -> int:
    return chunk // max(curve.signal.shape[-1], 250)


def checked(result: Result) -> Result:
    if not is_traced(result.status) and int(result.status) >= FIRST_BAD_INPUT:
        raise FlashError(Status(int(result.status)).reason)
    return result


def run_on_host(method: Method, problem: Problem) -> Any:
    """One concrete curve's result as NumPy arrays. Bad input raises."""
    with for_one_curve(problem.curve):
        return checked(solve(method, on_host(problem)))


def run(method: Method, problem: Problem, chunk: int = HEAVY_CHUNK) -> Any:
    """Bad input raises for one concrete curve. In a batch or under jit or vmap it stays a status."""
    if problem.curve.signal.ndim == 2:
        return _run_batch(method, problem, chunk)
    with_optax = getattr(problem, "optimizer", None) is not None
    if not is_transformed(problem):
        if not with_optax:
            return on_device(run_on_host(method, problem))
    elif not is_only_differentiated(problem):
        return _solve_transformed(method, problem)
    # Under a plain grad, or with Optax, one program serves all curves of about this length.
    samples = len(problem.curve.times)
    # What is concrete goes by way of the host, since it may lie on any device.
    padded = jax.tree.map(concrete, problem).padded(padded_length(samples))
    if method in _SEARCH_ON_CONSTANTS and not with_optax:
        return checked(solve(method, padded))._shortened(samples)
    return checked(_solve_traced(method, padded))._shortened(samples)


def _run_batch(method: Method, problem: Problem, chunk: int) -> Any:
    each, common = split_batch(problem)
    shared = method, common
    if is_transformed(problem) or problem.model.nonlinear is not None:
        found = eqx.filter_vmap(lambda one: _solve_transformed(method, eqx.combine(one, common)))(each)
        return found.replace(noise=None)
    curves = len(problem.curve.signal)
    # A small batch is rounded up to a power of two, so that few sizes are compiled.
    per_core = min(curves_in_chunk(problem.curve, chunk), 1 << (curves - 1).bit_length())
    return map_curves(one_of_batch, each, shared, np.arange(curves), per_core)
