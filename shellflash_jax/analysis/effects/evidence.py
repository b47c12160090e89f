"""Each hypothesis's evidence and posterior, by Laplace's method about its own fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ...fitting.levenberg_marquardt import levenberg_marquardt
from ...fitting.quadratic import Dense, Limits, Quadratic
from .candidates import SLOW_TIME_WIDTH, Hypothesis
from .family import Family, Linearised, Point

# A linearisation is made again once its own error may reach this many standard deviations of the noise.
_LINEAR_ERROR = 0.4
_MOST_REFITS = 8


class Whitening(NamedTuple):
    """Several accounts of the noise: for each, the map that makes it white, and its log prior
    less log det.
    """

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
        return Quadratic(point, normal, gradient, residuals @ residuals + pulls @ pulls, found)  # type: ignore[arg-type]


class Contest:
    """All hypotheses on one record. Each starts linearised at the plain fit, and is fitted when
    that matters.
    """

    def __init__(
        self,
        family: Family,
        hypotheses: list[Hypothesis],
        residuals: np.ndarray,
        beliefs: tuple[Point, Point],
    ) -> None:
        """`beliefs` are the centres and precisions of priors on the plain fit's own coordinates."""
        self.family, self.hypotheses, base = family, hypotheses, len(family.coordinates.names)
        origins = {
            time: family.linearise(family.origin(time)) for time in {one.slow_time for one in hypotheses}
        }
        self.fits = [origins[one.slow_time] for one in hypotheses]
        self.plain, self.data = self.fits[0].curve, self.fits[0].curve + residuals
        self._has_own_fit = np.zeros(len(hypotheses), bool)
        self._apart = np.array([one.slow_sensor for one in hypotheses])
        self._centres = np.array([fit.point for fit in self.fits])
        self._precisions = np.zeros_like(self._centres)
        self._centres[:, :base], self._precisions[:, :base] = beliefs
        self._log_priors = np.array([one.log_prior for one in hypotheses])
        self._lower = np.tile(family.lower, (len(hypotheses), 1))
        for row, one in enumerate(hypotheses):
            if one.only_late:
                self._lower[row, family.place("shift")] = 0
            widths = {family.place(name): width for name, width in one.widths.items()}
            if "slow_share" in one.widths and not family.knows_slow_time:
                widths[-1] = SLOW_TIME_WIDTH
            self._precisions[row, list(widths)] = 1 / np.array(list(widths.values()))
        present = self._precisions[:, base:] > 0
        self._active = np.hstack([np.ones((len(hypotheses), base), bool), present])
        # What is left of each prior above its bound.
        mass = special.ndtr(-np.maximum(self._lower[:, base:], -1e9) * self._precisions[:, base:])
        self._log_priors += np.log(np.where(present, self._precisions[:, base:] / mass, 1)).sum(axis=1)
        self._order = np.argsort(~self._active, axis=1, kind="stable")[:, : self._active.sum(axis=1).max()]

    def search_apart(self, whitening: Whitening) -> None:
        """Fits a slow sensor from its own start. If that only leads back, the other hypotheses cover it."""
        for row in np.flatnonzero(self._apart).tolist():
            start = self.family.with_slow_sensor(self.fits[row].point)
            place = self.family.place("response_time")
            self._refit(row, whitening.maps[0], start)
            self._log_priors[row] -= 1e3 * (self.fits[row].point[place] < 0.4 * start[place])

    def posterior(self, whitening: Whitening) -> Posterior:
        rows, order = np.arange(len(self.fits))[:, None], self._order
        distinct = {id(fit): fit for fit in self.fits}
        which = np.array([list(distinct).index(id(fit)) for fit in self.fits])
        stacked = np.array(
            [np.column_stack([fit.columns, fit.curve - self.data]) for fit in distinct.values()]
        )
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
        evidence = (
            whitening.log_weights[:, None] + self._log_priors - (squares + np.linalg.slogdet(normal)[1]) / 2
        )

        room = np.where(active, (points - self._lower)[rows, order], np.inf)
        for column in np.flatnonzero((room < 9).any(axis=0)).tolist():
            evidence += _truncate(steps, covariance, column, np.minimum(room[:, column], 1e9))
        evidence = np.nan_to_num(evidence, nan=-np.inf)
        weights, means = np.exp(evidence - evidence.max()), np.tile(points, (len(evidence), 1, 1))
        means[:, rows, order] += steps
        return Posterior(weights / weights.sum(), means, abs(covariance[..., 0, 0]))

    def curve(self, row: int, point: Point) -> np.ndarray:
        fit = self.fits[row]
        return fit.curve + fit.columns @ (point - fit.point)

    def refine(self, whitening: Whitening, found: Posterior) -> bool:
        """Fits the hypotheses that matter and lie far from their linearisation. Says whether
        there were any.
        """
        base, weights = len(self.family.coordinates.names), found.weights.sum(axis=0)
        targets = np.clip(found.means[0], self._lower, self.family.upper)
        moves = abs(targets - np.array([fit.point for fit in self.fits]))
        # The error is the square of the move, on the scale of the curve's own change with the unknown.
        sharpness = np.linalg.norm(whitening.maps[0] @ self.fits[0].columns[:, 0])
        squared = np.maximum(moves[:, 0], 0.3 * moves[:, :base].max(axis=1)) ** 2 + (0.1 * moves[:, -1]) ** 2
        stale = sharpness * squared > _LINEAR_ERROR
        alone = np.array([len(one.widths) == 1 for one in self.hypotheses])
        # Once the plain model is out, a large effect may look poor only because it was linearised.
        untried = alone & ~self._has_own_fit & (weights[0] < 1e-3)
        chosen = [row for row in np.argsort(-weights) if stale[row] and weights[row] > 0.03 * weights.max()]
        chosen = list(dict.fromkeys([*chosen[:_MOST_REFITS], *np.flatnonzero(untried & stale)]))
        if not chosen:
            return False
        moved = False
        for row in chosen:
            before = self.fits[row].point
            self._refit(row, whitening.maps[0], before + (targets[row] - before) / max(1, 4 * moves[row, 0]))
            moved |= abs(self.fits[row].point - before).max() > 1e-3
        self._share_fits(
            self.posterior(whitening._replace(maps=whitening.maps[:1], log_weights=np.zeros(1))).weights[0]
        )
        return moved

    def _refit(self, row: int, whitening: np.ndarray, start: Point) -> None:
        active, family = self._active[row], self.family
        objective = _Penalised(family, self.data, whitening, self._centres[row], self._precisions[row])
        lower, upper = np.where(active, self._lower[row], start), np.where(active, family.upper, start)
        limits = Limits(lower, upper, np.asarray(len(self.data), float), np.asarray(1e-12))  # type: ignore[arg-type]
        # One standard uncertainty from the optimum is well within the linear range.
        found: Linearised = levenberg_marquardt(objective, start, limits, 25, slack=1e6).near.source  # type: ignore[arg-type]
        self.fits[row], self._has_own_fit[row] = found, True

    def _share_fits(self, weights: np.ndarray) -> None:
        """A hypothesis without a fit of its own is linearised at the best one that it contains."""
        fitted = [(row, self.hypotheses[row]) for row in np.argsort(-weights) if self._has_own_fit[row]]
        for row in np.flatnonzero(~self._has_own_fit):
            own = self.hypotheses[row]
            for other, one in fitted:
                same_path = one.slow_time == own.slow_time or "slow_share" not in own.widths
                if one.widths.keys() <= own.widths.keys() and same_path and not one.slow_sensor:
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
