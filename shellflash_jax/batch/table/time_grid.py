"""The times at which a batch's model is tabulated, and the basis that its curves give at the samples."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular

from ...fitting.problem import FitProblem
from ...noise.estimation import correlations
from ...noise.model import Noise, autoregressive_forms
from ...physics.model import FlashModel
from ...runtime.arrays import Array, altered
from ...runtime.compiled import compiled
from ...runtime.devices import for_one_curve
from ...runtime.padding import BLOCK, pad, padded_length
from ..samples import Sampling
from .basis import Basis, OwnBasis, SharedBasis
from .pieces import BETWEEN_NODES, TERMS, Pieces

Curves = Float[np.ndarray, "rows times"]

# A longer record is tabulated in pieces, and so is one whose times differ from curve to curve.
_LONGEST_TABULATED = 4 * BLOCK
# A smooth curve may do with one piece for so many.
_COARSENINGS = (8, 4, 2)
# The pieces grow after this share of the record: for a curve that starts quietly, and for any other.
_LATE_KNEE, _EARLY_KNEE = 0.02, 1e-3
# The pieces reach at most this many usual records from the flash.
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


class TimeGrid:
    """The samples' own times, or the nodes of pieces.

    Attributes:
        sampling: That of the batch.
        record: The usual time (s) of the last sample.
        first: The earliest time that the table holds.
        last: The latest.
        times: Those at which the model is tabulated.
        weights: The share of a record's samples that each stands for.
        checks: The times at which a table is checked.
    """

    def __init__(self, problem: FitProblem) -> None:
        self._problem = problem
        self.sampling = Sampling.of(problem)
        times = problem.curve.times
        self._has_own_times = times.ndim == 2
        ends = np.asarray(times[..., -1], float).ravel()
        ends = ends[np.isfinite(ends) & (ends > 0)]
        self.record = _rounded_up(np.median(ends)) if len(ends) else 1.0
        self._samples: Any = None
        if self._has_own_times:
            earliest = np.nan_to_num(-np.asarray(times[:, 0], float), posinf=0).max()
            self.first = -_rounded_up(min(earliest, _FARTHEST * self.record))
            self.last = _rounded_up(min(ends.max(initial=1e-9), _FARTHEST * self.record))
        else:
            self._samples = self.sampling.shared_times
            self.first, self.last = self._samples[[0, -1]]

        self._pieces = None
        if self._has_own_times or len(self._samples) > _LONGEST_TABULATED:
            knee = self.record * (_LATE_KNEE if problem.model.starts_quietly else _EARLY_KNEE)
            self._pieces = Pieces.between(self.first, self.last, knee, BLOCK // TERMS, _COARSENINGS[0])
            self.times = self._pieces.times()
            self.checks = self._pieces.times(BETWEEN_NODES)
            weights = np.repeat(self._pieces.half_widths, TERMS)
        else:
            self.times = self.checks = self._samples
            weights = np.ones(len(self.times))
        self.weights = weights / weights.sum()

    @property
    def key(self) -> tuple:
        """All that a table depends on, beyond the model."""
        problem = self._problem
        options = problem.noise, problem.follows_noise, problem.regressors
        return self.times, self._samples, self.sampling[1:], self._has_own_times, *options

    def at(self, curves: Curves, times: np.ndarray) -> Curves:
        """Tabulated curves at the samples' times, or at the `checks`."""
        return curves if self._pieces is None else self._pieces.at(curves, times)

    def error(self, differences: Float[np.ndarray, "rows checks"]) -> float:
        """The largest rms over the samples of a record."""
        return float(np.sqrt(differences**2 @ self.weights).max())

    def fewest_pieces(self, curves: Curves, tolerance: float) -> Pieces | None:
        """Those that hold such curves within the `tolerance`, if the basis is to be in pieces."""
        if self._pieces is None or self.sampling.is_shared or self._problem.regressors is not None:
            return None
        for step in _COARSENINGS:
            fewer = Pieces(self._pieces.edges[::step])
            if self.error(fewer.at(self.at(curves, fewer.times()), self.times) - curves) < tolerance:
                return fewer
        return self._pieces

    def baselines(self, model: FlashModel, names: list[str], times: np.ndarray) -> Curves:
        shapes = {"offset": np.ones(len(times))}
        for effect in model.acting:
            if effect.adds_a_baseline:
                of_size_one: Any = altered(effect, **{effect.name: 1.0})
                shapes[effect.name] = np.asarray(of_size_one.baseline(times))
        return np.array([shapes[name] for name in names])

    def basis(self, tabulated: Curves, baselines: int, pieces: Pieces | None, size: int) -> tuple[Basis, Any]:
        """A basis of at least this `size`, and in it the coefficients of what it spans.

        That is the first so many of the `tabulated` curves, the regressors, and then all other curves.
        """
        spanned = self.at(tabulated, self._samples if pieces is None else pieces.times())
        if (regressors := self._problem.regressors) is not None:
            columns = np.asarray(regressors, float)[self._used]
            spanned = np.vstack([spanned[:baselines], columns.T, spanned[baselines:]])
        columns, coefficients = np.linalg.qr(spanned.T)
        size = max(size, columns.shape[1])
        if not self.sampling.is_shared:
            return OwnBasis.of(pad(columns.T.copy(), size), pieces), pad(coefficients, size).T
        weighted = self._weighted(columns)
        factor = np.linalg.cholesky(columns.T @ weighted)
        projector = pad(solve_triangular(factor, weighted.T, lower=True), size)
        shapes = pad(solve_triangular(factor, columns.T, lower=True), size)
        basis = SharedBasis(shapes.copy(), projector.T.copy(), self._noise_forms(projector))
        return basis, pad(factor.T @ coefficients, size).T

    @property
    def _used(self) -> np.ndarray:
        samples = np.arange(self._problem.curve.signal.shape[1])
        return np.isin(samples, samples if self.sampling.places is None else self.sampling.places)

    def _at_all_samples(self, rows: Curves) -> Curves:
        used = self._used
        whole = np.zeros((len(rows), len(used)))
        whole[:, used] = rows
        return whole

    def _weighted(self, columns: np.ndarray) -> np.ndarray:
        noise = self._problem.noise
        if self._problem.follows_noise and noise is not None:
            used = self._used
            length = padded_length(len(used))
            padded = pad(self._at_all_samples(columns.T).T, length)
            with for_one_curve():
                weighted = _over_covariance(noise._padded(length), padded, pad(used, length))
            return np.mean(noise.sigma**2) * np.asarray(weighted, float)[: len(used)][used]
        factors = self.sampling.factors
        return columns if factors is None else columns * factors[:, None] ** 2

    def _noise_forms(self, projector: Curves) -> Float[np.ndarray, "parts shapes shapes"]:
        noise: Any = self._problem.noise
        if noise is not None:
            return np.asarray(noise.propagate(self._at_all_samples(projector)))[None]
        if self.sampling.factors is not None:  # the estimated noise is that of the weighted residuals
            projector = projector / self.sampling.factors
        rho = correlations(projector.shape[1])
        return np.asarray(autoregressive_forms(self._at_all_samples(projector), rho, np.eye(len(rho))))
