"""The least-squares fit."""

from collections.abc import Iterable, Mapping
from typing import Any

from jaxtyping import ArrayLike, Float

from ..fitting.dispatch import run
from ..fitting.engine import converge
from ..fitting.problem import DEFAULT_FREE, FitProblem
from ..fitting.results import FitResult
from ..noise.model import NoiseLike
from ..physics.geometry import AbstractGeometry
from ..physics.nonlinearity import Nonlinearity
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..solvers.base import AbstractSolver


def fit(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    free: Iterable[str] = DEFAULT_FREE,
    diffusivity: ArrayLike | None = None,
    contact_resistance: ArrayLike | None = None,
    amplitude: ArrayLike | None = None,
    biot: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    shift: ArrayLike | None = None,
    coupling: ArrayLike | None = None,
    penetration: ArrayLike | None = None,
    response_time: ArrayLike | None = None,
    slow_share: ArrayLike | None = None,
    slow_time: ArrayLike | None = None,
    highpass_time: ArrayLike | None = None,
    curvature: ArrayLike | None = None,
    curvature_amplitude: ArrayLike | None = None,
    anisotropy: ArrayLike | None = None,
    nonlinear: Nonlinearity | None = None,
    priors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    window: tuple[float, float] | None = None,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    loss: str | None = None,
    regressors: Float[ArrayLike, "samples terms"] | None = None,
    noise: NoiseLike | None = None,
    solver: AbstractSolver | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> FitResult:
    """Least squares on the parameters of a `FlashModel` that `free` names, started from the data.

    - `free`: the model's own parameters, or numbers inside it, such as "pulse.width". "diffusivity" stands
      for a layered wall's unknown, whichever it is.
    - `diffusivity` to `anisotropy`: the value of a fixed parameter, or the start of a free one. Left out, a
      fixed parameter has no effect; the unknown and the amplitude must be free or given.
    - `priors`: {name: (value, standard uncertainty)}. Such a parameter is freed, and held by its prior.
    - `window` (start, end) in seconds and `mask` choose the samples. `weights` are relative, as 1/σ².
    - `loss`: "huber", "soft_l1" or "cauchy", scaled by the noise in the data.
    - `regressors`: further shapes in the signal, such as hum, each fitted with its own coefficient.
    - `noise`: a `Noise` or a sigma. By default its level and correlation are estimated from the residuals.
    - `optimizer`: any Optax optimiser. By default, Levenberg–Marquardt.
    """
    problem = FitProblem.of(
        curve,
        geometry,
        pulse,
        free=free,
        diffusivity=diffusivity,
        contact_resistance=contact_resistance,
        amplitude=amplitude,
        biot=biot,
        offset=offset,
        drift=drift,
        shift=shift,
        coupling=coupling,
        penetration=penetration,
        response_time=response_time,
        slow_share=slow_share,
        slow_time=slow_time,
        highpass_time=highpass_time,
        curvature=curvature,
        curvature_amplitude=curvature_amplitude,
        anisotropy=anisotropy,
        nonlinear=nonlinear,
        priors=priors,
        window=window,
        mask=mask,
        weights=weights,
        loss=loss,
        regressors=regressors,
        noise=noise,
        solver=solver,
        optimizer=optimizer,
        max_steps=max_steps,
    )
    return run(converge, problem)
