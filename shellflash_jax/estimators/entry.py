"""What all estimators share: the checks before, the choice of one curve or many, and the verdict after."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..errors import FlashError
from ..physics.checks import is_traced
from ..physics.geometry import AbstractGeometry
from ..physics.model import FlashModel, check_setup
from ..physics.nonlinearity import Nonlinearity
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from .chunks import HEAVY_CHUNK, map_curves
from .estimate import Estimate
from .noise import Noise, NoiseLike, as_noise
from .status import FIRST_BAD_INPUT, MIN_SAMPLES, Status, first_of

Result = TypeVar("Result", bound=Estimate)
Estimator = Callable[..., Estimate]

# An unknown with less than this share of the lag is lost in the uncertainty of everything else.
_LEAST_SHARE = 0.02


def template_model(geometry: AbstractGeometry, pulse: AbstractPulse, **given: Any) -> FlashModel:
    """The model with the values that were given, and a placeholder for the unknown."""
    check_setup(geometry, pulse)
    if geometry.unknown is None:
        raise FlashError("The wall has no unknown; set one diffusivity or contact_resistance to None.")
    given = {name: value for name, value in given.items() if value is not None}
    return FlashModel(geometry, pulse, **{geometry.unknown: 1.0} | given)


def unknown_of(model: FlashModel) -> str:
    assert model.geometry.unknown is not None
    return model.geometry.unknown


def given_noise(noise: NoiseLike | None, curve: Thermogram) -> Noise | None:
    check_curve(curve)
    return None if noise is None else as_noise(noise, curve.signal.shape[-1])


def split_batch(curve: Thermogram, model: FlashModel) -> tuple[Any, Any]:
    """`(curve, model)` twice: with the arrays that have one entry for each curve, and with the rest."""

    def beyond(ndim: float, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: eqx.is_array(leaf) and leaf.ndim > ndim, tree)

    def varies(node: Any) -> Any:
        if isinstance(node, AbstractPulse):
            return beyond(node.parameter_ndim, node)
        return beyond(np.inf if isinstance(node, Nonlinearity) else 0, node)

    in_model = jax.tree.map(
        varies, model, is_leaf=lambda node: isinstance(node, AbstractPulse | Nonlinearity)
    )
    each, common = eqx.partition((curve, model), (beyond(1, curve), in_model))
    for leaf in jax.tree.leaves(each[1]):
        if leaf.shape != curve.signal.shape[:-1]:
            raise FlashError(
                f"A parameter has shape {leaf.shape} but the signal {curve.signal.shape}; "
                "give one value, or one for each curve."
            )
    return each, common


def _prepared(kernel: Callable, curve: Thermogram, model: FlashModel, options: Any) -> Any:
    split_batch(curve, model)
    times, signal, mask = curve.times.astype(float), curve.signal.astype(float), curve.mask
    if mask is not None:
        signal = jnp.where(mask, signal, 0)
    with jax.default_matmul_precision("highest"):
        if (missing := MIN_SAMPLES - len(times)) <= 0:
            return kernel(Thermogram(times, signal, mask), model, options)
        # Too few to use, but a kernel needs some to trace; its status says the rest.
        padded = (jnp.pad(array, (0, missing)) for array in (times, signal, curve.used))
        return kernel(Thermogram(*padded), model, options)


_single: Callable = eqx.filter_jit(_prepared)


def one_of_batch(each: Any, shared: tuple[Callable[..., Result], Any, Any]) -> Result:
    kernel, common, options = shared
    return dataclasses.replace(_single(kernel, *eqx.combine(each, common), options), noise=None)


def check_curve(curve: Thermogram) -> None:
    if not isinstance(curve, Thermogram):
        raise FlashError(f"The curve must be a Thermogram(times, signal), not a {type(curve).__name__}.")
    if curve.signal.size == 0:
        raise FlashError(Status.TOO_FEW_SAMPLES.reason)


def is_transformed(*trees: Any) -> bool:
    """Within jit even a new constant is traced, though the arguments may be concrete."""
    return is_traced((trees, jnp.zeros(()) + 0))


def curves_in_chunk(curve: Thermogram, chunk: int) -> int:
    return chunk // max(curve.signal.shape[-1], 250)


def run(
    kernel: Callable[..., Result],
    curve: Thermogram,
    model: FlashModel,
    options: Any,
    chunk: int = HEAVY_CHUNK,
) -> Result:
    """Bad input raises for one concrete curve. In a batch or under a transformation it stays a status."""
    check_curve(curve)
    if curve.signal.ndim == 2:
        each, common = split_batch(curve, model)
        shared, curves = (kernel, common, options), len(curve.signal)
        if is_transformed(curve, model, options) or model.nonlinear is not None:
            return eqx.filter_vmap(lambda one: one_of_batch(one, shared))(each)
        return map_curves(
            one_of_batch, each, shared, np.arange(curves), min(curves_in_chunk(curve, chunk), curves)
        )
    result = _single(kernel, curve, model, options)
    if not is_traced(result.status) and int(result.status) >= FIRST_BAD_INPUT:
        raise FlashError(Status(int(result.status)).reason)
    return result


def input_problem(times: np.ndarray, signal: np.ndarray, used: np.ndarray) -> Status:
    """What `input_status` would say of the samples, for code that handles them before any estimator does."""
    if not (np.isfinite(times).all() and np.isfinite(signal[used]).all()):
        return Status.NOT_FINITE
    if np.any(np.diff(times) <= 0):
        return Status.TIMES_NOT_INCREASING
    return Status.TOO_FEW_SAMPLES if np.sum(used & (times > 0)) < MIN_SAMPLES else Status.OK


def input_status(
    curve: Thermogram, model: FlashModel, *, finite: Bool[Array, ""], rises: Bool[Array, ""]
) -> Int[Array, ""]:
    finite_times = jnp.isfinite(curve.times).all()
    return first_of(
        (~model.is_valid(), Status.INVALID_MODEL),
        (~finite_times, Status.NOT_FINITE),
        (jnp.sum(curve.used & (curve.times > 0)) < MIN_SAMPLES, Status.TOO_FEW_SAMPLES),
        (jnp.any(jnp.diff(curve.times) <= 0), Status.TIMES_NOT_INCREASING),
        (~finite, Status.NOT_FINITE),
        (~rises, Status.NO_RISE),
    )


def lag_variable(model: FlashModel, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """1/α or R, in which the lag is linear. Applied twice, it gives the value back."""
    return jnp.asarray(value) ** (-1 if unknown_of(model) == "diffusivity" else 1)


def verdict(
    model: FlashModel, value: Array, uncertainty: Array, *cases: tuple[Any, Any], bad_input: Int[Array, ""]
) -> dict[str, Any]:
    """The fields of an `Estimate`. `cases` are the method's own statuses, the most telling first."""
    known, factor = model.geometry.lag_terms()
    part = factor * lag_variable(model, value)
    physical = jnp.isfinite(value) & (value >= 0)
    status = first_of(
        (bad_input != Status.OK, bad_input),
        (jnp.abs(part) < _LEAST_SHARE * known, Status.INSENSITIVE),
        *cases,
        (~physical, Status.NO_SOLUTION),
        (jnp.isnan(uncertainty), Status.UNDETERMINED),
    )
    usable = physical & (bad_input == Status.OK)
    return {
        "quantity": unknown_of(model),
        "value": jnp.where(usable, value, jnp.nan),
        "uncertainty": jnp.where(usable, uncertainty, jnp.nan),
        "status": status,
    }
