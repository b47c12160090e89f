"""Each hypothesis's evidence and posterior, by Laplace's method about its own fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ...fitting.levenberg_marquardt import levenberg_marquardt
from ...fitting.quadratic import Dense, Limits, Quadratic
from .candidates import SLOW_TIME_WIDTH, Hypothesis
from .family import Family, Linearised, Point

# Beyond a move of this much in the plain fit's coordinates, a linearisation is made again.
_LINEAR_RANGE = 0.02
_MOST_REFITS = 12


class Whitening(NamedTuple):
    """Several accounts of the noise: for each, the map that makes it white, and its log prior less log det."""

    maps: Float[np.ndarray, "noises bins bins"]
    log_weights: Float[np.ndarray, " noises"]

    @classmethod
    def of(cls, covariances: np.ndarray, priors: np.ndarray) -> "Whitening":
        factors = np.linalg.cholesky(covariances)
        return cls(np.linalg.inv(factors), np.log(priors) - np.log(factors.diagonal(0, 1, 2)).sum(axis=1))


class Posterior(NamedTuple):
    """`variances` are those of the first coordinate, which is the sample's unknown."""

    weights: Float[np.ndarray, "noises hypotheses"]
    means: Float[np.ndarray, "noises hypotheses size"]
    variances: Float[np.ndarray, "noises hypotheses"]


class _Penalised(NamedTuple):
    """One hypothesis as the engine's objective."""

    family: Family
    data: np.ndarray
    whitening: np.ndarray
    centre: Point
    precisions: Point

    def quadratic(self, point: Point) -> Quadratic:
        found, pulls = self.family.linearise(point), self.precisions * (point - self.centre)
        residuals, jacobian = self.whitening @ (found.curve - self.data), self.whitening @ found.columns
        normal = Dense(jacobian.T @ jacobian + np.diag(self.precisions**2))
        gradient = residuals @ jacobian + pulls * self.precisions
        return Quadratic(point, normal, gradient, residuals @ residuals + pulls @ pulls, found)


