"""The first step of a least-squares fit, alone."""

from collections.abc import Iterable

from jaxtyping import ArrayLike

from ..fitting.dispatch import run
from ..fitting.engine import step_once
from ..fitting.problem import DEFAULT_FREE, KNOWN, FitProblem, check_names
from ..fitting.results import FitResult
from ..noise.model import NoiseLike
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram


def one_step_estimate(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    free: Iterable[str] = DEFAULT_FREE,
    amplitude: ArrayLike | None = None,
    biot: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    coupling: ArrayLike | None = None,
    penetration: ArrayLike | None = None,
    noise: NoiseLike | None = None,
    **known: ArrayLike,
) -> FitResult:
    """A closed-form start and one linear correction, with no iteration. Arguments are as for `fit`.

    The start is the paper's α = G/lag, with the lag read from a table of curves so that loss does not spoil
    it. The uncertainty includes what one step leaves; the status is NOT_CONVERGED when that is large.
    """
    check_names(known, KNOWN)
    values = {
        "amplitude": amplitude,
        "biot": biot,
        "offset": offset,
        "coupling": coupling,
        "penetration": penetration,
    }
    return run(step_once, FitProblem.of(curve, geometry, pulse, free=free, noise=noise, **values, **known))  # type: ignore[arg-type]
