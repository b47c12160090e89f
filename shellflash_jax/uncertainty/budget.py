"""Uncertainty budgets in the manner of the GUM."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import special

from ..errors import FlashError
from ..fitting.dispatch import Estimator
from ..fitting.results import Estimate
from ..fitting.status import Status
from ..noise.model import NoiseLike, as_noise
from ..physics.checks import as_float
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import altered, concrete, is_traced, namespace, unchecked
from ..table import Table, Tabular
from ..text import UNITS, interval, with_unit
from .inputs import Measurement
from .sensitivity import sensitivity, value_of

SIGNAL_NOISE = "signal noise"


class Term(NamedTuple):
    """An input's standard `uncertainty`, the result's derivative by it, and the size of their product."""

    name: str
    uncertainty: float
    sensitivity: float
    contribution: float


def student_factor(coverage: float, degrees_of_freedom: float) -> float:
    return float(special.stdtrit(min(degrees_of_freedom, 1e9), (1 + coverage) / 2))


class Budget(Tabular, eqx.Module):
    """A `value` and what makes it uncertain, in SI. The inputs are taken as independent."""

    quantity: str = eqx.field(static=True)
    value: Float[Array, ""]
    status: Int[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    deviations: Float[Array, " terms"]
    sensitivities: Float[Array, " terms"]
    noise_degrees_of_freedom: Float[Array, ""]
    coverage: float = eqx.field(static=True)

    @property
    def uncertainty(self) -> Float[Array, ""]:
        """The combined standard uncertainty."""
        return namespace(self).linalg.norm(self.deviations * self.sensitivities)

    @property
    def terms(self) -> list[Term]:
        """Largest first. The signal noise is given by its effect on the estimate, so its sensitivity is 1."""
        rows = zip(self.names, self.deviations.tolist(), self.sensitivities.tolist(), strict=True)
        terms = [Term(name, deviation, slope, abs(deviation * slope)) for name, deviation, slope in rows]
        return sorted(terms, key=lambda term: -term.contribution)

    @property
    def coverage_factor(self) -> float:
        """Student's t at the Welch–Satterthwaite degrees of freedom."""
        parts = np.asarray(self.deviations, float) * np.asarray(self.sensitivities, float)
        share = parts[0] ** 2 / np.sum(parts**2) if np.isfinite(parts).all() and parts.any() else 1
        return student_factor(self.coverage, float(self.noise_degrees_of_freedom) / max(share**2, 1e-12))

    @property
    def interval(self) -> tuple[float, float]:
        """The interval that holds the true value with the probability `coverage`."""
        half = self.coverage_factor * float(self.uncertainty)
        return float(self.value) - half, float(self.value) + half

    def columns(self) -> dict[str, list]:
        """A row for each term, in SI, as `pandas.DataFrame` takes it."""
        return {field: [getattr(term, field) for term in self.terms] for field in Term._fields}

    def extended(self, name: str, deviation: ArrayLike, slope: ArrayLike) -> "Budget":
        """This budget with one more independent input."""
        xp = namespace(self, deviation, slope)
        return altered(
            self,
            names=(*self.names, name),
            deviations=xp.append(self.deviations, deviation),
            sensitivities=xp.append(self.sensitivities, slope),
        )

    def _table(self) -> Table:
        (unit, scale), total = UNITS[self.quantity], float(self.uncertainty)
        title = (
            f"{self.quantity} {with_unit(float(self.value), total, self.quantity)}; "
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
        header = ["Source", "Uncertainty (SI)", "Sensitivity (SI)", f"Contribution ({unit})", "Variance"]
        return Table(title, header, rows)


def noise_budget(estimate: Estimate, coverage: float = 0.95) -> Budget:
    """The budget of an estimate whose only uncertain input is its signal."""
    noise = getattr(estimate, "noise", None)
    xp = namespace(value_of(estimate))
    return unchecked(
        Budget,
        quantity=getattr(estimate, "quantity", "diffusivity"),
        value=value_of(estimate),
        status=xp.asarray(getattr(estimate, "status", Status.OK)),
        names=(SIGNAL_NOISE,),
        deviations=xp.reshape(getattr(estimate, "uncertainty", np.nan), 1),
        sensitivities=xp.ones(1),
        noise_degrees_of_freedom=xp.array(np.inf) if noise is None else noise.degrees_of_freedom,
        coverage=coverage,
    )


def budget(
    estimator: Estimator,
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    inputs: Mapping[str, ArrayLike] | None = None,
    noise: NoiseLike | None = None,
    coverage: float = 0.95,
    **options: Any,
) -> Budget:
    """Propagates the signal's noise and the uncertain `inputs` through any estimator, by its Jacobian.

    `inputs` maps names to standard uncertainties: a number in the geometry or pulse ("thickness",
    "inner_radius", "layers[0].diffusivity", "width"), "flash_time", or a value among the estimator's
    `options` ("amplitude"). `noise` is by default the estimator's own, estimated from the data.
    """
    if not 0 < coverage < 1:
        raise FlashError(f"coverage is a probability between 0 and 1, not {coverage}; write 0.95 for 95 %.")
    measurement = Measurement(estimator, curve, geometry, pulse, inputs, options)
    if curve.signal.ndim != 1:
        raise FlashError("A budget is for one curve; pick one, or use jax.vmap.")
    if noise is not None and options.get("priors"):
        # The fit alone knows how its priors and the noise combine.
        measurement, noise = (
            Measurement(estimator, curve, geometry, pulse, inputs, options | {"noise": noise}),
            None,
        )
    estimate = measurement(curve.signal)
    result = noise_budget(estimate, coverage)
    if noise is not None:
        noise = as_noise(noise, len(curve.signal))
        by_sample = sensitivity(estimator, curve, geometry, pulse, **options)
        deviation = jnp.sqrt(noise.propagate(by_sample[None]))[0]
        result = altered(result, deviations=deviation, noise_degrees_of_freedom=noise.degrees_of_freedom)
    elif not hasattr(estimate, "uncertainty"):
        raise FlashError("This estimator reports no uncertainty; give the signal's noise=.")
    if measurement.names:
        origin = jnp.zeros_like(measurement.deviations)
        slopes = jax.grad(lambda errors: value_of(measurement(curve.signal, errors)))(origin)
        for name, deviation, slope in zip(measurement.names, measurement.deviations, slopes, strict=True):
            result = result.extended(name, deviation, slope)
    return result


def known_factor(given: Any, name: str) -> tuple[Array, Array]:
    """A value above zero and its standard uncertainty, from a value or from that pair."""
    value, deviation = (
        concrete(as_float(part, name)) for part in (given if isinstance(given, tuple) else (given, 0))
    )
    if not is_traced((value, deviation)) and not (0 < value < np.inf and 0 <= deviation < np.inf):
        raise FlashError(f"{name} must be above zero and its uncertainty not negative; check both.")
    return value, deviation


def product(quantity: str, first: Budget, second: Budget) -> Budget:
    """Inputs of one name are one input. The two noises, which come first, are taken as independent."""
    terms: dict[str, Any] = {}
    for one, other in ((first, second), (second, first)):
        for name, deviation, slope in zip(
            one.names[1:], one.deviations[1:], one.sensitivities[1:], strict=True
        ):
            terms[name] = deviation, terms.get(name, (0, 0))[1] + slope * other.value
    of_first, of_second = (one.deviations[0] * one.sensitivities[0] for one in (first, second))
    noise = np.hypot(of_first * second.value, of_second * first.value)
    terms = {first.names[0]: (noise, 1.0)} | {name: term for name, term in terms.items() if term[0]}
    deviations, slopes = np.array(list(terms.values()), float).T
    value = first.value * second.value
    return altered(
        first, quantity=quantity, value=value, names=tuple(terms), deviations=deviations, sensitivities=slopes
    )


def conductivity(
    diffusivity: Estimate | Budget,
    *,
    density: ArrayLike | tuple[ArrayLike, ArrayLike],
    specific_heat: ArrayLike | tuple[ArrayLike, ArrayLike],
) -> Budget:
    """k = α·ρ·c in W/(m K). `density` (kg/m³) and `specific_heat` (J/(kg K)) are each a value, or a pair of a
    value and its standard uncertainty.
    """
    known = diffusivity if isinstance(diffusivity, Budget) else noise_budget(diffusivity)
    if known.quantity != "diffusivity":
        raise FlashError(f"Conductivity needs a diffusivity, not a {known.quantity}; estimate that instead.")
    factors = {
        name: known_factor(given, name)
        for name, given in (("density", density), ("specific_heat", specific_heat))
    }
    capacity = factors["density"][0] * factors["specific_heat"][0]
    result = altered(
        known,
        quantity="conductivity",
        value=known.value * capacity,
        sensitivities=known.sensitivities * capacity,
    )
    for name, (value, deviation) in factors.items():
        result = result.extended(name, deviation, result.value / value)
    return result
