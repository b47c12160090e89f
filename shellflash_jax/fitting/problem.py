"""What an estimator is asked, checked and gathered in one tree of arrays."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ..errors import FlashError
from ..noise.model import Noise, NoiseLike, as_noise
from ..physics import paths
from ..physics.checks import as_float, optional_float, require
from ..physics.effects import AbstractEffect
from ..physics.geometry import AbstractGeometry
from ..physics.model import ARGUMENTS, NO_UNKNOWN, FlashModel, argument_names, check_setup
from ..physics.nonlinearity import Nonlinearity
from ..physics.parameter import PLAIN_PARAMETERS
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, altered, concrete, is_traced, namespace, unchecked
from ..runtime.module import Module
from ..runtime.padding import pad, pad_times
from ..solvers.base import AbstractSolver, ModelsSolver
from ..solvers.simulate import default_solver
from .search.coordinates import Bounds, physical_range
from .search.robust_losses import ROBUST_LOSSES
from .status import Status

DEFAULT_FREE = ("diffusivity", "amplitude", "biot", "offset")
VALUES = tuple(ARGUMENTS)
# The values that every estimator can be told: those of the detector, and whatever the closed form can take.
KNOWN = argument_names(lambda effect: effect.belongs_to == "instrument" or effect.suits_closed_form)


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
    for name in (model.unknown if name == "diffusivity" else name for name in free):
        names += [name] if name in VALUES and getattr(model, name) is not None else paths.resolve(model, name)
    if not names or len(set(names)) < len(names):
        raise FlashError(f"free must name at least one parameter, and each once; it is {tuple(names)}.")
    return tuple(names)


def headline_of(unknown: str, free: Iterable[str]) -> str:
    """What a fit is run for: the sample's unknown, or with that given, such as its thickness."""
    free = list(free)
    if unknown in free or not free:
        return unknown
    sizes = [name for name in free if name.startswith("geometry.")]
    plain = [parameter.name for parameter in PLAIN_PARAMETERS]
    return [*sizes, *(name for name in free if name not in plain), *free][0]


class Problem(Module):
    """A `curve`, and the `model` with the values that were `given` and a placeholder for its unknown."""

    curve: Thermogram
    model: FlashModel
    given: tuple[str, ...] = eqx.field(static=True)
    noise: Noise | None

    @staticmethod
    def of(
        curve: Thermogram,
        geometry: AbstractGeometry,
        pulse: AbstractPulse,
        *,
        noise: NoiseLike | None,
        **values: Any,
    ) -> "Problem":
        """`values` are arguments of `FlashModel`. None stands for one that is not given."""
        check_curve(curve)
        check_setup(geometry, pulse)
        if geometry.unknown is None:
            raise FlashError(NO_UNKNOWN)
        values = {name: value for name, value in values.items() if value is not None}
        if values:
            start: dict[str, Any] = {geometry.unknown: 1.0}
            model = FlashModel(geometry, pulse, **start | values)
        else:
            model = FlashModel.blank(geometry, pulse)
        noise = None if noise is None else as_noise(noise, curve.signal.shape[-1])
        return unchecked(Problem, curve=curve, model=model, given=tuple(sorted(values)), noise=noise)

    @property
    def unknown(self) -> str:
        return self.model.unknown

    def replace(self, **changes: Any) -> Self:
        """The problem with other fields. They are not checked."""
        return altered(self, **changes)

    def padded(self, length: int) -> Self:
        """One curve's problem, with masked samples added at the end."""
        times = pad_times(self.curve.times.astype(float), length)
        signal = self.curve.signal
        used = self.curve.used
        curve = altered(self.curve, times=times, signal=pad(signal, length), mask=pad(used, length))
        return altered(self, curve=curve, noise=self.noise and self.noise._padded(length))


class Priors(NamedTuple):
    """For each free parameter, in SI. A precision is 1 over the standard uncertainty, or 0
    without a prior.
    """

    means: Float[Array, " free"]
    precisions: Float[Array, " free"]


