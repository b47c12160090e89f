"""One curve put to the tests of `goodness.py` and `statements.py`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...physics.model import FlashModel
from ...physics.thermogram import Thermogram
from ...runtime.arrays import Array, namespace
from ...solvers.model_curve import Columns, Samples
from ..problem import FitProblem, Problem
from ..search.coordinates import Coordinates
from ..search.quadratic import Optimum
from ..search.residuals import Levels, Misfit
from ..search.robust_losses import pulling
from ..status import Status, first_of
from .covariance import Sandwich, parameter_count
from .goodness import Shapes, misses, missing_shapes
from .statements import StatedNoise, is_against_bound, is_against_prior
from .stretches import Cuts, Stretches


class Agreement(NamedTuple):
    """A `status` of MISFIT, WRONG_NOISE or OK, and whether a misfit `is_gross`, for each curve or for one."""

    status: Int[Array, "*curves"]
    is_gross: Bool[Array, "*curves"]

    @classmethod
    def of(
        cls,
        stretches: Stretches,
        shapes_of: Callable[[Any], Shapes],
        stated: StatedNoise | None,
        parameters: Any,
    ) -> "Agreement":
        found = misses(stretches, shapes_of, 0.0 if stated is None else stated.inflation)
        cases = [(found.is_misfit, Status.MISFIT)]
        if stated is not None:
            cases.append((stated.is_exceeded(stretches, parameters), Status.WRONG_NOISE))
        return cls(first_of(*cases), found.is_gross)


class Residuals(NamedTuple):
    """What a model leaves of a curve.

    Attributes:
        curve: With all that is left out in its mask.
        model: The model.
        fitted: Its signal.
        values: The signal less that, with outliers drawn in as far as a robust loss has them.
        factors: By which the samples count: the roots of their weights, or 1/σ of a `stated` noise.
        stated: The noise, if the user gave it.
        parameters: How many were fitted.
    """

    curve: Thermogram
    model: FlashModel
    fitted: Samples
    values: Samples
    factors: Float[Array, " samples"]
    stated: StatedNoise | None
    parameters: Any

    @classmethod
    def of(
        cls, problem: Problem, curve: Thermogram, model: FlashModel, fitted: Samples, parameters: int
    ) -> "Residuals":
        xp = namespace(curve, fitted)
        values = xp.where(curve.used, curve.signal - fitted, 0)
        if problem.noise is None:
            return cls(curve, model, fitted, values, xp.ones_like(values), None, parameters)
        stated = StatedNoise.of(problem.noise, curve.used)
        return cls(curve, model, fitted, values, stated.factors, stated, parameters)

    @classmethod
    def of_fit(cls, problem: FitProblem, model: FlashModel, fitted: Samples) -> "Residuals":
        plain = cls.of(problem, problem.restricted, model, fitted, parameter_count(problem))
        roots = problem.root_weights
        values = plain.values
        if problem.loss is not None:
            values = values * pulling(values * roots, plain.curve.used, problem.loss)
        return plain._replace(values=values, factors=roots if plain.stated is None else plain.factors)

    @property
    def reduced_chi_square(self) -> Array:
        if self.stated is None:
            return namespace(self.values).asarray(np.nan)
        scaled = self.values * self.factors
        return self.stated.reduced_chi_square(scaled @ scaled, self.curve.used.sum(), self.parameters)

    def agreement(self, columns_of: Callable[[], Columns]) -> Agreement:
        """`columns_of()` gives the curve's derivatives by the free coordinates, the result's first."""
        curve = self.curve
        cuts = Cuts.of(curve.times[None], None if curve.mask is None else curve.mask[None])
        stretches = Stretches.of((self.values * self.factors)[None], cuts)

        def shapes_of(_: Any) -> Shapes:
            columns = cuts.sums(columns_of().T * self.factors[None])
            rise = self.fitted - self.model.offset
            return Shapes(columns[None], missing_shapes(curve.times[None], rise[None], cuts, self.factors))

        status, is_gross = Agreement.of(stretches, shapes_of, self.stated, self.parameters)
        return Agreement(status[0], is_gross[0])


def _result_first(problem: FitProblem, columns: Columns) -> Columns:
    first = problem.free.index(problem.headline)
    ordered = columns[:, np.argsort(np.arange(len(problem.free)) != first, kind="stable")]
    return ordered if problem.regressors is None else namespace(ordered).hstack([ordered, problem.regressors])


def curve_status(problem: FitProblem, model: FlashModel, fitted: Samples, columns: Columns) -> Int[Array, ""]:
    """MISFIT, WRONG_NOISE or OK."""
    residuals = Residuals.of_fit(problem, model, fitted)
    return residuals.agreement(lambda: _result_first(problem, columns)).status


def agreement_of(problem: FitProblem, plain: FlashModel, residuals: Samples) -> Agreement:
    """On the host, for what a better model than the `plain` fit leaves."""

    def columns_of() -> Columns:
        coordinates = Coordinates.around(plain, problem.free, plain.amplitude, plain.wall.lag)
        misfit = Misfit.of(problem.replace(model=plain), coordinates, Levels(plain.amplitude))
        return _result_first(problem, misfit.linearise(coordinates.point(plain))[1])

    with np.errstate(all="ignore"):
        fitted = problem.restricted.signal - residuals
        return Residuals.of_fit(problem, plain, fitted).agreement(columns_of)


class Conflicts(NamedTuple):
    """The free parameters whose prior, and whose bounds, the curve contradicts."""

    priors: Bool[Array, "*curves free"]
    bounds: Bool[Array, "*curves free"]

    @classmethod
    def of(cls, problem: FitProblem, misfit: Misfit, optimum: Optimum, found: Sandwich) -> "Conflicts":
        point = optimum.point
        xp = namespace(point)
        priors = bounds = xp.zeros(len(point), bool)
        deviations = abs(found.covariance.diagonal()) ** 0.5
        if problem.priors is not None:
            pulls, slopes = misfit.pulls(point)
            unit = misfit.levels.prior_weight
            stiffness = slopes.diagonal()
            following = found.inverse.diagonal() * stiffness**2
            priors = is_against_prior(pulls / unit, deviations * stiffness / unit, following)
        if problem.bounds is not None:
            is_result = np.array(problem.free) == problem.headline
            step = optimum.unbounded_step
            bounds = is_against_bound(point, misfit.coordinates.stated_ends, step, deviations, is_result)
        return cls(priors, bounds)

    @property
    def cases(self) -> list[tuple[Any, Status]]:
        return [
            (self.priors.any(axis=-1), Status.WRONG_PRIOR),
            (self.bounds.any(axis=-1), Status.WRONG_BOUNDS),
        ]

    @property
    def named(self) -> Bool[Array, " free"]:
        """Those that the status is about."""
        return namespace(self).where(self.priors.any(), self.priors, self.bounds)
