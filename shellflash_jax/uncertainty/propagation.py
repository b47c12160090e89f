"""The one routine by which every uncertainty is carried from inputs to a result (GUM, JCGM 100:2008).

A result y = f(x₁, x₂, …) depends on independent inputs z, each with a name and a standard uncertainty u(z):

    ∂y/∂z = Σᵢ ∂f/∂xᵢ · ∂xᵢ/∂z,    u²(y) = Σ_z (∂y/∂z · u(z))²

Numbers that share an input are correlated through it. So a thickness counts once in α·ρ·c, and does not
average down in a mean, with no rule of its own for either.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..errors import FlashError
from ..runtime.arrays import concrete, is_traced

SIGNAL_NOISE = "signal noise"
MODEL = "model"
INSTRUMENT = "instrument"
REPEATABILITY = "repeatability"
# A central difference takes this share of the standard uncertainty, and at least this share of the value.
_STEP, _LEAST_STEP = 0.01, 1e-6
# What an elimination leaves of a variance, below this share of it, is rounding.
_ROUNDING = 1e-12


class Input(NamedTuple):
    """An independent source of error. Sources of one `name` make up one term of a budget.

    `owner` tells apart those of several shots, and `part` the independent parts of correlated numbers.
    """

    name: str
    owner: Hashable = None
    part: int | None = None


class Dependence(NamedTuple):
    """An input's standard uncertainty, a number's derivative by it, and how well that uncertainty
    is known.
    """

    deviation: Any
    sensitivity: Any
    freedom: Any = np.inf

    @property
    def error(self) -> Any:
        """How far the number moves when the input moves by its standard uncertainty."""
        return self.deviation * self.sensitivity

    def plus(self, other: "Dependence") -> "Dependence":
        """Two ways in which one input acts.

        Its size may differ between them, as a table's does by temperature.
        """
        if is_traced((self, other)) or self.deviation == other.deviation:
            return self._replace(sensitivity=self.sensitivity + other.sensitivity)
        deviation = max(self.deviation, other.deviation)
        return Dependence(deviation, (self.error + other.error) / deviation, self.freedom)


@dataclass(frozen=True)
class Uncertain:
    """A number, and how it depends on each input."""

    value: Any
    dependences: dict[Input, Dependence] = field(default_factory=dict)

    @classmethod
    def measured(
        cls, name: str, value: Any, deviation: Any, freedom: Any = np.inf, owner: Hashable = None
    ) -> "Uncertain":
        """An input itself."""
        return cls(value, {Input(name, owner): Dependence(deviation, 1.0, freedom)})

    @classmethod
    def correlated(
        cls,
        name: str,
        values: Iterable[Any],
        covariance: Float[np.ndarray, "n n"],
        freedom: Any = np.inf,
        owner: Hashable = None,
    ) -> list["Uncertain"]:
        """Inputs with this covariance.

        The first depends on part 0 alone, the second on parts 0 and 1, and so on.
        """
        return [
            cls(
                value,
                {
                    Input(name, owner, part): Dependence(1.0, error, freedom)
                    for part, error in enumerate(row[: place + 1])
                },
            )
            for place, (value, row) in enumerate(zip(values, triangular_root(covariance), strict=True))
        ]

    @property
    def uncertainty(self) -> Any:
        return sum(one.error**2 for one in self.dependences.values()) ** 0.5

    @property
    def freedom(self) -> Any:
        """The effective degrees of freedom. The parts of one input come from one estimate of its variance."""
        variances: dict[Any, Any] = defaultdict(float)
        freedoms = {}
        for source, dependence in self.dependences.items():
            variances[source.name, source.owner] += dependence.error**2
            freedoms[source.name, source.owner] = dependence.freedom
        if len(freedoms) == 1:
            return next(iter(freedoms.values()))
        return welch_satterthwaite(list(variances.values()), list(freedoms.values()))

    def only(self, is_kept: Callable[[Input], bool]) -> "Uncertain":
        return Uncertain(
            self.value, {source: one for source, one in self.dependences.items() if is_kept(source)}
        )

    def term(self, name: str) -> "Uncertain":
        """The number with the inputs of this name alone."""
        return self.only(lambda source: source.name == name)

    def renamed(self, rename: Callable[[Input], Input]) -> "Uncertain":
        return Uncertain(self.value, {rename(source): one for source, one in self.dependences.items()})

    def with_errors_of(self, other: "Uncertain") -> "Uncertain":
        """This value, moved by the inputs of both."""
        return _chain(self.value, [(1.0, self), (1.0, other)])


def welch_satterthwaite(variances: Sequence[Any], freedoms: Sequence[Any]) -> float:
    """The degrees of freedom of a sum of variances: u⁴ / Σ uᵢ⁴/νᵢ."""
    with np.errstate(all="ignore"):
        shares = np.asarray(variances, float) / np.sum(variances)
        effective = 1 / np.sum(shares**2 / np.asarray(freedoms, float))
    return float(min(freedoms, default=np.inf) if np.isnan(effective) else effective)


def triangular_root(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Cholesky's factor. A library's refuses a matrix in which a number is exact, or not determined."""
    left = np.array(covariance, float)
    root = np.zeros_like(left)
    for place in range(len(left)):
        variance = left[place, place]
        if not np.isfinite(variance):
            root[place, place] = variance
        elif variance > _ROUNDING * covariance[place, place]:
            root[place:, place] = left[place:, place] / np.sqrt(variance)
            left -= np.outer(root[:, place], root[:, place])
    return root


