"""The times at which a batch's model is tabulated, and the basis that its curves give at the samples."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from ..fitting.judging.statements import StatedNoise
from ..fitting.problem import FitProblem
from ..noise.estimation import correlations
from ..noise.model import Noise, autoregressive_forms
from ..physics.model import FlashModel
from ..runtime.arrays import altered
from ..runtime.compiled import compiled
from ..runtime.padding import BLOCK, pad, padded_length
from .basis import Knots, LooseBasis, SharedBasis

Curves = Float[np.ndarray, "rows times"]

# A longer record is tabulated at knots in time, and so is one that differs from curve to curve.
_LONGEST_TABULATED = 4 * BLOCK
# A sample with its own time takes the nearest of so many knots, which adds about 4e-5 of the rise as noise.
_FINE_KNOTS = 32_768
# The knots spread out after this share of the record: for a curve that starts quietly, and for any other.
_LATE_KNEE, _EARLY_KNEE = 0.02, 1e-3
# The knots reach at most this many usual records from the flash.
_FARTHEST = 8


def baseline_names(model: FlashModel) -> list[str]:
    """The parameters that each add a fixed shape to the signal."""
    return ["offset", *(effect.name for effect in model.acting if effect.adds_a_baseline)]


def _rounded_up(value: float) -> float:
    """In steps of a quarter octave, so that like batches share their tables."""
    return float(2 ** (np.ceil(4 * np.log2(value)) / 4)) if value > 0 else 0.0


@compiled
def _over_covariance(noise: Noise, columns: Array, used: Array) -> Array:
    """Σ⁻¹·columns, which is the gradient of half their whitened squares."""
    return jax.grad(lambda columns: (noise._innovations(columns, used)[0] ** 2).sum() / 2)(columns)


class Sampling:
    """What the curves of a batch have in common: times, mask, weights and noise.

    Attributes:
        record: The usual time (s) of the last sample.
        times: Those at which the model is tabulated.
        checks: Those at which a table is checked.
        knots: What `times` are, unless they are the samples' own.
    """

    def __init__(self, problem: FitProblem) -> None:
        self._problem = problem
        curve = problem.curve
        self.has_own_times = curve.times.ndim == 2
        self._is_loose = self.has_own_times or np.ndim(curve.mask) == 2  # type: ignore[arg-type]
        ends = np.asarray(curve.times[..., -1], float).ravel()
        ends = ends[np.isfinite(ends) & (ends > 0)]
        self.record = _rounded_up(np.median(ends)) if len(ends) else 1.0

        samples = curve.times.shape[-1]
        self._used = np.ones(samples, bool)
        if not self._is_loose:
            self._used = problem.replace(curve=curve.replace(signal=np.zeros(samples))).restricted.used  # type: ignore[assignment]
        self._factors = None
        if problem.weights is not None:
            weights = np.asarray(problem.weights, float)
            self._factors = np.sqrt(weights / weights[self._used & (weights > 0)].mean())

        self.knots: Knots | None = None
        if self.has_own_times:
            earliest = np.nan_to_num(-np.asarray(curve.times[:, 0], float), posinf=0).max()
            first, last = (
                _rounded_up(min(end, _FARTHEST * self.record)) for end in (earliest, ends.max(initial=1e-9))
            )
            self.knots = Knots(np.asarray(-first), np.asarray(last), self._knee)
            self._targets = self.knots.times(_FINE_KNOTS)
        else:
            self._targets = np.asarray(curve.times, float)[self._used]
            if len(self._targets) > _LONGEST_TABULATED:
                self.knots = Knots(self._targets[0], self._targets[-1], self._knee)
        self.times = self.checks = self._targets
        if self.knots is not None:
            self.times = self.knots.times(BLOCK)
            self.checks = (self.times[1:] + self.times[:-1]) / 2

    @property
    def _knee(self) -> np.ndarray:
        return np.asarray(self.record * (_LATE_KNEE if self._problem.model.starts_quietly else _EARLY_KNEE))

    @property
    def key(self) -> tuple:
        """All that a basis depends on, beyond the model."""
        problem = self._problem
        options = problem.noise, problem.follows_noise, problem.regressors
        return self._targets, self._used, self._factors, self._is_loose, self.has_own_times, *options

    def at(self, curves: Curves, times: np.ndarray) -> Curves:
        """Tabulated curves at other times."""
        if self.knots is None:
            return curves
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.times, curves, axis=1)(times)

    def rms(self, differences: Float[np.ndarray, "rows checks"]) -> Float[np.ndarray, " rows"]:
        """Over the samples of a record."""
        weights = None if self.knots is None else np.gradient(self.checks)
        return np.sqrt(np.average(differences**2, axis=1, weights=weights))

    def rounding(self, curves: Curves) -> float:
        """The smooth error that would move a fit as far as the rounding of own times to knots may."""
        if not self.has_own_times:
            return 0.0
        from_knot_to_knot = self.rms(np.diff(curves)).max() * len(self.times) / _FINE_KNOTS
        # It is random, so it averages out over the samples.
        return float(from_knot_to_knot / np.sqrt(len(self._used)))

    def baselines(self, model: FlashModel, names: list[str]) -> Curves:
        """The regressors, and then the shape of each named baseline."""
        shapes = {"offset": np.ones(len(self._targets))}
        for effect in model.acting:
            if effect.adds_a_baseline:
                shapes[effect.name] = np.asarray(
                    altered(effect, **{effect.name: 1.0}).baseline(self._targets)  # type: ignore[arg-type]
                )  # type: ignore[arg-type]
        regressors = self._problem.regressors
        first = [] if regressors is None else list(np.asarray(regressors, float)[self._used].T)
        return np.array([*first, *(shapes[name] for name in names)])

    def basis(self, baselines: Curves, shapes: Curves) -> tuple[SharedBasis | LooseBasis, Any]:
        """A basis for the `baselines` and the tabulated `shapes`, and the coefficients of each in it."""
        spanned = np.vstack([baselines, self.at(shapes, self._targets)])
        columns, coefficients = np.linalg.qr(spanned.T)
        stated = None
        if self._problem.noise is not None:
            stated = StatedNoise.of(self._problem.noise, self._used)
            stated = stated._replace(factors=stated.factors[self._used])
        if self._is_loose:
            knots = self.knots if self.has_own_times else None
            return LooseBasis(np.ascontiguousarray(columns), knots, self._factors, stated), coefficients
        weighted = self._weighted(columns)
        factor = np.linalg.cholesky(columns.T @ weighted)
        projector = solve_triangular(factor, weighted.T, lower=True)
        basis = SharedBasis(
            places=None if self._used.all() else np.flatnonzero(self._used),
            times=self._targets[None],
            shapes=np.ascontiguousarray(solve_triangular(factor, columns.T, lower=True)),
            projector=np.ascontiguousarray(projector),
            factors=None if self._factors is None else self._factors[self._used],
            noise_forms=self._noise_forms(projector),
            stated=stated,
        )
        return basis, factor.T @ coefficients

    def _at_all_samples(self, rows: Curves) -> Curves:
        whole = np.zeros((len(rows), len(self._used)))
        whole[:, self._used] = rows
        return whole

    def _weighted(self, columns: np.ndarray) -> np.ndarray:
        noise = self._problem.noise
        if self._problem.follows_noise and noise is not None:
            length = padded_length(len(self._used))
            padded = pad(self._at_all_samples(columns.T).T, length)
            weighted = _over_covariance(noise._padded(length), padded, pad(self._used, length))
            return np.mean(noise.sigma**2) * np.asarray(weighted)[: len(self._used)][self._used]
        return columns if self._factors is None else columns * self._factors[self._used, None] ** 2

    def _noise_forms(self, projector: Curves) -> Float[np.ndarray, "parts shapes shapes"]:
        if self._problem.noise is not None:
            return np.asarray(self._problem.noise.propagate(self._at_all_samples(projector)))[None]  # type: ignore[arg-type]
        if self._factors is not None:  # the estimated noise is that of the weighted residuals
            projector = projector / self._factors[self._used]
        rho = correlations(len(self._targets))
        return np.asarray(autoregressive_forms(self._at_all_samples(projector), rho, np.eye(len(rho))))
