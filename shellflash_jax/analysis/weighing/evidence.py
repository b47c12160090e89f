"""Each hypothesis's evidence and posterior, by Laplace's method.

About its optimum, a hypothesis with the whitened Jacobian J and the priors' precisions P has

    log evidence = log odds − χ²/2 − log det(JᵀJ + P²)/2 + log det P

where χ² includes the priors. A calibration adds rows to J and to χ². A bound cuts the normal posterior, and
the evidence keeps the share that is left.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ...fitting.search.levenberg_marquardt import levenberg_marquardt
from ...fitting.search.matrices import inverses_and_log_determinants
from ...fitting.search.quadratic import Dense, Limits, Quadratic
from ...physics.effects.base import Hypothesis
from .candidates import SHAPE_WIDTH
from .model_space import Linearised, ModelSpace, Point

# A linearisation is made again once its own error may reach this many standard deviations of the noise.
_LINEAR_ERROR = 0.4
# Beside a move of the unknown, how much a move of another plain parameter, or of a shape, bends the curve.
_BENDING_OF_OTHERS, _BENDING_OF_SHAPES = 0.3, 0.1
# A hypothesis matters if it has this share of the best one's weight. So many are fitted in one round.
_MATTERS, _MOST_REFITS = 0.03, 8
# Below these weights the plain model is in doubt, and out.
_PLAIN_IS_DOUBTED, _PLAIN_IS_OUT = 0.3, 1e-3
# A search starts at most this far from its last linearisation, in the logarithm of the unknown.
_FARTHEST_START = 0.25
# A search stops one standard uncertainty from its optimum, which is well within the linear range.
_SLACK, _MOST_STEPS = 1e6, 25
# A point that moves by less has stayed where it was.
_STAYED = 1e-3
# A search from afar has led back to the plain fit's valley if less than this share of its start is left.
_LED_BACK = 0.15
# A bound that lies this far from a point does not cut its posterior.
_FAR_BOUND = 9
# A parameter that the curve does not determine gets this precision squared, so that it stays finite.
_RIDGE = 1e-6


class Whitening(NamedTuple):
    """Several accounts of the noise: for each, the map that makes it white, and its log prior
    less log det.
    """

    maps: Float[np.ndarray, "noises bins bins"]
    log_weights: Float[np.ndarray, " noises"]

    @classmethod
    def of(cls, by_record: Sequence[np.ndarray], priors: np.ndarray) -> "Whitening":
        """From each record's covariances. The records' noises are independent."""
        size = sum(covariances.shape[1] for covariances in by_record)
        maps = np.zeros((len(priors), size, size))
        log_weights = np.log(priors)
        start = 0
        for covariances in by_record:
            own = slice(start, start + covariances.shape[1])
            factors = np.linalg.cholesky(covariances)
            maps[:, own, own] = np.linalg.inv(factors)
            log_weights = log_weights - np.log(factors.diagonal(0, 1, 2)).sum(axis=1)
            start = own.stop
        return cls(maps, log_weights)

    @property
    def undisturbed(self) -> "Whitening":
        return Whitening(self.maps[:1], np.zeros(1))


class Evidence(NamedTuple):
    """`covariances` are those of the plain coordinates. `squares` is χ², with the priors' part."""

    weights: Float[np.ndarray, "noises hypotheses"]
    means: Float[np.ndarray, "noises hypotheses size"]
    covariances: Float[np.ndarray, "noises hypotheses plain plain"]
    squares: Float[np.ndarray, "noises hypotheses"]

    @property
    def chances(self) -> Float[np.ndarray, " hypotheses"]:
        return self.weights.sum(axis=0)


class _Objective(NamedTuple):
    """One hypothesis, for the least-squares engine."""

    space: ModelSpace
    shape: int
    data: np.ndarray
    whitening: np.ndarray
    centre: Point
    precisions: Point

    def quadratic(self, point: Point) -> Quadratic:
        found = self.space.linearise(point, self.shape)
        pulls = self.precisions * (point - self.centre)
        of_curves = self.whitening @ np.column_stack([found.columns, found.curve - self.data])
        rows = np.vstack([of_curves, self.space.calibration_rows(point)])
        jacobian = rows[:, :-1]
        residuals = rows[:, -1]
        normal = Dense(jacobian.T @ jacobian + np.diag(self.precisions**2))
        gradient = residuals @ jacobian + pulls * self.precisions
        return Quadratic(point, normal, gradient, residuals @ residuals + pulls @ pulls, found)