def _per_sample(values: ArrayLike | None, name: str, samples: int, ndim: int = 1) -> Array | None:
    array = optional_float(values, name)
    if array is not None:
        require(
            array.ndim == ndim and len(array) == samples,
            f"{name} needs one row for each of {samples} samples.",
        )
        require(abs(concrete(array)) < np.inf, f"{name} holds NaN or infinity; replace those entries.")
    return array


def _check_noise_as_weights(word: Any, noise: Noise | None) -> None:
    if word != "noise":
        raise FlashError(f'weights must be "noise" or 1/σ² for each sample, not {word!r}.')
    if noise is None:
        raise FlashError('weights="noise" needs the noise; give noise=, such as an earlier fit\'s .noise.')
    require(concrete(noise.sigma) > 0, 'weights="noise" needs noise above zero at every sample; check sigma.')


def _given_in_own_effects(model: FlashModel) -> tuple[str, ...]:
    """A user's effect holds its own values. One that is left at its default is not given."""
    return tuple(
        parameter.name
        for effect in model.effects
        for parameter in effect.parameters
        if is_traced(value := getattr(effect, parameter.name))
        or np.any(np.asarray(value) != parameter.neutral)
    )


def _is_solvers(name: str, solver: AbstractSolver) -> bool:
    field = name.partition("[")[0]
    return field.startswith("solver.") or (field in vars(solver) and field not in VALUES)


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
    bounds: Bounds | None = eqx.field(static=True)
    # Whether weights="noise" was asked for. `weights` is then None.
    follows_noise: bool = eqx.field(static=True)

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
        weights: ArrayLike | str | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        regressors: ArrayLike | None = None,
        loss: str | None = None,
        noise: NoiseLike | None = None,
        nonlinear: Nonlinearity | None = None,
        effects: Iterable[AbstractEffect] | None = None,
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
        free = free if isinstance(free, str) else tuple(free)
        priors = dict(priors or {})
        for name, (mean, _) in priors.items():
            if name in VALUES and values.get(name) is None:
                values[name] = mean
        given = tuple(sorted(name for name, value in values.items() if value is not None))
        for name in free:
            # A parameter that shapes an effect needs some value, or the model is refused.
            if name in VALUES and ARGUMENTS[name].typical and name not in given:
                values[name] = 1.0
        plain = Problem.of(
            curve, geometry, pulse, noise=noise, nonlinear=nonlinear, effects=effects or None, **values
        )
        model = plain.model.switched_on(free)
        given += _given_in_own_effects(model)
        solver = solver or default_solver(nonlinear is not None)
        if any(_is_solvers(name, solver) for name in (*free, *priors)):
            # Its Python floats become arrays, which a fit can free.
            carried = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, solver)
            model = model.replace(solver=carried)
            solver = ModelsSolver(solver.roughness, solver.applies_filters)
        priors = {resolve_free(model, [name])[0]: prior for name, prior in priors.items()}
        names = tuple(dict.fromkeys([*resolve_free(model, free), *priors]))
        for name in (plain.unknown, "amplitude"):
            if name not in names and name not in given:
                raise FlashError(f"{name} is neither free nor given; add it to free, or pass {name}=.")

        samples = curve.signal.shape[-1]
        follows_noise = isinstance(weights, str)
        if follows_noise:
            _check_noise_as_weights(weights, plain.noise)
        weighting = None if isinstance(weights, str) else _per_sample(weights, "weights", samples)
        window = concrete(optional_float(window, "window"))
        if weighting is not None:
            require(concrete(weighting) >= 0, "weights must not be negative; give 1/σ² or 0 for each sample.")
        if window is not None:
            require(window.shape == (2,) and window[0] < window[1], "window must be (start, end) in seconds.")
        chosen = mask if mask is None or isinstance(mask, jax.Array) else np.asarray(mask)
        if chosen is not None:
            require(
                chosen.dtype == bool and chosen.shape in ((samples,), curve.signal.shape),
                "mask needs True or False for each sample; a batch may have a row of those for each curve.",
            )
        if chosen is not None and chosen.ndim == 2:  # all that differs between curves is in the curve
            if curve.mask is not None:
                chosen = chosen & curve.mask.reshape(-1, samples)
            curve = curve.replace(mask=chosen)
            chosen = None
        return unchecked(
            FitProblem,
            curve=curve,
            model=model,
            given=given,
            noise=plain.noise,
            free=names,
            priors=_priors(priors, names) if priors else None,
            solver=solver,
            optimizer=optimizer,
            max_steps=max_steps,
            window=window,
            mask=chosen,
            weights=weighting,
            regressors=_per_sample(regressors, "regressors", samples, ndim=2),
            loss=loss,
            bounds=_bounds(bounds, model, names) if bounds else None,
            follows_noise=follows_noise,
        )

    @property
    def headline(self) -> str:
        return headline_of(self.unknown, self.free)

    @property
    def from_data(self) -> list[str]:
        """The free parameters whose starting values come from the curve, since none was given."""
        return [name for name in self.free if name not in self.given]

    @property
    def restricted(self) -> Thermogram:
        """One curve, with everything that the problem leaves out added to its mask."""
        curve = self.curve
        masks = [] if self.mask is None else [self.mask]
        if self.window is not None:
            masks.append((curve.times >= self.window[0]) & (curve.times <= self.window[1]))
        if self.weights is not None:
            masks.append(self.weights > 0)
        if not masks and curve.mask is None:
            return curve
        xp = namespace(curve, masks)
        mask = xp.stack(xp.broadcast_arrays(curve.used, *masks)).all(axis=0)
        return altered(curve, signal=xp.where(mask, curve.signal, 0), mask=mask)

    @property
    def root_weights(self) -> Float[Array, " samples"]:
        """Of one curve's samples. The weights have a mean of 1, and a sample that is left out has none."""
        xp = namespace(self)
        used = self.restricted.used
        if self.weights is None:
            return used.astype(float)
        return xp.sqrt(xp.where(used, self.weights / xp.mean(self.weights, where=used), 1)) * used

    @property
    def is_constrained(self) -> bool:
        return self.priors is not None or self.bounds is not None

    def padded(self, length: int) -> Self:
        per_sample = {name: pad(getattr(self, name), length) for name in ("mask", "weights", "regressors")}
        return altered(Problem.padded(self, length), **per_sample)


