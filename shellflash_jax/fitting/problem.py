"""What an estimator is asked, checked and gathered in one tree of arrays."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..errors import FlashError
from ..noise.model import Noise, NoiseLike, as_noise
from ..physics import paths
from ..physics.checks import as_float, optional_float, require
from ..physics.detector import Detector
from ..physics.disc import Disc
from ..physics.geometry import AbstractGeometry
from ..physics.model import NO_PLANE, NO_SLOW_TIME, FlashModel, check_setup
from ..physics.nonlinearity import Nonlinearity
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import AnyArray, altered, concrete, namespace, unchecked
from ..runtime.padding import pad, pad_times
from ..solvers.base import AbstractSolver
from ..solvers.simulate import default_solver
from .robust_losses import ROBUST_LOSSES
from .status import Status

DEFAULT_FREE = ("diffusivity", "amplitude", "biot", "offset")
DETECTOR = tuple(Detector.__annotations__)
VALUES = (
    "diffusivity",
    "contact_resistance",
    "amplitude",
    "biot",
    "offset",
    "drift",
    "coupling",
    "penetration",
)
VALUES += DETECTOR  # type: ignore[assignment]
# What switches on a parameter that is None by default, until it gets its starting value.
_PLACEHOLDERS = dict.fromkeys(("coupling", "penetration", "response_time", "slow_share", "curvature"), 0.0)
_PLACEHOLDERS |= {"slow_time": 1.0, "anisotropy": 1.0, "highpass_time": np.inf}
_BLANK: dict[str, Any] = dict.fromkeys(field.name for field in dataclasses.fields(FlashModel))
_BLANK |= dict.fromkeys(("biot", "offset", "drift", "shift"), np.zeros(())) | {"amplitude": np.ones(())}


def unknown_of(model: FlashModel) -> str:
    if model.geometry.unknown is None:
        raise FlashError("The wall has no unknown; set one diffusivity or contact_resistance to None.")
    return model.geometry.unknown


def check_curve(curve: Thermogram) -> None:
    if not isinstance(curve, Thermogram):
        raise FlashError(f"The curve must be a Thermogram(times, signal), not a {type(curve).__name__}.")
    if curve.signal.size == 0:
        raise FlashError(Status.TOO_FEW_SAMPLES.reason)


def check_names(values: Iterable[str], known: Iterable[str]) -> None:
    if stray := sorted(set(values) - set(known)):
        raise FlashError(f"{stray[0]!r} is no option of this estimator; it takes {', '.join(known)}.")


def resolve_free(model: FlashModel, free: Iterable[str]) -> tuple[str, ...]:
    """Full names. "diffusivity" stands for the sample's unknown, whichever that is."""
    if isinstance(free, str):
        raise FlashError(f"free must be a list of names; write free=({free!r},).")
    names: list[str] = []
    for name in (unknown_of(model) if name == "diffusivity" else name for name in free):
        names += [name] if name in VALUES and getattr(model, name) is not None else paths.resolve(model, name)
    if not names or len(set(names)) < len(names):
        raise FlashError(f"free must name at least one parameter, and each once; it is {tuple(names)}.")
    return tuple(names)


def switched_on(model: FlashModel, names: Iterable[str]) -> FlashModel:
    """`model` with a neutral value for each optional effect that is named but has none."""
    absent = [name for name in names if name in _PLACEHOLDERS and getattr(model, name) is None]
    if "anisotropy" in absent and not isinstance(model.geometry, Disc):
        raise FlashError(NO_PLANE)
    if "slow_share" in absent and model.slow_time is None and "slow_time" not in absent:
        raise FlashError(NO_SLOW_TIME)
    return altered(model, **{name: np.asarray(_PLACEHOLDERS[name]) for name in absent})


class Problem(eqx.Module):
    """A `curve`, and the `model` with the values that were `given` and a placeholder for its unknown."""

    curve: Thermogram
    model: FlashModel
    given: tuple[str, ...] = eqx.field(static=True)
    noise: Noise | None

    @staticmethod
    def posed(
        curve: Thermogram,
        geometry: AbstractGeometry,
        pulse: AbstractPulse,
        noise: NoiseLike | None,
        **values: Any,
    ) -> "Problem":
        check_curve(curve)
        check_setup(geometry, pulse)
        if geometry.unknown is None:
            raise FlashError("The wall has no unknown; set one diffusivity or contact_resistance to None.")
        values = {name: value for name, value in values.items() if value is not None}
        if values:
            start: dict[str, Any] = {geometry.unknown: 1.0}
            model = FlashModel(geometry, pulse, **start | values)
        else:  # there is nothing to check, and checks would be a tenth of a fit's time
            model = unchecked(
                FlashModel, **_BLANK | {"geometry": geometry, "pulse": pulse, geometry.unknown: np.ones(())}
            )
        noise = None if noise is None else as_noise(noise, curve.signal.shape[-1])
        return unchecked(Problem, curve=curve, model=model, given=tuple(sorted(values)), noise=noise)

    @property
    def unknown(self) -> str:
        return unknown_of(self.model)

    def padded(self, length: int) -> Self:
        """One curve's problem, with masked samples added at the end."""
        times, signal, used = (
            pad_times(self.curve.times.astype(float), length),
            self.curve.signal,
            self.curve.used,
        )
        curve = altered(self.curve, times=times, signal=pad(signal, length), mask=pad(used, length))
        return altered(self, curve=curve, noise=self.noise and self.noise._padded(length))