class Hypotheses:
    """All hypotheses on the same records.

    Each starts linearised at the plain fit, and is fitted if that matters. All vary the plain coordinates,
    and those at the places `in_all`.
    """

    def __init__(self, space: ModelSpace, hypotheses: list[Hypothesis], in_all: Sequence[int]) -> None:
        self.space = space
        self._in_all = in_all
        self.all = hypotheses
        origins = {
            shape: space.linearise(space.origin(shape), shape) for shape in {one.shape for one in hypotheses}
        }
        self._fits = [origins[one.shape] for one in hypotheses]
        self._has_own_fit = np.zeros(len(hypotheses), bool)
        self.plain = self._fits[0].curve
        self.data = self.plain + np.concatenate([record.binned for record in space.records])
        self._set_priors()

    def _set_priors(self) -> None:
        space = self.space
        plain = self.space.plain_size
        self._centres = self._points
        self._precisions = np.zeros_like(self._centres)
        centres, precisions = zip(*(record.priors() for record in space.records), strict=True)
        self._centres[:, :plain] = np.concatenate(centres)
        self._precisions[:, :plain] = np.concatenate(precisions)
        self._lower = np.tile(space.lower, (len(self.all), 1))
        for row, one in enumerate(self.all):
            for name, width in one.widths.items():
                self._precisions[row, space.place(name)] = 1 / width
            self._precisions[row, space.shape_places(one.widths)] = 1 / SHAPE_WIDTH
            self._lower[row, [space.place(name) for name in one.only_positive]] = 0

        # Each prior is normalised over what is left of it above its bound.
        of_effects = self._precisions[:, plain:]
        is_present = of_effects > 0
        mass = special.ndtr(-np.where(is_present, self._lower[:, plain:], 0) * of_effects)
        densities = np.where(is_present, of_effects / mass, 1)
        self._log_priors = np.log([one.odds for one in self.all]) + np.log(densities).sum(axis=1)

        # Each row of `_order` lists the coordinates that the hypothesis varies, and then some that it does
        # not.
        self._is_varied = np.hstack([np.ones((len(self.all), plain), bool), is_present])
        self._is_varied[:, self._in_all] = True
        self._order = np.argsort(~self._is_varied, axis=1, kind="stable")[
            :, : self._is_varied.sum(axis=1).max()
        ]

    @property
    def _points(self) -> Float[np.ndarray, "hypotheses size"]:
        return np.array([fit.point for fit in self._fits])

    def _products(self, whitening: Whitening) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """JᵀJ, Jᵀr and rᵀr of each hypothesis, in its `_order`. Many share one linearisation."""
        distinct = {id(fit): fit for fit in self._fits}
        numbers = {key: number for number, key in enumerate(distinct)}
        which = np.array([numbers[id(fit)] for fit in self._fits])
        stacked = np.array(
            [np.column_stack([fit.columns, fit.curve - self.data]) for fit in distinct.values()]
        )
        white = whitening.maps[:, None] @ stacked[None]
        calibration = np.array([self.space.calibration_rows(fit.point) for fit in distinct.values()])
        products = white.swapaxes(2, 3) @ white + calibration.swapaxes(1, 2) @ calibration
        order = self._order
        normal = products[:, which[:, None, None], order[:, :, None], order[:, None]]
        return normal, products[:, which[:, None], order, -1], products[:, which, -1, -1]

    def posterior(self, whitening: Whitening) -> Evidence:
        ordered = np.arange(len(self.all))[:, None], self._order
        points = self._points
        is_varied = self._is_varied[ordered]
        precisions = self._precisions[ordered]
        pulls = precisions * (points - self._centres)[ordered]
        identity = np.eye(self._order.shape[1])

        # One Gauss–Newton step from each linearisation reaches that hypothesis's optimum.
        normal, gradient, squares = self._products(whitening)
        normal = np.where(is_varied[:, :, None] & is_varied[:, None], normal, 0) * (1 + 1e-13 * identity)
        normal += identity * np.where(is_varied, precisions**2 + _RIDGE, 1 + _RIDGE)[:, None]
        gradient = np.where(is_varied, gradient, 0) + pulls * precisions
        covariance, log_determinants = inverses_and_log_determinants(normal)
        steps = -(covariance @ gradient[..., None])[..., 0]
        squares = squares + (pulls**2).sum(axis=1) + (gradient * steps).sum(axis=2)
        evidence = whitening.log_weights[:, None] + self._log_priors - (squares + log_determinants) / 2

        room = np.where(is_varied, (points - self._lower)[ordered], np.inf)
        for column in np.flatnonzero((room < _FAR_BOUND).any(axis=0)).tolist():
            evidence += _truncate(steps, covariance, column, np.minimum(room[:, column], 1e9))

        evidence = np.nan_to_num(evidence, nan=-np.inf)
        weights = np.exp(evidence - evidence.max())
        means = np.tile(points, (len(evidence), 1, 1))
        means[:, ordered[0], ordered[1]] += steps
        plain = self.space.plain_size
        return Evidence(weights / weights.sum(), means, covariance[..., :plain, :plain], squares)

    def curve(self, row: int, point: Point) -> Float[np.ndarray, " bins"]:
        fit = self._fits[row]
        return fit.curve + fit.columns @ (point - fit.point)

    def search_afar(self, whitening: Whitening) -> None:
        """Fits those that have a start of their own. If that only leads back, the others cover it."""
        for row, one in enumerate(self.all):
            if one.start:
                name = next(iter(one.widths))
                start = self.space.started_at(name, one.start, self._fits[row].point)
                self._fit(row, whitening, start)
                place = self.space.place(name)
                if self._fits[row].point[place] < _LED_BACK * start[place]:
                    self._log_priors[row] = -np.inf

    def refine(self, whitening: Whitening, found: Evidence) -> bool:
        """Fits the hypotheses that matter and lie far from their linearisation.

        Says whether any has moved.
        """
        chances = found.chances
        targets = np.clip(found.means[0], self._lower, self.space.upper)
        moves = abs(targets - self._points)
        of_plain = moves[:, : self.space.plain_size].max(axis=1)
        of_shapes = moves[:, self.space.shape_places(self.space.candidates)].max(axis=1, initial=0)
        # A linearisation's error is the square of the move, on the scale of the curve's change with the
        # unknown.
        sharpness = np.linalg.norm(whitening.maps[0] @ self._fits[0].columns[:, 0])
        squared = (
            np.maximum(moves[:, 0], _BENDING_OF_OTHERS * of_plain) ** 2
            + (_BENDING_OF_SHAPES * of_shapes) ** 2
        )
        is_stale = sharpness * squared > _LINEAR_ERROR

        likeliest_first = np.argsort(-chances).tolist()
        chosen = [row for row in likeliest_first if is_stale[row] and chances[row] > _MATTERS * chances.max()]
        chosen = chosen[:_MOST_REFITS]
        if chances[0] < _PLAIN_IS_DOUBTED:
            untried = [
                row for row in self._each_alone(likeliest_first, chances[0]) if not self._has_own_fit[row]
            ]
            chosen = list(dict.fromkeys([*chosen, *(row for row in untried if is_stale[row])]))
        if not chosen:
            return False

        has_moved = False
        for row in chosen:
            before = self._fits[row].point
            self._fit(
                row, whitening, before + (targets[row] - before) / max(1, moves[row, 0] / _FARTHEST_START)
            )
            has_moved |= abs(self._fits[row].point - before).max() > _STAYED
        self._share_fits(self.posterior(whitening.undisturbed).chances)
        return has_moved

    def _each_alone(self, likeliest_first: list[int], plain_chance: float) -> list[int]:
        """The best hypothesis of each effect on its own.

        A large one may look poor only because it was linearised.

        An effect that is far from linear even when it is faint is tried sooner, and in each of its shapes.
        """
        best: dict[tuple[str, int], int] = {}
        for row in likeliest_first:
            one = self.all[row]
            if len(one.widths) == 1 and not one.start:
                (name,) = one.widths
                if plain_chance < _PLAIN_IS_OUT or self.space.candidates[name].effect.is_far_from_linear:
                    shape = one.shape if self.space.candidates[name].effect.is_far_from_linear else 1
                    best.setdefault((name, shape), row)
        return list(best.values())

    def _fit(self, row: int, whitening: Whitening, start: Point) -> None:
        is_varied = self._is_varied[row]
        objective = _Objective(
            self.space,
            self.all[row].shape,
            self.data,
            whitening.maps[0],
            self._centres[row],
            self._precisions[row],
        )
        lower = np.where(is_varied, self._lower[row], start)
        upper = np.where(is_varied, self.space.upper, start)
        limits = Limits(lower, upper, np.asarray(len(self.data), float), np.asarray(1e-12))
        found: Linearised = levenberg_marquardt(objective, start, limits, _MOST_STEPS, _SLACK).near.source  # type: ignore[arg-type]
        self._fits[row] = found
        self._has_own_fit[row] = True

    def _share_fits(self, chances: np.ndarray) -> None:
        """A hypothesis without a fit of its own is linearised at the best one that it contains."""
        fitted = [row for row in np.argsort(-chances) if self._has_own_fit[row] and not self.all[row].start]
        for row in np.flatnonzero(~self._has_own_fit):
            own = self.all[row]
            has_shape = bool(self.space.shape_places(own.widths))
            for other in fitted:
                one = self.all[other]
                if one.widths.keys() <= own.widths.keys() and (one.shape == own.shape or not has_shape):
                    self._fits[row] = self._fits[other]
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