def _priors(by_name: Mapping[str, tuple[ArrayLike, ArrayLike]], free: tuple[str, ...]) -> Priors:
    pairs = concrete([[as_float(part, name) for part in by_name.get(name, (0.0, np.inf))] for name in free])
    for name, (_, width) in zip(free, pairs, strict=True):
        require(width > 0, f"The prior on {name} needs a standard uncertainty above zero.")
    means, widths = namespace(pairs).array(pairs).T
    return Priors(means, 1 / widths)


def _range(name: str, ends: Any) -> tuple[float, float]:
    if is_traced(ends):
        raise FlashError(f"The bounds on {name} must be plain numbers; they cannot be traced.")
    try:
        lower, upper = ends
        lower = -np.inf if lower is None else float(lower)
        upper = np.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise FlashError(f"The bounds on {name} must be (lower, upper) in SI; either may be None.") from None
    if not lower < upper:
        raise FlashError(f"The lower bound on {name} must lie below the upper; to fix it, give its value.")
    return lower, upper


def _bounds(by_name: Mapping[str, Any], model: FlashModel, free: tuple[str, ...]) -> Bounds:
    ranges = dict.fromkeys(free, (-np.inf, np.inf))
    for name, ends in by_name.items():
        lower, upper = _range(name, ends)
        is_absent = name in VALUES and name != "diffusivity" and getattr(model, name) is None
        for full in [name] if is_absent else resolve_free(model, [name]):
            if full not in free:
                raise FlashError(f"{name} has bounds but is not free; add it to free, or drop its bounds.")
            least, most = physical_range(model, full)
            if upper <= least or lower >= most:
                raise FlashError(f"The bounds on {name} leave no physical value; check them, in SI.")
            ranges[full] = lower, upper
    return tuple(ranges.values())