class Priors(NamedTuple):
    """For each free parameter, in SI. A precision is 1 over the standard uncertainty, or 0
    without a prior.
    """

    means: Float[AnyArray, " free"]
    precisions: Float[AnyArray, " free"]


def _per_sample(values: ArrayLike | None, name: str, samples: int, ndim: int = 1) -> Array | None:
    array = optional_float(values, name)
    if array is not None:
        require(
            array.ndim == ndim and len(array) == samples,
            f"{name} needs one row for each of {samples} samples.",
        )
        require(abs(concrete(array)) < np.inf, f"{name} holds NaN or infinity; replace those entries.")
    return array


class FitProblem(Problem):
    """A least-squares problem. The fields are the arguments of `fit`, with full names in `free`."""

    free: tuple[str, ...] = eqx.field(static=True)
    priors: Priors | None
    solver: AbstractSolver
    optimizer: Any
    max_steps: int | None
    window: Float[Array, " 2"] | None
    mask: Bool[Array, " samples"] | None
    weights: Float[Array, " samples"] | None
    regressors: Float[Array, "samples terms"] | None
    loss: str | None = eqx.field(static=True)

    @staticmethod
    def of(
        curve: Thermogram,
        geometry: AbstractGeometry,
        pulse: AbstractPulse,
        *,
        free: Iterable[str] = DEFAULT_FREE,
        priors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
        solver: AbstractSolver | None = None,
        optimizer: Any = None,
        max_steps: int | None = None,
        window: Any = None,
        mask: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        regressors: ArrayLike | None = None,
        loss: str | None = None,
        noise: NoiseLike | None = None,
        nonlinear: Nonlinearity | None = None,
        **values: Any,
    ) -> "FitProblem":
        if stray := sorted(set(values) - set(VALUES)):
            raise FlashError(f"{stray[0]!r} is no option of a fit; see the arguments of fit.")
        if loss is not None and loss not in ROBUST_LOSSES:
            raise FlashError(f"loss must be None or one of {', '.join(ROBUST_LOSSES)}, not {loss!r}.")
        if optimizer is not None and not hasattr(optimizer, "update"):
            raise FlashError(
                "optimizer must be from Optax, such as optax.adam(0.01), or None for Levenberg–Marquardt."
            )
        free, priors = free if isinstance(free, str) else tuple(free), dict(priors or {})
        values |= {
            name: mean for name, (mean, _) in priors.items() if name in VALUES and values.get(name) is None
        }
        given = tuple(sorted(name for name, value in values.items() if value is not None))
        if "slow_time" in free and "slow_time" not in given:  # a slow share is refused without one
            values["slow_time"] = _PLACEHOLDERS["slow_time"]
        posed = Problem.posed(curve, geometry, pulse, noise, nonlinear=nonlinear, **values)
        model = switched_on(posed.model, free)

        beliefs = {resolve_free(model, [name])[0]: belief for name, belief in priors.items()}
        names = tuple(dict.fromkeys([*resolve_free(model, free), *beliefs]))
        for name in (posed.unknown, "amplitude"):
            if name not in names and name not in given:
                raise FlashError(f"{name} is neither free nor given; add it to free, or pass {name}=.")

        samples = curve.signal.shape[-1]
        weighting, window = (
            _per_sample(weights, "weights", samples),
            concrete(optional_float(window, "window")),
        )
        if weighting is not None:
            require(concrete(weighting) >= 0, "weights must not be negative; give 1/σ² or 0 for each sample.")
        if window is not None:
            require(window.shape == (2,) and window[0] < window[1], "window must be (start, end) in seconds.")
        chosen = mask if mask is None or isinstance(mask, jax.Array) else np.asarray(mask)
        if chosen is not None:
            require(
                chosen.dtype == bool and chosen.shape == (samples,),
                "mask needs True or False for each sample.",
            )
        return unchecked(
            FitProblem,
            curve=curve,
            model=model,
            given=given,
            noise=posed.noise,
            free=names,
            priors=_priors(beliefs, names) if beliefs else None,
            solver=solver or default_solver(nonlinear is not None),
            optimizer=optimizer,
            max_steps=max_steps,
            window=window,
            mask=chosen,
            weights=weighting,
            regressors=_per_sample(regressors, "regressors", samples, ndim=2),
            loss=loss,
        )

    @property
    def restricted(self) -> Thermogram:
        """One curve, with everything that the problem leaves out added to its mask."""
        curve, masks = self.curve, [] if self.mask is None else [self.mask]
        if self.window is not None:
            masks.append((curve.times >= self.window[0]) & (curve.times <= self.window[1]))
        if self.weights is not None:
            masks.append(self.weights > 0)
        if not masks and curve.mask is None:
            return curve
        xp = namespace(curve, masks)
        mask = xp.stack([curve.used, *masks]).all(axis=0)
        return altered(curve, signal=xp.where(mask, curve.signal, 0), mask=mask)

    def padded(self, length: int) -> Self:
        per_sample = {name: pad(getattr(self, name), length) for name in ("mask", "weights", "regressors")}
        return altered(Problem.padded(self, length), **per_sample)


def _priors(beliefs: Mapping[str, tuple[ArrayLike, ArrayLike]], free: tuple[str, ...]) -> Priors:
    pairs = concrete([[as_float(part, name) for part in beliefs.get(name, (0.0, np.inf))] for name in free])
    for name, (_, width) in zip(free, pairs, strict=True):
        require(width > 0, f"The prior on {name} needs a standard uncertainty above zero.")
    means, widths = namespace(pairs).array(pairs).T
    return Priors(means, 1 / widths)
