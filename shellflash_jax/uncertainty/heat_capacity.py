"""Specific heat, by comparing a sample's rise with a reference's."""

from typing import Any

from jaxtyping import Array, ArrayLike

from ..errors import FlashError
from ..fitting.results import FitResult
from ..runtime.arrays import concrete, is_traced, namespace, unchecked
from .budget import SIGNAL_NOISE, Budget, known_factor

Known = ArrayLike | tuple[ArrayLike, ArrayLike]


def heated_depth(fit: FitResult) -> Array:
    """The sample's volume over its heated area (m)."""
    if not isinstance(fit, FitResult) or "amplitude" not in fit.free or hasattr(fit.model.geometry, "layers"):
        raise FlashError(
            "Specific heat needs two results of fit, each of one material and with a free amplitude."
        )
    wall = fit.model.wall
    return (
        fit.model.geometry.thickness
        * wall.volume(wall.starts, wall.widths)[0]
        / wall.area(1.0 - wall.outward)
    )


def compared(
    fit: FitResult, reference: tuple[Any, Any], status: Any, factors: dict[str, tuple[Known, int]], scale: Any
) -> Budget:
    """`reference` is its amplitude with the uncertainty. `factors` are the other inputs, each
    with its power.
    """
    amplitude, doubt = fit.parameters["amplitude"], fit.uncertainties["amplitude"]
    if not is_traced((amplitude, reference)) and amplitude * reference[0] < 0:
        raise FlashError(
            "One signal rises and the other falls, so the detector was not the same; measure both alike."
        )
    terms = {name: (*known_factor(given, name), power) for name, (given, power) in factors.items()}
    terms = {SIGNAL_NOISE: (amplitude, doubt, -1), "reference noise": (*reference, 1)} | terms
    xp = namespace(terms)
    values, deviations, powers = (xp.array(column) for column in zip(*terms.values(), strict=True))
    value = scale * xp.prod(values**powers)
    slopes = powers * value / values
    assert fit.noise is not None
    return unchecked(
        Budget,
        quantity="specific_heat",
        value=value,
        status=xp.maximum(fit.status, status),
        names=tuple(terms),
        # As in every budget, the signal's noise is given by its effect.
        deviations=xp.append(abs(deviations[0] * slopes[0]), deviations[1:]),
        sensitivities=xp.append(1.0, slopes[1:]),
        noise_degrees_of_freedom=fit.noise.degrees_of_freedom,
        coverage=0.95,
    )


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
    """c in J/(kg K), from ρ·c·L·amplitude being the same for sample and reference. Heat loss does not enter.

    Each input is in SI, and is a value or a pair of a value and its standard uncertainty. The thicknesses are
    by default the fits' own, taken as exact. `energy_ratio` is the sample's absorbed energy per area times
    its detector gain, over the reference's.
    """
    fit, reference_fit = concrete((fit, reference_fit))
    depths = heated_depth(fit), heated_depth(reference_fit)
    sizes = [one.model.geometry.thickness for one in (fit, reference_fit)]
    factors = {
        "thickness": (sizes[0] if thickness is None else thickness, -1),
        "reference_thickness": (sizes[1] if reference_thickness is None else reference_thickness, 1),
        "density": (density, -1),
        "reference_density": (reference_density, 1),
        "reference_specific_heat": (reference_specific_heat, 1),
        "energy_ratio": (energy_ratio, 1),
    }
    reference = reference_fit.parameters["amplitude"], reference_fit.uncertainties["amplitude"]
    return compared(
        fit, reference, reference_fit.status, factors, depths[1] / sizes[1] * sizes[0] / depths[0]
    )
