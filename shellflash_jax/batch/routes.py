"""Which of the two quick paths a batch can take, and why not."""

import jax
import numpy as np

from ..fitting.dispatch import split_batch
from ..fitting.problem import FitProblem
from ..physics.geometry import CylindricalShell, Slab, SphericalShell
from ..solvers.modal import Modal

_IN_TABLE = {"diffusivity", "contact_resistance", "amplitude", "biot", "offset", "drift"}
_IN_BINS = _IN_TABLE | {"shift", "curvature", "highpass_time"}
_FEWEST_SAMPLES, _MOST_TABULATED, _FEWEST_BINNED = 32, 20_000, 150


def _own_sizes(problem: FitProblem) -> bool:
    return bool(jax.tree.leaves(split_batch(problem)[0].model.geometry))


def needs_full_model(problem: FitProblem) -> str | None:
    """What rules out both paths."""
    special = [
        name
        for name in ("optimizer", "max_steps", "weights", "regressors", "loss", "priors")
        if getattr(problem, name) is not None
    ]
    if special:
        return f"the option {special[0]}"
    if type(problem.solver) is not Modal:
        return "the solver"
    if problem.unknown not in problem.free:
        return f"a fixed {problem.unknown}"
    return "so short a record" if problem.curve.signal.shape[-1] < _FEWEST_SAMPLES else None


def suits_table(problem: FitProblem) -> bool:
    """Times, pulse and detector are shared. So is the sample, but for a slab's thickness."""
    each, model, times = split_batch(problem)[0], problem.model, problem.curve.times
    thickness_alone = type(model.geometry) is Slab and model.penetration is None
    return (
        len(jax.tree.leaves(each)) == 1 + (thickness_alone and _own_sizes(problem))
        and len(times) <= _MOST_TABULATED
        and set(problem.free) <= _IN_TABLE
        and model.curvature is None
        and bool(np.all(np.diff(np.asarray(times)) > 0))
    )


def rules_out_bins(problem: FitProblem) -> str | None:
    model, noise = problem.model, problem.noise
    if others := sorted(set(problem.free) - _IN_BINS):
        return f"a free {others[0]}"
    if (
        type(model.geometry) not in (Slab, CylindricalShell, SphericalShell)
        or not model.opaque
        or model.geometry.face != "rear"
    ):
        return "this kind of sample, beyond the table"
    if type(model.geometry) is not Slab and _own_sizes(problem):
        return "shells of different radii"
    if noise is not None and (noise.sigma.ndim or np.any(np.asarray(noise.correlations) < 0)):
        return "this kind of noise, beyond the table"
    return "so short a record" if problem.curve.signal.shape[-1] < _FEWEST_BINNED else None
