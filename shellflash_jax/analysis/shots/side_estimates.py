"""The other estimators and the other models, which are shown beside a shot's result."""

import numpy as np

from ...errors import FlashError
from ...estimators.comparison import METHODS, Comparison
from ...fitting.dispatch import run_on_host
from ...fitting.problem import KNOWN, FitProblem
from ...fitting.results import Estimate
from ...fitting.status import Status
from ...readers.shots.shot import Shot
from ...runtime.arrays import on_host
from ..screening.finding import Finding
from ..screening.trial import Trial
from ..settings import Settings
from ..weighing.ranking import Ranking, rank_models, usual_candidates

ABOUT_INTEGRAL = "integral_"
# The closed form disagrees with the fit beyond this share of the value and this many of its uncertainties.
_APART, _APART_DEVIATIONS = 0.02, 3
# From this Biot number on, heat loss is the likely reason.
_LOSES_HEAT = 0.005
_NO_OTHER_REASON = (Status.OK, Status.UNDETERMINED, Status.NO_SOLUTION)


def _with_cooling_marked(integral: Estimate, trial: Trial) -> Estimate:
    """The closed form's own test sees only the record's tail. The fit knows more of the loss."""
    fit = trial.fit
    agrees = abs(integral.value - fit.value) < max(
        _APART * fit.value, _APART_DEVIATIONS * integral.uncertainty
    )
    if not agrees and fit.model.biot > _LOSES_HEAT and int(integral.status) in _NO_OTHER_REASON:
        return integral.replace(status=np.int32(Status.COOLING))
    return integral


def side_estimates(trial: Trial) -> tuple[Comparison, list[Finding]]:
    """The other estimators get the curve less its baseline and hum, the known detector, and the
    fit's noise.
    """
    fit = trial.fit
    model = trial.fit.model
    cleaned = trial.problem.curve.replace(signal=trial.rise + trial.residuals)
    known = {name: getattr(model, name) for name in KNOWN if name in (*trial.asked.given, *fit.free)}
    problem = on_host(FitProblem.of(cleaned, model.geometry, model.pulse, noise=fit.noise, **known))
    # The methods that search may start from the fit, and end where they would have anyway.
    starts = {name: getattr(model, name) for name in (model.unknown, "amplitude", "biot") if fit._is_settled}
    started = problem.replace(model=problem.model.replace(**starts), given=(*problem.given, *starts))

    estimates: dict[str, Estimate] = {"fit": fit}
    for name, method in list(METHODS.items())[1:]:
        try:
            estimates[name] = run_on_host(method, problem if name in ("one_step", "integral") else started)
        except FlashError:
            nothing = np.array(np.nan)
            estimates[name] = Estimate(fit.quantity, nothing, nothing, np.int32(Status.NO_SOLUTION), None)
    estimates["integral"] = integral = _with_cooling_marked(estimates["integral"], trial)
    if integral.ok:
        return Comparison(estimates), []
    code = ABOUT_INTEGRAL + Status(int(integral.status)).name.lower()
    return Comparison(estimates), [Finding(code, f"On the paper's integral estimate only: {integral.reason}")]


def ranking(trial: Trial, shot: Shot, settings: Settings) -> Ranking:
    geometry = trial.asked.model.geometry
    candidates = usual_candidates(geometry, settings.fitted)
    if geometry.is_uniform_slab and settings.diameter_for(shot) and settings.geometry is None:
        candidates["disc"] = candidates["heat loss"] | {"geometry": settings.disc_for(shot)}
    elif geometry.has_rim and not trial.fit.model.lateral_options:
        candidates["slab"] = candidates["heat loss"] | {"geometry": geometry.as_slab()}
    options = settings.fit_options | {"regressors": trial.problem.regressors}
    return rank_models(trial.problem.curve, geometry, trial.pulse, candidates=candidates, **options)
