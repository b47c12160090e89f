"""Conductivity from the diffusivity, and specific heat from a sample's rise beside a reference's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..errors import FlashError
from ..fitting.results import Estimate, FitResult
from ..physics.checks import as_float
from ..runtime.arrays import concrete, is_traced
from ..text import UNNAMED
from .budget import Budget
from .estimator_budget import as_uncertain
from .propagation import SIGNAL_NOISE, Uncertain, propagate

Known = ArrayLike | tuple[ArrayLike, ArrayLike]
REFERENCE_NOISE = "reference noise"


def known(name: str, given: Known) -> Uncertain:
    """An input above zero, from its value or from a pair of that and its standard uncertainty."""
    pair = given if isinstance(given, tuple) else (given, 0)
    value, deviation = concrete([as_float(part, name) for part in pair])
    if not is_traced((value, deviation)) and not (0 < value < np.inf and 0 <= deviation < np.inf):
        raise FlashError(f"{name} must be above zero and its uncertainty not negative; check both.")
    return Uncertain.measured(name, value, deviation)


def conductivity_from(diffusivity: Any, density: Any, specific_heat: Any) -> Any:
    return diffusivity * density * specific_heat


def density_from(mass: Any, thickness: Any, diameter: Any) -> Any:
    return mass / (thickness * np.pi * diameter**2 / 4)


def absorbed_energy(amplitude: Any, depth: Any, density: Any, specific_heat: Any) -> Any:
    """The energy per heated area, times the detector's gain. `depth` is the volume over that area."""
    return amplitude * depth * density * specific_heat


def specific_heat_from(
    amplitude: Any, depth: Any, density: Any, reference_energy: Any, energy_ratio: Any
) -> Any:
    """The same balance, solved for the sample's specific heat."""
    return energy_ratio * reference_energy / (amplitude * depth * density)


def check_same_detector(amplitude: Any, reference_amplitude: Any) -> None:
    if not is_traced((amplitude, reference_amplitude)) and amplitude * reference_amplitude < 0:
        raise FlashError(
            "One signal rises and the other falls, so the detector was not the same; measure both alike."
        )


def conductivity(
    diffusivity: Estimate | Budget,
    *,
    density: ArrayLike | tuple[ArrayLike, ArrayLike],
    specific_heat: ArrayLike | tuple[ArrayLike, ArrayLike],
) -> Budget:
    """The thermal conductivity k = α·ρ·c.

    Args:
        diffusivity: An estimate of α, or its budget.
        density: In kg/m³: a value, or a pair of a value and its standard uncertainty.
        specific_heat: In J/(kg K), likewise.

    Returns:
        The budget of k, in W/(m K).

    Raises:
        FlashError: If the estimate is no diffusivity, or a value is not above zero.

    Examples:
        >>> found = sf.conductivity(sf.fit(curve, slab, pulse), density=2700, specific_heat=(896, 9))
        >>> round(float(found.value), -1), found.terms[0].name
        (220.0, 'specific_heat')
    """
    quantity = getattr(diffusivity, "quantity", "diffusivity")
    if quantity not in ("diffusivity", UNNAMED):
        raise FlashError(f"Conductivity needs a diffusivity, not a {quantity}; estimate that instead.")
    number = diffusivity._number if isinstance(diffusivity, Budget) else as_uncertain(diffusivity)
    found = propagate(
        conductivity_from, number, known("density", density), known("specific_heat", specific_heat)
    )
    status = getattr(diffusivity, "status", 0)
    coverage = getattr(diffusivity, "coverage", 0.95)
    return Budget.of("conductivity", found, status, coverage, per_estimate=found.value / number.value)


def _amplitude_and_depth(
    fit: FitResult, noise_name: str, thickness_name: str, thickness: Known | None
) -> tuple[Uncertain, Uncertain]:
    if not isinstance(fit, FitResult) or "amplitude" not in fit.free or fit.model.geometry.is_layered:
        raise FlashError(
            "Specific heat needs two results of fit, each of one material and with a free amplitude."
        )
    assert fit.noise is not None
    geometry = fit.model.geometry
    amplitude = Uncertain.measured(
        noise_name, fit.parameters["amplitude"], fit.uncertainties["amplitude"], fit.noise.degrees_of_freedom
    )
    size = known(thickness_name, geometry.thickness if thickness is None else thickness)
    return amplitude, propagate(lambda size: size * geometry.heated_depth / geometry.thickness, size)


def specific_heat(
    fit: FitResult,
    reference_fit: FitResult,
    *,
    density: Known,
    reference_density: Known,
    reference_specific_heat: Known,
    thickness: Known | None = None,
    reference_thickness: Known | None = None,
    energy_ratio: Known = 1.0,
) -> Budget:
    """The specific heat by comparison: ρ·c·L·amplitude is the same for a sample and a reference.

    The fitted amplitude is the rise without loss, so heat loss does not enter. Each input below is a value,
    or a pair of a value and its standard uncertainty. This takes the two fits as they are; `analyze` with a
    `reference` also weighs what the detector may have done to both.

    Args:
        fit: The sample's fit, with a free amplitude.
        reference_fit: The reference's.
        density: The sample's, in kg/m³.
        reference_density: The reference's, in kg/m³.
        reference_specific_heat: In J/(kg K).
        thickness: The sample's, in m. By default that of its fit, taken as exact.
        reference_thickness: The same of the reference.
        energy_ratio: The sample's absorbed energy per area times its detector gain, over the reference's.

    Returns:
        The budget of c, in J/(kg K).

    Raises:
        FlashError: If a fit has no free amplitude, is of a layered wall, or has the other sign.

    Examples:
        >>> result = sf.fit(curve, slab, pulse)
        >>> known = {"reference_density": 2700, "reference_specific_heat": 896}
        >>> round(float(sf.specific_heat(result, result, density=5400, **known).value))
        448
    """
    fit, reference_fit = concrete((fit, reference_fit))
    amplitude, depth = _amplitude_and_depth(fit, SIGNAL_NOISE, "thickness", thickness)
    of_reference = _amplitude_and_depth(
        reference_fit, REFERENCE_NOISE, "reference_thickness", reference_thickness
    )
    check_same_detector(amplitude.value, of_reference[0].value)
    reference_energy = propagate(
        absorbed_energy,
        *of_reference,
        known("reference_density", reference_density),
        known("reference_specific_heat", reference_specific_heat),
    )
    found = propagate(
        specific_heat_from,
        amplitude,
        depth,
        known("density", density),
        reference_energy,
        known("energy_ratio", energy_ratio),
    )
    statuses = fit.status, reference_fit.status
    status = jnp.maximum(*statuses) if is_traced(statuses) else np.maximum(*statuses)
    return Budget.of("specific_heat", found, status, per_estimate=-found.value / amplitude.value)
