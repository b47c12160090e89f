"""A fit's arguments, checked and gathered."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..errors import FlashError
from ..physics.checks import as_float, is_traced, optional_float
from ..physics.geometry import AbstractGeometry
from ..physics.model import FlashModel
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..solvers.base import AbstractSolver
from ..solvers.simulate import default_solver
from .entry import check_curve, given_noise, template_model, unknown_of
from .misfit import ROBUST_LOSSES
from .noise import Noise, NoiseLike
from .parameters import DEFAULT_FREE, resolve_free, switch_on

VALUES = (
    "diffusivity",
    "contact_resistance",
    "amplitude",
    "biot",
    "offset",
    "drift",
    "shift",
    "coupling",
    "penetration",
)


class FitOptions(eqx.Module):
    """`from_data` are the free parameters that have no starting value."""

    free: tuple[str, ...] = eqx.field(static=True)
    from_data: tuple[str, ...] = eqx.field(static=True)
    solver: AbstractSolver
    optimizer: Any
    max_steps: int | None
    window: Float[Array, " 2"] | None
    mask: Bool[Array, " samples"] | None
    weights: Float[Array, " samples"] | None
    regressors: Float[Array, "samples terms"] | None
    priors: dict[str, tuple[Array, Array]]
    loss: str | None = eqx.field(static=True)
    noise: Noise | None

    def restrict(self, curve: Thermogram) -> Thermogram:
        """One curve, with everything that these options leave out added to its mask."""
        masks = [mask for mask in (curve.mask, self.mask) if mask is not None]
        if self.window is not None:
            masks.append((curve.times >= self.window[0]) & (curve.times <= self.window[1]))
        if self.weights is not None:
            masks.append(self.weights > 0)
        if not masks:
            return curve
        mask = jnp.stack(masks).all(axis=0)
        return Thermogram(curve.times, jnp.where(mask, curve.signal, 0), mask)


def _require(holds: Any, message: str) -> None:
    if not is_traced(holds) and not np.all(holds):
        raise FlashError(message)


def _per_sample(values: ArrayLike | None, name: str, samples: int, ndim: int = 1) -> Array | None:
    array = optional_float(values, name)
    if array is not None:
        _require(
            array.ndim == ndim and len(array) == samples,
            f"{name} needs one row for each of {samples} samples.",
        )
        _require(abs(array) < np.inf, f"{name} holds NaN or infinity; replace those entries.")
    return array


def set_up_fit(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    free: Iterable[str] = DEFAULT_FREE,
    priors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    solver: AbstractSolver | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    window: tuple[float, float] | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    regressors: ArrayLike | None = None,
    loss: str | None = None,
    noise: NoiseLike | None = None,
    nonlinear: Any = None,
    **given: ArrayLike | None,
) -> tuple[FlashModel, FitOptions]:
    check_curve(curve)
    if stray := sorted(set(given) - set(VALUES)):
        raise FlashError(f"{stray[0]!r} is no option of a fit; see the arguments of fit.")
    if loss is not None and loss not in ROBUST_LOSSES:
        raise FlashError(f"loss must be None or one of {', '.join(ROBUST_LOSSES)}, not {loss!r}.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise FlashError(
            "optimizer must be from Optax, such as optax.adam(0.01), or None for Levenberg–Marquardt."
        )
    free, priors = free if isinstance(free, str) else tuple(free), dict(priors or {})
    given = given | {
        name: mean for name, (mean, _) in priors.items() if name in VALUES and given.get(name) is None
    }
    model = template_model(geometry, pulse, nonlinear=nonlinear, **switch_on([*free, *priors], given))

    beliefs = {}
    for name, (mean, width) in priors.items():
        _require(as_float(width, name) > 0, f"The prior on {name} needs a standard uncertainty above zero.")
        beliefs[resolve_free(model, [name])[0]] = as_float(mean, name), as_float(width, name)
    names = tuple(dict.fromkeys([*resolve_free(model, free), *beliefs]))
    for name in (unknown_of(model), "amplitude"):
        if name not in names and given.get(name) is None:
            raise FlashError(f"{name} is neither free nor given; add it to free, or pass {name}=.")

    samples = curve.signal.shape[-1]
    weighting, bounds = _per_sample(weights, "weights", samples), optional_float(window, "window")  # type: ignore[arg-type]
    if weighting is not None:
        _require(weighting >= 0, "weights must not be negative; give 1/σ² or 0 for each sample.")
    if bounds is not None:
        _require(bounds.shape == (2,) and bounds[0] < bounds[1], "window must be (start, end) in seconds.")
    chosen = None if mask is None else jnp.asarray(mask)
    if chosen is not None:
        _require(
            chosen.dtype == bool and chosen.shape == (samples,), "mask needs True or False for each sample."
        )
    return model, FitOptions(
        free=names,
        from_data=tuple(name for name in names if given.get(name) is None),
        solver=solver or default_solver(nonlinear is not None),
        optimizer=optimizer,
        max_steps=max_steps,
        window=bounds,
        mask=chosen,
        weights=weighting,
        regressors=_per_sample(regressors, "regressors", samples, ndim=2),
        priors=beliefs,
        loss=loss,
        noise=given_noise(noise, curve),
    )
