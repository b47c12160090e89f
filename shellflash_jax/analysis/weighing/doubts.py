"""What the choice of model and the calibration leave uncertain, of the unknown and of the specific heat.

`held` is the posterior of the plain model with every calibrated size held at its value. Without a
calibration, that is the first hypothesis itself.
"""

import numpy as np
from jaxtyping import Float

from .evidence import Evidence, Hypotheses
from .mixture import Mixture
from .model_space import ModelSpace

Covariance = Float[np.ndarray, "2 2"]

# A real effect has its candidate's form only roughly, so this share of a correction, beyond a small one,
# stays uncertain.
_FORM_DOUBT, _SMALL_CORRECTION = 0.13, 0.04
# The model term is at least this share of the noise's.
_LEAST_DOUBT = 0.1
# Hypotheses with less weight are left out of the mixture.
_NEGLIGIBLE = 1e-6


def value_and_doubt(
    weights: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
    plain: float,
    scale: float | None,
    corrected: bool,
) -> tuple[float, float]:
    """Of any number that each hypothesis gives with its variance. The first is the plain model's.

    The doubt is what the mixture's spread has beyond the noise. A correction is judged against `scale`, or
    against the value itself.
    """
    if weights.shape[1] == 1:  # there is no choice
        return plain, 0.0
    kept = weights > _NEGLIGIBLE
    mixture = Mixture(weights[kept], values[kept], np.sqrt(variances[kept]))
    value = mixture.median() if corrected else plain
    # Uncorrected, the spread is taken about the plain model's own mean. About the fit's value, which differs
    # from that by noise alone, the noise would count twice.
    centre = value if corrected else float(values[0, 0])
    of_choice = max(mixture.spread(centre) ** 2 - variances[0, 0], _LEAST_DOUBT**2 * variances[0, 0])
    of_form = _FORM_DOUBT * max(abs(value - plain) - _SMALL_CORRECTION * (scale or value), 0)
    return value, float(np.sqrt(of_choice + of_form**2))


def by_cause(
    weighed: Hypotheses, found: Evidence, errors: np.ndarray, variances: np.ndarray, doubt: float
) -> dict[str, float]:
    """Shares out the doubt, by each hypothesis's weight times its mean square error.

    Two effects that act together split their part evenly.
    """
    mean_squares = errors**2 + np.maximum(variances - variances[0, 0], 0)
    squares = np.nansum(np.where(found.weights > _NEGLIGIBLE, found.weights * mean_squares, 0), axis=0)
    parts = dict.fromkeys(weighed.space.candidates, 0.0)
    for one, square in zip(weighed.all, squares.tolist(), strict=True):
        for name in one.widths:
            parts[name] += square / len(one.widths)
    total = sum(parts.values()) or 1.0
    return {
        name: doubt * (parts[name] / total) ** 0.5 for name in sorted(parts, key=lambda name: -parts[name])
    }


def _unknown_and_heat(space: ModelSpace) -> Float[np.ndarray, "2 plain"]:
    """The powers of the plain parameters in the unknown, and in the factor on c if there is a reference."""
    powers = np.zeros((2, space.plain_size))
    powers[0, 0] = 1
    if len(space.records) > 1:
        powers[1, space.plain_place(1, "amplitude")] = 1
        powers[1, space.plain_place(0, "amplitude")] = -1
    return powers


def with_heat(
    space: ModelSpace, found: Evidence, held: Evidence, value: float, doubt: float, corrected: bool
) -> tuple[float, Covariance]:
    """The factor on c, and the covariance. The spread of k ∝ α·c gives the correlation of the two."""
    if len(space.records) == 1:
        return 1.0, np.diag([doubt**2, 0.0])

    def of_product(powers: np.ndarray) -> tuple[float, float]:
        """The change in the logarithm of a product of plain parameters, and that change's doubt."""
        changes = (found.means[..., : len(powers)] - space.plain_point) @ powers
        variances = abs(found.covariances @ powers @ powers)
        plain = (found.means[0, 0] - held.means[0, 0])[: len(powers)] @ powers
        return value_and_doubt(found.weights, changes, variances, plain, 1.0, corrected)

    of_diffusivity, of_heat = _unknown_and_heat(space)
    change, heat_doubt = of_product(of_heat)
    conductivity_doubt = of_product(of_diffusivity + of_heat)[1]
    crossed = (conductivity_doubt**2 - (doubt / value) ** 2 - heat_doubt**2) / 2 * value
    crossed = np.clip(crossed, -doubt * heat_doubt, doubt * heat_doubt)
    return float(np.exp(change)), np.array([[doubt**2, crossed], [crossed, heat_doubt**2]])


def left_by_calibration(space: ModelSpace, found: Evidence, held: Evidence, slope: float) -> Covariance:
    """How much the plain model's covariance grows when the calibrated sizes may vary.

    `slope` is that of the unknown by its coordinate.
    """
    powers = _unknown_and_heat(space) * np.array([[slope], [1.0]])
    growth = powers @ (found.covariances[0, 0] - held.covariances[0, 0]) @ powers.T
    # A bound cuts the two posteriors differently, so the growth may come out a little below zero.
    variances = np.maximum(growth.diagonal(), 0)
    largest = np.sqrt(np.outer(variances, variances))
    return np.clip(growth, -largest, largest)
