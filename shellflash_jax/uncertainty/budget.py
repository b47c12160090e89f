"""An uncertainty budget: a result, and the terms that make it uncertain."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy import special

from ..fitting.status import Status
from ..runtime.arrays import Array, concrete, is_traced
from ..runtime.module import Module
from ..table import Table, Tabular
from ..text import heading, interval, unit_of, with_unit
from .propagation import Dependence, Input, Uncertain, welch_satterthwaite

# Beyond this many degrees of freedom, Student's t is the normal distribution.
_AS_GOOD_AS_INFINITE = 1e9
# No interval of these reaches below zero.
_POSITIVE = ("diffusivity", "conductivity", "specific_heat")


class Term(NamedTuple):
    """An input's standard `uncertainty`, the result's derivative by it, and the size of their product.

    A term of correlated inputs has the derivative by the first that it names. One of several shots' own
    errors has that by a move of them all. Its `uncertainty` is then the one that would contribute as much.
    """

    name: str
    uncertainty: float
    sensitivity: float
    contribution: float


def student_factor(coverage: float, degrees_of_freedom: float) -> float:
    return float(special.stdtrit(min(degrees_of_freedom, _AS_GOOD_AS_INFINITE), (1 + coverage) / 2))


def _stacked(numbers: list[Any]) -> Any:
    return jnp.array(numbers, float) if is_traced(numbers) else np.array(numbers, float)


def _as_one_term(number: Uncertain) -> Dependence:
    """A single input is shown with its own size, and several with the size that would do as much.

    Where they have no derivative in common, as the models that were weighed, that is their effect.
    """
    wholes = [one for source, one in number.dependences.items() if source.part is None]
    if len(wholes) != 1:
        return Dependence(number.uncertainty, 1.0, number.freedom)
    if len(number.dependences) == 1:
        return wholes[0]
    slope = wholes[0].sensitivity
    slope = slope + (slope == 0)  # a term with no slope is shown by its effect
    return Dependence(number.uncertainty / abs(slope), slope, number.freedom)


class Budget(Tabular, Module):
    """A value and what makes it uncertain, in SI. It prints as a table, the largest term first.

    Attributes:
        quantity: What the value is, such as "diffusivity".
        value: In SI.
        status: A `Status` code.
        names: The terms' names. The first is the noise.
        deviations: Each input's standard uncertainty.
        sensitivities: The value's derivative by each input.
        noise_degrees_of_freedom: How well the noise is known.
        coverage: The probability with which `interval` holds the true value.
        further_degrees_of_freedom: Those of the other terms, where any is finite.

    Examples:
        >>> budget = sf.budget(sf.fit, curve, slab, pulse, inputs={"thickness": 5e-6})
        >>> [term.name for term in budget.terms]
        ['thickness', 'signal noise']
    """

    quantity: str = eqx.field(static=True)
    value: Float[Array, ""]
    status: Int[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    deviations: Float[Array, " terms"]
    sensitivities: Float[Array, " terms"]
    noise_degrees_of_freedom: Float[Array, ""]
    coverage: float = eqx.field(static=True)
    further_degrees_of_freedom: Float[Array, " terms-1"] | None = None

    @classmethod
    def of(
        cls,
        quantity: str,
        number: Uncertain,
        status: Any = Status.OK,
        coverage: float = 0.95,
        per_estimate: Any = 1.0,
    ) -> "Budget":
        """The budget of a number whose first input is its noise.

        The noise is shown by its effect on the estimate, of which the number is `per_estimate` times.
        """
        names = tuple(dict.fromkeys(source.name for source in number.dependences))
        noise = number.term(names[0])
        terms = [Dependence(noise.uncertainty / abs(per_estimate), per_estimate, noise.freedom)]
        terms += [_as_one_term(number.term(name)) for name in names[1:]]
        deviations, sensitivities, freedoms = (_stacked(list(column)) for column in zip(*terms, strict=True))
        value: Any = number.value if eqx.is_array(number.value) else np.asarray(number.value)
        status = status if eqx.is_array(status) else np.asarray(status, np.int32)
        return cls(
            quantity,
            value,
            status,
            names,
            deviations,
            sensitivities,
            freedoms[0],
            coverage,
            freedoms[1:],
        )

    @property
    def _freedoms(self) -> list[Any]:
        further = self.further_degrees_of_freedom
        return [
            self.noise_degrees_of_freedom,
            *([np.inf] * len(self.names[1:]) if further is None else further),
        ]

    @property
    def _number(self) -> Uncertain:
        columns = concrete((self.deviations, self.sensitivities, self._freedoms))
        terms = zip(self.names, *columns, strict=True)
        return Uncertain(
            self.value, {Input(name, place): Dependence(*term) for place, (name, *term) in enumerate(terms)}
        )

    @property
    def uncertainty(self) -> Float[Array, ""]:
        """The combined standard uncertainty."""
        return ((self.deviations * self.sensitivities) ** 2).sum() ** 0.5

    @property
    def terms(self) -> list[Term]:
        """Largest first. The signal noise is given by its effect on the estimate, so its sensitivity is 1."""
        rows = zip(self.names, self.deviations.tolist(), self.sensitivities.tolist(), strict=True)
        terms = [Term(name, deviation, slope, abs(deviation * slope)) for name, deviation, slope in rows]
        return sorted(terms, key=lambda term: -term.contribution)

    @property
    def coverage_factor(self) -> float:
        """Student's t at the Welch–Satterthwaite degrees of freedom."""
        errors = np.asarray(self.deviations, float) * np.asarray(self.sensitivities, float)
        return student_factor(
            self.coverage, welch_satterthwaite(list(errors**2), list(map(float, self._freedoms)))
        )

    @property
    def interval(self) -> tuple[float, float]:
        """The interval that holds the true value with the probability `coverage`."""
        half = self.coverage_factor * float(self.uncertainty)
        low = float(self.value) - half
        if self.quantity.endswith(_POSITIVE) and self.value > 0:
            low = max(low, 0.0)
        return low, float(self.value) + half

    def columns(self) -> dict[str, list]:
        """A row for each term, in SI, as `pandas.DataFrame` takes it."""
        return {field: [getattr(term, field) for term in self.terms] for field in Term._fields}

    def _summary(self) -> dict[str, Any]:
        return {
            "quantity": self.quantity,
            "value": self.value,
            "uncertainty": self.uncertainty,
            "interval": self.interval,
            "coverage": self.coverage,
            "status": Status(int(self.status)).name.lower(),
        }

    def extended(self, name: str, deviation: ArrayLike, slope: ArrayLike) -> "Budget":
        """This budget with one more independent input."""
        added = Uncertain(0.0, {Input(name): Dependence(deviation, slope)})
        number = self._number.with_errors_of(added)
        return Budget.of(self.quantity, number, self.status, self.coverage, self.sensitivities[0])

    def _table(self) -> Table:
        scale = unit_of(self.quantity)[1]
        total = float(self.uncertainty)
        name = self.quantity.removeprefix("geometry.")
        title = (
            f"{name} {with_unit(float(self.value), total, self.quantity)}; "
            f"{100 * self.coverage:g} % interval {interval(*self.interval, scale)} "
            f"(k = {self.coverage_factor:.2f})"
        )
        if int(self.status) != Status.OK:
            title += f". {Status(int(self.status)).reason}"
        rows = [
            [
                term.name,
                "" if term.name == self.names[0] else f"{term.uncertainty:.2g}",
                "" if term.name == self.names[0] else f"{term.sensitivity:.3g}",
                f"{term.contribution / scale:.2g}",
                f"{100 * (term.contribution / total) ** 2:.0f} %" if 0 < total < np.inf else "",
            ]
            for term in self.terms
        ]
        header = [
            "Source",
            "Uncertainty (SI)",
            "Sensitivity (SI)",
            heading("Contribution", self.quantity),
            "Variance",
        ]
        return Table(title, header, rows)