def _chain(value: Any, slopes_and_arguments: Iterable[tuple[Any, Uncertain]]) -> Uncertain:
    dependences: dict[Input, Dependence] = {}
    for slope, argument in slopes_and_arguments:
        for source, dependence in argument.dependences.items():
            carried = dependence._replace(sensitivity=slope * dependence.sensitivity)
            dependences[source] = dependences[source].plus(carried) if source in dependences else carried
    return Uncertain(value, dependences)


def _usual_step(number: Uncertain) -> float:
    if not number.dependences:
        return 0.0
    return max(_STEP * np.nan_to_num(number.uncertainty, posinf=0), _LEAST_STEP * abs(float(number.value)))


def _difference(function: Callable[[list], Any], values: list, place: int, step: float) -> Any:
    """The slope by one argument. At the edge of what is physical, the difference is one-sided."""
    if not step:
        return 0.0

    def moved(steps: int) -> Any:
        return np.asarray(
            function([*values[:place], values[place] + steps * step, *values[place + 1 :]]), float
        )

    sides: dict[int, Any] = {}
    for steps in (1, -1, 0):
        if len(sides) < 2:
            try:
                sides[steps] = moved(steps)
            except FlashError:
                if not steps or (steps < 0 and not sides):
                    raise
    (first, at_first), (second, at_second) = sides.items()
    return (at_first - at_second) / ((first - second) * step)


def propagate(
    function: Callable[..., Any],
    *arguments: Any,
    value: Any = None,
    autodiff: bool = False,
    steps: Sequence[float] | None = None,
) -> Any:
    """`function(*arguments)`, with its dependence on every input behind them.

    Args:
        function: Gives a number, or a flat array of them.
        *arguments: Each is an `Uncertain`, or a list or dict of them.
        value: The result, where that is known already.
        autodiff: Whether JAX is to differentiate, as it always does for traced values. Central differences
            need no compilation, and serve a function that JAX cannot trace.
        steps: Those of the differences, for each number. By default, a small share of its uncertainty.

    Returns:
        An `Uncertain`, or a list of them for an array.
    """
    flat, structure = jax.tree.flatten(arguments)
    values = [concrete(one.value) for one in flat]

    def of_values(values: list) -> Any:
        return function(*jax.tree.unflatten(structure, values))

    value = of_values(values) if value is None else value
    if not flat:
        slopes = []
    elif autodiff or is_traced((values, value, [list(one.dependences.values()) for one in flat])):
        slopes = jax.jacrev(of_values)([jnp.asarray(one, float) for one in values])
    else:
        values = [np.float64(one) for one in values]
        steps = [_usual_step(one) for one in flat] if steps is None else steps
        slopes = [_difference(of_values, values, place, step) for place, step in enumerate(steps)]
    slopes = concrete(slopes)
    if np.ndim(value) == 0:
        return _chain(value, zip(slopes, flat, strict=True))
    slopes = [slope * np.ones(len(value)) for slope in slopes]
    return [
        _chain(one, zip((slope[place] for slope in slopes), flat, strict=True))
        for place, one in enumerate(value)
    ]


def covariance_of(numbers: Sequence[Uncertain]) -> Float[np.ndarray, "n n"]:
    sources = dict.fromkeys(source for one in numbers for source in one.dependences)
    nothing = Dependence(0.0, 0.0)
    errors = np.array(
        [[one.dependences.get(source, nothing).error for source in sources] for one in numbers], float
    )
    return errors @ errors.T
