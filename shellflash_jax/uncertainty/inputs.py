"""An estimator as a function of its signal and of errors in its other inputs."""

import abc
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import FlashError
from ..fitting.dispatch import Estimator
from ..fitting.problem import VALUES, check_curve
from ..fitting.results import Estimate
from ..noise.model import NoiseLike
from ..physics import paths
from ..physics.checks import as_float
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, concrete, is_traced
from ..runtime.module import Module
from .correlations import Correlations, correlated_errors, correlation_matrix
from .propagation import Input, Uncertain

# The owner of an input that is the mean of a prior.
PRIOR = "prior"
# A value that rests on a bound equals it to within this share, in single precision too.
_ROUNDING = 1e-6
_RADII = ("inner_radius", "outer_radius")


class Source(NamedTuple):
    """An uncertain input. Its error moves the numbers in `paths`, all forward or all by a `sign` of −1."""

    input: Input
    paths: tuple[str, ...]
    sign: int = 1


def _with_keywords_as_arrays(options: Mapping[str, Any], inputs: Mapping) -> dict[str, Any]:
    """Only an array has a name among the inputs."""
    options = dict(options)
    for name in VALUES:
        if options.get(name) is not None:
            options[name] = as_float(options[name], name)
    for name in inputs:
        if isinstance(options.get(name), int | float):
            options[name] = as_float(options[name], name)
    if isinstance(priors := options.get("priors"), Mapping):
        options["priors"] = {name: [as_float(part, name) for part in pair] for name, pair in priors.items()}
    return options


def _signature(estimator: Estimator) -> inspect.Signature:
    try:
        return inspect.signature(estimator)
    except (TypeError, ValueError):
        return inspect.Signature()


def _size_of_shell(name: str, inputs: Mapping) -> Source | None:
    """A wall's thickness and one radius may be what was measured. The other radius then follows both."""
    measured = [radius for radius in _RADII if radius in inputs]
    if "thickness" not in inputs or name not in ("thickness", *_RADII):
        return None
    if len(measured) == 2:
        raise FlashError(
            "Two of thickness, inner_radius and outer_radius fix the third; give the two measured."
        )
    inner, outer = (f"geometry.{radius}" for radius in _RADII)
    if name != "thickness":
        return Source(Input(name), (inner, outer))
    return (
        Source(Input(name), (inner,), -1) if measured == ["outer_radius"] else Source(Input(name), (outer,))
    )


def source_in(arguments: dict[str, Any], name: str, inputs: Mapping) -> Source:
    """What the input `name` moves, among an estimator's `arguments` for one shot."""
    own = paths.names_in(arguments["geometry"])
    is_a_shell = all(radius in own for radius in _RADII) and "thickness" not in (*own, *arguments)
    if is_a_shell and (source := _size_of_shell(name, inputs)):
        return source
    # A prior's numbers are no inputs, and go by the name of their parameter.
    first, *others = paths.resolve({key: value for key, value in arguments.items() if key != "priors"}, name)
    if others:
        raise FlashError(f"{name!r} holds several numbers; name one, such as {first!r}.")
    return Source(Input(name), (first,))


def arguments_of(
    estimator: Estimator,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    options: Mapping[str, Any],
    inputs: Mapping,
) -> dict[str, Any]:
    """All that an estimator is given for one shot beside its curve, and the time of the flash."""
    setup = {"geometry": geometry, "pulse": pulse, "flash_time": np.zeros(())}
    defaults = {}  # of keywords that are inputs, and were left out
    for name, keyword in _signature(estimator).parameters.items():
        is_elsewhere = any(f".{path}".endswith(f".{name}") for path in paths.names_in(setup))
        if name in inputs and not is_elsewhere and isinstance(keyword.default, int | float):
            defaults[name] = keyword.default
    return _with_keywords_as_arrays(defaults | dict(options), inputs) | setup


def _is_among(end: Any, values: np.ndarray) -> bool:
    return end is not None and bool(np.isclose(values, end, rtol=_ROUNDING, atol=0).any())


def shifted(curve: Thermogram, signal: Any, flash_time: Any) -> Thermogram:
    is_on_time = not is_traced(flash_time) and flash_time == 0
    return Thermogram(curve.times if is_on_time else concrete(curve.times) - flash_time, signal, curve.mask)


