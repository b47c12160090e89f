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
    """A closed-form start and one linear correction, with no iteration.

    The start is the paper's α = G/(mean time), with that time read from a table of curves so that loss does
    not spoil it.

    Args:
        curve: The recorded signal, or a batch of signals.
        geometry: The sample.
        pulse: The flux on the heated face.
        free: The names of the parameters to fit.
        amplitude: The final rise with no loss, in the signal's units: its value if fixed, and its start if
            free.
        biot: The heat loss hL/k, likewise.
        offset: The signal before the flash, likewise.
        coupling: The direct exchange between the faces in units of k/L, likewise.
        penetration: The depth (m) at which the pulse is absorbed, likewise.
        noise: A `Noise` or a sigma. By default it is estimated from the data.
        **known: What is known of the detector, such as its lag, by the names that `fit` takes.

    Returns:
        As for `fit`. The uncertainty includes what one step leaves, and the status is NOT_CONVERGED if that
        is much.

    Raises:
        FlashError: If the input cannot be used. In a batch, or under `jit` or `vmap`, that is a status
            instead.

    Examples:
        >>> found = sf.one_step_estimate(curve, slab, pulse)
        >>> bool(abs(found.diffusivity / 91.8e-6 - 1) < 0.02)
        True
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
