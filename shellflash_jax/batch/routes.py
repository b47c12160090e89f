"""Which batches the quick path can take, and why not the others. It depends on the input alone."""

import jax
import numpy as np

from ..fitting.dispatch import split_batch
from ..fitting.problem import FitProblem
from ..fitting.start.values import names_with_other_starts
from ..noise.levels import sample_noise
from ..physics import paths
from ..runtime.devices import uses_accelerators
from ..solvers.modal import Modal
from .costs import is_worth_a_survey
from .table.lattice import MOST_AXES, is_surely_linear, shaping_names

# A record needs many more samples after the flash than a table has shapes.
FEWEST_SAMPLES = 32
# No table serves a curve whose noise is below this share of its range.
_NOISELESS = 1e-6


def _unsuited_options(problem: FitProblem) -> str | None:
    for name in ("optimizer", "max_steps"):
        if getattr(problem, name) is not None:
            return f"the option {name}"
    if type(problem.solver) is not Modal:
        return "the solver"
    if problem.loss is not None and problem.follows_noise:
        return "a robust loss with weights by noise"
    if problem.loss is not None and names_with_other_starts(problem.model, problem.free):
        return "a robust loss with an effect that has several optima"
    is_single = uses_accelerators() and jax.dtypes.canonicalize_dtype(float) == np.float32
    if is_single and problem.follows_noise and names_with_other_starts(problem.model, problem.free):
        return "weights by noise with an effect that has several optima, in single precision"
    return None


def _unsuited_samples(problem: FitProblem) -> str | None:
    curve = problem.curve
    if curve.times.ndim == 2 or np.ndim(curve.mask) == 2:  # type: ignore[arg-type]
        has_matrix = problem.noise is not None and problem.noise.covariance is not None
        if has_matrix or problem.follows_noise or (curve.times.ndim == 2 and problem.regressors is not None):
            return "such noise or regressors on samples that differ between curves"
    if curve.times.ndim == 2:
        return "so short a record" if curve.times.shape[1] < FEWEST_SAMPLES else None
    if not np.all(np.diff(curve.times) > 0) or not np.isfinite(curve.times).all():
        return "times that do not increase"
    shared = curve.replace(
        signal=np.zeros(len(curve.times)),
        mask=None if np.ndim(curve.mask) == 2 else curve.mask,  # type: ignore[arg-type]
    )
    is_after_flash = problem.replace(curve=shared).restricted.used & (curve.times > 0)
    return "so short a record" if is_after_flash.sum() < FEWEST_SAMPLES else None


def _has_no_noise(problem: FitProblem) -> bool:
    """As simulated curves may. The search would find that too, but only once it has built a table."""
    if uses_accelerators():  # the signals are to stay there
        return False
    for row in np.asarray(problem.curve.signal):
        signal = np.asarray(row, float)
        if not 0 < sample_noise(signal, order=6) < _NOISELESS * np.ptp(signal):
            return False
    return True


def needs_full_model(problem: FitProblem) -> str | None:
    if reason := _unsuited_options(problem) or _unsuited_samples(problem):
        return reason
    names = shaping_names(problem)
    is_tabulated = all(np.ndim(value) <= 1 for value in paths.get_all(problem.model, names))
    if problem.headline not in names or len(names) > MOST_AXES or not is_tabulated:
        return f"{len(names)} parameters that shape the curve"
    if scales_with_thickness(problem):
        names = tuple(name for name in names if name != "geometry.thickness")
    if not is_worth_a_survey(problem, names if is_surely_linear(problem.model) else (*names, "amplitude")):
        return "so small a batch"
    return "curves without noise" if _has_no_noise(problem) else None


def scales_with_thickness(problem: FitProblem) -> bool:
    """Whether the curves differ in their thickness, and depend on that through L²/α alone."""
    model = problem.model
    geometry = model.geometry
    if "geometry.thickness" not in paths.names_in(split_batch(problem)[0].model):
        return False
    has_a_length = any(one.unit == "m" for effect in model.acting for one in effect.parameters)
    is_plain_slab = geometry.is_uniform_slab and not (geometry.has_probe or has_a_length or model.effects)
    is_unconstrained = problem.priors is None and problem.bounds is None
    is_sought = model.unknown in problem.from_data and "geometry.thickness" not in problem.free
    return is_plain_slab and is_unconstrained and is_sought