class AbstractMeasurement(Module):
    """An estimator with all its `arguments`. The `sources` are uncertain by their `deviations`."""

    estimator: Estimator
    arguments: Any
    sources: tuple[Source, ...] = eqx.field(static=True)
    deviations: list[Float[Array, ""]]
    correlations: Float[np.ndarray, "sources sources"]

    @property
    @abc.abstractmethod
    def curves(self) -> list[Thermogram]: ...

    @property
    @abc.abstractmethod
    def signal(self) -> Any:
        """The recorded one, or a list with each shot's."""

    @abc.abstractmethod
    def __call__(self, signal: Any, errors: Sequence[Any] = ()) -> Any:
        """The estimator's result for another `signal`, with the inputs off by `errors`."""

    @abc.abstractmethod
    def told(self, noise: Any) -> Self:
        """With the noise among the estimator's options."""

    def asking(self, estimator: Estimator) -> Self:
        return eqx.tree_at(lambda one: one.estimator, self, estimator)

    def _set_inputs(
        self, sources: Sequence[Source], deviations: Sequence[Any], correlations: Correlations | None
    ) -> None:
        self.sources = tuple(sources)
        names = [source.input.name for source in sources]
        self.deviations = concrete(
            [as_float(value, name) for name, value in zip(names, deviations, strict=True)]
        )
        if len({source.paths for source in sources}) < len(sources):
            raise FlashError(
                f"The inputs {', '.join(dict.fromkeys(names))} name one number twice; drop the repeat."
            )
        if not is_traced(self.deviations) and not all(0 <= one < np.inf for one in self.deviations):
            raise FlashError(
                "Each input needs a finite standard uncertainty that is not negative; check them."
            )
        for pair in correlations or {}:
            if shared := [name for name in pair if names.count(name) > 1]:
                raise FlashError(
                    f"{shared[0]!r} stands for several errors, so it takes no correlation; name one."
                )
        self.correlations = correlation_matrix(names, correlations or {})

    @property
    def errors(self) -> list[Uncertain]:
        return correlated_errors(
            [source.input for source in self.sources], self.deviations, self.correlations
        )

    def released(self, returned: Any) -> Self:
        """Without the user's bounds on which this result rests. If there are none, it is the same object.

        A parameter that a bound holds has no derivative, but it is as uncertain as it would be without.
        """
        if is_traced((returned, self.arguments)) or not hasattr(returned, "parameters"):
            return self
        values = np.hstack(list(concrete(returned.parameters).values()))

        reached = []

        def kept(end: Any) -> Any:
            if not _is_among(end, values):
                return end
            reached.append(end)
            return None

        def without_reached(arguments: dict[str, Any]) -> dict[str, Any]:
            bounds = arguments.get("bounds")
            if not isinstance(bounds, Mapping):
                return arguments
            return arguments | {"bounds": {name: list(map(kept, ends)) for name, ends in bounds.items()}}

        is_joint = isinstance(self.arguments, list)
        changed = list(map(without_reached, self.arguments)) if is_joint else without_reached(self.arguments)
        return eqx.tree_at(lambda one: one.arguments, self, changed) if reached else self

    def moved_arguments(self, errors: Sequence[Any]) -> Any:
        moved: dict[str, Any] = {}
        for source, error in zip(self.sources, errors, strict=False):
            for path in source.paths:
                before = moved[path] if path in moved else concrete(paths.get(self.arguments, path))
                moved[path] = before + source.sign * error
        return paths.replace(self.arguments, moved) if moved else self.arguments


class Measurement(AbstractMeasurement):
    """An estimator on one curve, or on a batch. Each prior among the options is an input too."""

    curve: Thermogram

    def __init__(
        self,
        estimator: Estimator,
        curve: Thermogram,
        geometry: Any,
        pulse: Any,
        inputs: Mapping[str, ArrayLike] | None,
        options: Mapping[str, Any],
        correlations: Correlations | None = None,
    ) -> None:
        check_curve(curve)
        inputs = inputs or {}
        self.estimator = estimator
        self.curve = curve
        self.arguments = arguments_of(estimator, geometry, pulse, options, inputs)
        sources = [source_in(self.arguments, name, inputs) for name in inputs]
        deviations = list(inputs.values())
        for name, (_, width) in priors_in(self.arguments).items():
            sources.append(Source(Input(name, PRIOR), (f"priors.{name}[0]",)))
            deviations.append(width)
        self._set_inputs(sources, deviations, correlations)

    @property
    def curves(self) -> list[Thermogram]:
        return [self.curve]

    @property
    def signal(self) -> Float[Array, "*batch samples"]:
        return self.curve.signal

    @property
    def weighs_by_noise(self) -> bool:
        """Whether the noise's size changes the estimate, so that only the estimator can allow for it."""
        signature = _signature(self.estimator)
        keywords = signature.parameters
        takes_noise = "noise" in keywords or any(one.kind is one.VAR_KEYWORD for one in keywords.values())
        uses_noise = bool(priors_in(self.arguments)) or isinstance(self.arguments.get("weights"), str)
        returned = signature.return_annotation
        always_does = inspect.isclass(returned) and issubclass(returned, Estimate) and returned._follows_noise
        return takes_noise and (uses_noise or always_does)

    def told(self, noise: NoiseLike) -> Self:
        return eqx.tree_at(lambda one: one.arguments, self, self.arguments | {"noise": noise})

    def moved(
        self, signal: Float[Array, " samples"], errors: Sequence[Any]
    ) -> tuple[Thermogram, dict[str, Any]]:
        """The curve and the estimator's other arguments, when the inputs are off by `errors`."""
        arguments = dict(self.moved_arguments(errors))
        flash_time = arguments.pop("flash_time")
        is_clock_uncertain = any("flash_time" in source.paths for source in self.sources)
        return shifted(self.curve, signal, flash_time if is_clock_uncertain else 0), arguments

    def __call__(self, signal: Float[Array, " samples"], errors: Sequence[Any] = ()) -> Any:
        curve, arguments = self.moved(signal, errors)
        return self.estimator(curve, arguments.pop("geometry"), arguments.pop("pulse"), **arguments)


def priors_in(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that hold their parameter at all."""
    priors = arguments.get("priors")
    if not isinstance(priors, Mapping):
        return {}
    return {name: pair for name, pair in priors.items() if is_traced(pair[1]) or np.isfinite(pair[1])}
