"""How an estimate answers to each sample."""

from typing import Any

from jaxtyping import Array, Float

from ..fitting.dispatch import Estimator
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from .inputs import Measurement
from .own_estimators import slopes_by_sample


def sensitivity(
    estimator: Estimator, curve: Thermogram, geometry: AbstractGeometry, pulse: AbstractPulse, **options: Any
) -> Float[Array, "*batch samples"]:
    """dα/dT̃ᵢ: how far the estimate moves for each sample of the signal, by reverse-mode autodiff.

    For the paper's closed form with T∞ known, that is α²·wᵢ/(G·T∞), where wᵢ are the trapezoid weights. A fit
    is differentiated at its optimum, not through its iterations.

    Args:
        estimator: Such as `fit`, or your own function of (curve, geometry, pulse), written with `jax.numpy`.
        curve: The recorded signal, or a batch of signals.
        geometry: The sample.
        pulse: The flux on the heated face.
        **options: For the estimator.

    Returns:
        The derivatives, in m²/s per unit of the signal, shaped like the signal. A failed estimate gives NaN.

    Raises:
        FlashError: If the estimator refuses the curve, or JAX cannot differentiate it.

    Examples:
        >>> sf.sensitivity(sf.integral_estimate, curve, slab, pulse).shape
        (1001,)
    """
    return slopes_by_sample(Measurement(estimator, curve, geometry, pulse, None, options))
