"""The residuals that a fit minimises, and their Jacobian."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...noise.decorrelation import Decorrelation
from ...noise.model import Noise
from ...runtime.arrays import Array, namespace
from ...solvers.model_curve import Columns, ModelCurve, Samples, model_curve
from ..problem import FitProblem, Priors
from .coordinates import Coordinates
from .matrices import regress
from .quadratic import Optimum, Quadratic, Vector
from .robust_losses import bend


class Levels(NamedTuple):
    """Residuals are in units of `height`. A robust loss bends at a multiple of `deviation`, and a prior
    counts as one sample of `prior_weight`.
    """

    height: Float[Array, ""]
    deviation: Float[Array, ""] | float = 0.05
    prior_weight: Float[Array, ""] | float = 0.01


def at_optimum(optimum: Optimum) -> tuple[Samples, Columns]:
    """The fitted curve and its derivatives by the coordinates, where a search of a `Misfit` ended."""
    fitted, columns = optimum.near.source
    return fitted + columns @ (optimum.point - optimum.near.point), columns


class Misfit(NamedTuple):
    """Weighted residuals, and one more for each prior. Regressors are fitted anew at every point."""

    coordinates: Coordinates
    levels: Levels
    curve: ModelCurve
    signal: Samples
    factors: Samples
    regressors: Float[Array, "samples terms"] | None
    regression: Float[Array, "terms samples"] | None
    priors: Priors | None
    loss: str | None
    decorrelation: Decorrelation | None = None

    @classmethod
    def of(cls, problem: FitProblem, coordinates: Coordinates, levels: Levels) -> "Misfit":
        curve = problem.restricted
        regressors = problem.regressors
        roots = problem.root_weights
        decorrelation = None
        if problem.follows_noise and problem.noise is not None:
            decorrelation = Decorrelation.of(problem.noise, curve.used)
        regression = None
        if regressors is not None:
            regression = regress(decorrelation(regressors) if decorrelation else regressors, roots**2)
        return cls(
            coordinates,
            levels,
            model_curve(problem.model, coordinates.names, problem.solver, curve.times),
            curve.signal,
            roots / levels.height,
            regressors,
            regression,
            problem.priors,
            problem.loss,
            decorrelation,
        )

    def _decorrelated(self, values: Array) -> Array:
        return values if self.decorrelation is None else self.decorrelation(values)

    def _explained(self, values: Array) -> Array | float:
        if self.regressors is None:
            return 0.0
        return self.regressors @ (self.regression @ self._decorrelated(values))  # type: ignore[operator]

    def fitted(self, point: Vector) -> Samples:
        signal = self.curve.signal(self.coordinates.values(point))
        return signal + self._explained(self.signal - signal)

    def linearise(self, point: Vector) -> tuple[Samples, Columns]:
        """The fitted curve, and its derivatives by the coordinates."""
        signal, columns = self.curve.linearise(self.coordinates.values(point))
        columns = columns * self.coordinates.slopes(point)[None]
        return signal + self._explained(self.signal - signal), columns - self._explained(columns)

    def weighted(self, fitted: Samples, columns: Columns) -> tuple[Samples, Columns]:
        residuals = fitted - self.signal
        if self.decorrelation is not None:
            both = self.decorrelation(namespace(fitted).column_stack([residuals, columns]))
            residuals = both[:, 0]
            columns = both[:, 1:]
        return self.factors * residuals, self.factors[:, None] * columns

    def released(self, fitted: Samples, columns: Columns) -> Samples:
        """The fitted curve after the linear step that the signal alone asks for, whatever holds it back."""
        residuals, jacobian = self.weighted(fitted, columns)
        weights = namespace(residuals).ones_like(residuals)
        if self.loss is not None:
            weights = bend(residuals, self.loss, self.levels.deviation).weight
        return fitted - columns @ (regress(jacobian, weights) @ residuals)

    def scatter_of_gradient(self, jacobian: Columns, noise: Noise) -> Float[Array, "free free"]:
        """The covariance of Jᵀr under the signal's `noise`, for the weighted Jacobian J."""
        rows = jacobian.T * self.factors[None]
        if self.decorrelation is None:
            return noise.propagate(rows)
        return self.decorrelation.level**2 * (rows @ rows.T)

    def pulls(self, point: Vector) -> tuple[Float[Array, " free"], Float[Array, "free free"]]:
        """The priors' residuals and their Jacobian."""
        assert self.priors is not None
        stiffness = self.levels.prior_weight * self.priors.precisions
        pulls = stiffness * (self.coordinates.values(point) - self.priors.means)
        return pulls, np.eye(len(pulls)) * (stiffness * self.coordinates.slopes(point))[None]

    def quadratic(self, point: Vector) -> Quadratic:
        xp = namespace(point)
        source = self.linearise(point)
        residuals, jacobian = self.weighted(*source)
        if self.loss is not None:  # residuals whose squares are the loss
            ratio, weight, _ = bend(residuals, self.loss, self.levels.deviation)
            residuals = residuals * ratio**0.5
            jacobian = jacobian * (weight / ratio**0.5)[:, None]
        if self.priors is not None:
            pulls, by_point = self.pulls(point)
            residuals = xp.concatenate([residuals, pulls])
            jacobian = xp.concatenate([jacobian, by_point])
        return Quadratic.of(point, residuals, jacobian, source)