class Contest:
    """All hypotheses on one record. Each starts linearised at the plain fit, and is fitted when that matters."""

    def __init__(
        self, family: Family, hypotheses: list[Hypothesis], residuals: np.ndarray, beliefs: tuple[Point, Point]
    ) -> None:
        """`beliefs` are the centres and precisions of priors on the plain fit's own coordinates."""
        self.family, self.hypotheses, base = family, hypotheses, len(family.coordinates.names)
        origins = {time: family.linearise(family.origin(time)) for time in {one.slow_time for one in hypotheses}}
        self.fits = [origins[one.slow_time] for one in hypotheses]
        self.plain, self.data = self.fits[0].curve, self.fits[0].curve + residuals
        self._has_own_fit = np.zeros(len(hypotheses), bool)
        self._centres = np.array([fit.point for fit in self.fits])
        self._precisions = np.zeros_like(self._centres)
        self._centres[:, :base], self._precisions[:, :base] = beliefs
        self._log_priors = np.array([one.log_prior for one in hypotheses])
        for row, one in enumerate(hypotheses):
            widths = {family.place(name): width for name, width in one.widths.items()}
            if "slow_share" in one.widths and not family.knows_slow_time:
                widths[-1] = SLOW_TIME_WIDTH
            self._precisions[row, list(widths)] = 1 / np.array(list(widths.values()))
        present = self._precisions[:, base:] > 0
        self._active = np.hstack([np.ones((len(hypotheses), base), bool), present])
        # What is left of each prior above its bound.
        mass = special.ndtr(-np.maximum(family.lower[base:], -1e9) * self._precisions[:, base:])
        self._log_priors += np.log(np.where(present, self._precisions[:, base:] / mass, 1)).sum(axis=1)
        self._order = np.argsort(~self._active, axis=1, kind="stable")[:, : self._active.sum(axis=1).max()]

    def posterior(self, whitening: Whitening) -> Posterior:
        rows, order = np.arange(len(self.fits))[:, None], self._order
        distinct = {id(fit): fit for fit in self.fits}
        which = np.array([list(distinct).index(id(fit)) for fit in self.fits])
        stacked = np.array([np.column_stack([fit.columns, fit.curve - self.data]) for fit in distinct.values()])
        white = whitening.maps[:, None] @ stacked[None]
        products = white.swapaxes(2, 3) @ white

        points = np.array([fit.point for fit in self.fits])
        active, precisions = self._active[rows, order], self._precisions[rows, order]
        pulls = precisions * (points - self._centres)[rows, order]
        normal = products[:, which[:, None, None], order[:, :, None], order[:, None]]
        normal = normal * (active[:, :, None] & active[:, None]) * (1 + 1e-13 * np.eye(order.shape[1]))
        normal += np.eye(order.shape[1]) * (precisions**2 + ~active + 1e-6)[:, None]
        gradient = products[:, which[:, None], order, -1] * active + pulls * precisions
        covariance = np.linalg.inv(normal)
        steps = -(covariance @ gradient[..., None])[..., 0]
        squares = products[:, which, -1, -1] + (pulls**2).sum(axis=1) + (gradient * steps).sum(axis=2)
        evidence = whitening.log_weights[:, None] + self._log_priors - (squares + np.linalg.slogdet(normal)[1]) / 2

        room = np.where(active, (points - self.family.lower)[rows, order], np.inf)
        for column in np.flatnonzero((room < 9).any(axis=0)):
            evidence += _truncate(steps, covariance, column, np.minimum(room[:, column], 1e9))
        evidence = np.nan_to_num(evidence, nan=-np.inf)
        weights, means = np.exp(evidence - evidence.max()), np.tile(points, (len(evidence), 1, 1))
        means[:, rows, order] += steps
        return Posterior(weights / weights.sum(), means, abs(covariance[..., 0, 0]))

    def curve(self, row: int, point: Point) -> np.ndarray:
        fit = self.fits[row]
        return fit.curve + fit.columns @ (point - fit.point)

    def refine(self, whitening: Whitening, found: Posterior) -> bool:
        """Fits the hypotheses that matter and lie far from their linearisation. Says whether there were any."""
        base, weights = len(self.family.coordinates.names), found.weights.sum(axis=0)
        moves = abs(found.means[0] - np.array([fit.point for fit in self.fits]))
        stale = (moves[:, :base].max(axis=1) > _LINEAR_RANGE) | (moves[:, -1] > 0.2)
        alone = np.array([len(one.widths) == 1 for one in self.hypotheses])
        # Once the plain model is out, a large effect may look poor only because it was linearised.
        untried = alone & ~self._has_own_fit & (weights[0] < 1e-3)
        chosen = [row for row in np.argsort(-weights) if stale[row] and weights[row] > 0.03 * weights.max()]
        chosen = list(dict.fromkeys([*chosen[:_MOST_REFITS], *np.flatnonzero(untried & stale)]))
        moved = [self._refit(row, whitening.maps[0]) for row in chosen]
        self._share_fits(self.posterior(whitening).weights.sum(axis=0) if any(moved) else weights)
        return any(moved)

    def _refit(self, row: int, whitening: np.ndarray) -> bool:
        start, active, family = self.fits[row].point, self._active[row], self.family
        objective = _Penalised(family, self.data, whitening, self._centres[row], self._precisions[row])
        lower, upper = np.where(active, family.lower, start), np.where(active, family.upper, start)
        limits = Limits(lower, upper, np.asarray(len(self.data), float), np.asarray(1e-12))  # type: ignore[arg-type]
        # A third of a standard uncertainty from the optimum is well within the linear range.
        found: Linearised = levenberg_marquardt(objective, start, limits, 25, slack=1e5).near.source  # type: ignore[arg-type]
        self.fits[row], self._has_own_fit[row] = found, True
        return bool(abs(found.point - start).max() > 1e-3)

    def _share_fits(self, weights: np.ndarray) -> None:
        """A hypothesis without a fit of its own is linearised at the best one that it contains."""
        fitted = [(row, self.hypotheses[row]) for row in np.argsort(-weights) if self._has_own_fit[row]]
        for row in np.flatnonzero(~self._has_own_fit):
            own = self.hypotheses[row]
            for other, one in fitted:
                same_path = one.slow_time == own.slow_time or "slow_share" not in own.widths
                if one.widths.keys() <= own.widths.keys() and same_path:
                    self.fits[row] = self.fits[other]
                    break


def _truncate(steps: np.ndarray, covariance: np.ndarray, column: int, room: np.ndarray) -> np.ndarray:
    """Cuts each normal posterior where `column` falls `room` below its point, and matches moments, in place.

    It returns the log of the share that is left.
    """
    deviation = np.sqrt(abs(covariance[..., column, column]))
    margin = np.clip((steps[..., column] + room) / deviation, -1e3, 40)
    left = special.log_ndtr(margin)
    hazard = np.exp(-(margin**2) / 2 - left) / np.sqrt(2 * np.pi)
    along = covariance[..., column] / deviation[..., None]
    steps += along * hazard[..., None]
    shrink = np.clip(hazard * (hazard + margin), 0, 1 - 1e-6)
    covariance -= along[..., None] * along[..., None, :] * shrink[..., None, None]
    return left
