"""An integral method that allows heat loss and a finite record."""

import numpy as np
from jaxtyping import ArrayLike

from ..fitting.dispatch import run
from ..fitting.problem import KNOWN, Problem, check_names
from ..fitting.results import Estimate
from ..fitting.search.matrices import inverse_root
from ..noise.model import NoiseLike
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..runtime.arrays import namespace
from . import sample_weights
from .matched_sums import first_look, match

# In inverse half-rise times. Together they span the shapes by which diffusivity, loss and offset act.
_DECAYS = (0.04, 0.25, 0.6, 1.3, 2.8)
# Added to the sums' overlaps, as a share of each, since neighbouring decays are nearly alike.
_RIDGE = 1e-5


def transform(problem: Problem) -> Estimate:
    xp = namespace(problem)
    curve = problem.curve
    shape = first_look(problem)
    decays = np.array(_DECAYS) / shape[0].crossings[1]
    fading = decays[:, None] * xp.exp(-xp.outer(decays, xp.maximum(curve.times, 0)))
    baseline = sample_weights.mean_over(curve, curve.times < 0)
    weights = xp.vstack([fading * sample_weights.trapezoid(curve)[None], baseline])
    # Sums made independent under white noise are weighted as well as they can be.
    overlap = xp.nan_to_num(weights @ weights.T, posinf=0, neginf=0)
    ridge = xp.diag(xp.where(overlap.diagonal() == 0, 1, _RIDGE * overlap.diagonal()))
    weights = inverse_root((overlap + ridge) * (curve.used.sum() + 1)) @ weights
    return match(
        problem, shape, problem.noise, of_signal=weights, of_model=weights, loses_heat=True, cases=[]
    )


def transform_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    **known: ArrayLike,
) -> Estimate:
    """Matches ∫ T(t)·exp(−st) dt over the record, at five values of s, with the model's.

    That fixes diffusivity, amplitude, Biot number and offset. The integrals stop where the record does, so
    nothing is assumed of the unrecorded tail.

    Args:
        curve: The recorded signal, or a batch of signals.
        geometry: The sample.
        pulse: The flux on the heated face.
        offset: The signal before the flash. By default it comes from the data.
        noise: A `Noise` or a sigma. By default it is estimated from the data.
        **known: What is known of the detector, such as its lag, by the names that `fit` takes.

    Returns:
        The estimate.

    Raises:
        FlashError: If the input cannot be used. In a batch, or under `jit` or `vmap`, that is a status
            instead.

    Examples:
        >>> found = sf.transform_estimate(curve, slab, pulse)
        >>> bool(abs(found.diffusivity / 91.8e-6 - 1) < 0.02)
        True
    """
    check_names(known, KNOWN)
    return run(transform, Problem.of(curve, geometry, pulse, noise=noise, offset=offset, **known))
