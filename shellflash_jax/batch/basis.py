"""A few shapes that span a tile's curves, and the way from a signal to its coordinates in them and back.

The coordinates are orthonormal under the fit's weights, so least squares on them is least squares on the
samples. The first shapes span the baselines.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..fitting.judging.goodness import Rows
from ..fitting.judging.statements import StatedNoise
from ..fitting.judging.stretches import Cuts
from ..noise.model import Noise, autoregressive_variances
from ..physics.thermogram import Thermogram
from ..runtime.arrays import AnyArray, namespace

Signals = Float[AnyArray, "curves samples"]
Projection = Float[AnyArray, "curves shapes"]
Vectors = Float[AnyArray, "curves rows shapes"]

# A short record may not tell all shapes apart. This share of the Gram matrix's trace keeps it invertible.
_RIDGE = 1e-14


class SharedBasis(NamedTuple):
    """For curves that share their times and their mask. It holds only the samples that are used.

    Attributes:
        places: Those samples, or None for all.
        times: Theirs.
        shapes: In the signal's units.
        projector: From a signal to its coordinates.
        factors: The roots of the weights, or None.
        noise_forms: The coordinates' covariance, for each part of a noise of variance 1 or for the given one.
        stated: The given noise, or None.
    """

    places: Any
    times: Float[AnyArray, "1 samples"]
    shapes: Float[AnyArray, "shapes samples"]
    projector: Float[AnyArray, "shapes samples"]
    factors: Float[AnyArray, " samples"] | None
    noise_forms: Float[AnyArray, "parts shapes shapes"]
    stated: StatedNoise | None

    @property
    def used(self) -> None:
        return None

    def samples_of(self, curves: Thermogram) -> Signals:
        signal = curves.signal if self.places is None else curves.signal[:, self.places]
        return namespace(signal).asarray(signal, float)

    def project(self, signal: Signals) -> Projection:
        return signal @ self.projector.T.astype(signal.dtype)

    def signal_of(self, coordinates: Projection) -> Signals:
        return coordinates @ self.shapes

    def stretch_sums(self, vectors: Vectors, factors: Any, cuts: Cuts) -> Rows:
        """Those of the signals with these coordinates, times the `factors`."""
        return vectors @ cuts.sums(self.shapes * factors[None])

    def variances(self, influence: Vectors, noise: Noise, is_given: bool) -> Float[AnyArray, "curves rows"]:
        """Those of the estimates that move by `influence` with the coordinates."""
        xp = namespace(influence)
        forms = self.noise_forms
        if not is_given:
            forms = xp.tensordot(noise.sigma[:, None] ** 2 * noise.shares, forms, 1)
        return xp.vecdot(influence @ forms, influence)


class Knots(NamedTuple):
    """Times that are even in asinh(t/knee), and so crowd about the flash."""

    first: Any
    last: Any
    knee: Any

    def times(self, count: int) -> Float[np.ndarray, " count"]:
        first, last = np.arcsinh(np.array(self[:2]) / self.knee)
        return self.knee * np.sinh(np.linspace(first, last, count))

    def nearest(self, times: Signals, count: int) -> Int[AnyArray, "curves samples"]:
        """Each time's place among `count` knots. Single precision finds it within a hundredth of a step."""
        xp = namespace(times)
        start = xp.arcsinh(self.first / self.knee)
        reach = xp.arcsinh(self.last / self.knee) - start
        scaled = (times / self.knee).astype(np.float32)
        # This is asinh, which NumPy takes three times as long for.
        spread = xp.copysign(xp.log(abs(scaled) + xp.sqrt(1 + scaled**2)), scaled)
        places = (spread - start.astype(np.float32)) * ((count - 1) / reach).astype(np.float32)
        return xp.fmax(xp.fmin(places + 0.5, count - 1), 0).astype(int)


class LooseBasis(NamedTuple):
    """For curves with their own times or masks. `shapes` are at the `knots`, or at the shared times."""

    shapes: Float[AnyArray, "times shapes"]
    knots: Knots | None
    factors: Float[AnyArray, " samples"] | None
    stated: StatedNoise | None

    def for_curves(self, curves: Thermogram, factor: Any = None) -> "OwnBases":
        """`factor` is that of an earlier call for the same curves."""
        xp = namespace(curves)
        used = None if curves.mask is None else xp.broadcast_to(curves.mask, curves.signal.shape)
        shapes = self.shapes[None]
        if self.knots is not None:
            shapes = xp.take(
                self.shapes, self.knots.nearest(curves.times.astype(float), len(self.shapes)), axis=0
            )
        weights = used if self.factors is None else used * self.factors[None] ** 2  # type: ignore[operator]  # weights bring a mask
        if factor is None:
            gram = shapes.swapaxes(1, 2) @ (shapes if weights is None else shapes * weights[:, :, None])
            ridge = _RIDGE * (1 + xp.trace(gram, axis1=1, axis2=2))
            gram += ridge[:, None, None] * np.eye(gram.shape[1])[None]
            factor = xp.linalg.cholesky(gram).swapaxes(1, 2)
        return OwnBases(shapes, weights, factor, self.factors, used, xp.atleast_2d(curves.times), self.stated)


class OwnBases(NamedTuple):
    """A `LooseBasis` at the samples of some curves. Each one's triangular `factor` makes it orthonormal."""

    shapes: Float[AnyArray, "curves samples shapes"]
    weights: Float[AnyArray, "curves samples"] | None
    factor: Float[AnyArray, "curves shapes shapes"]
    factors: Float[AnyArray, " samples"] | None
    used: Bool[AnyArray, "curves samples"] | None
    times: Float[AnyArray, "curves samples"]
    stated: StatedNoise | None

    def project(self, signal: Signals) -> Projection:
        products = (signal if self.weights is None else signal * self.weights)[:, None] @ self.shapes
        return namespace(signal).linalg.solve(self.factor.swapaxes(1, 2), products.swapaxes(1, 2))[:, :, 0]

    def signal_of(self, coordinates: Projection) -> Signals:
        coefficients = namespace(coordinates).linalg.solve(self.factor, coordinates[:, :, None])
        signal = (self.shapes @ coefficients)[:, :, 0]
        return signal if self.used is None else signal * self.used

    def stretch_sums(self, vectors: Vectors, factors: Any, cuts: Cuts) -> Rows:
        signals = [self.signal_of(coordinates) for coordinates in vectors.swapaxes(0, 1)]
        sums = [cuts.sums(signal * factors[None]) for signal in signals]
        return namespace(vectors).stack(sums, axis=1)

    def variances(self, influence: Vectors, noise: Noise, is_given: bool) -> Float[AnyArray, "curves rows"]:
        xp = namespace(influence)
        of_shapes = xp.linalg.solve(self.factor, influence.swapaxes(1, 2)).swapaxes(1, 2)
        of_samples = of_shapes @ self.shapes.swapaxes(1, 2)
        if self.weights is not None:
            of_samples *= self.weights[:, None]
        if is_given:
            rows = of_samples * xp.reshape(noise.sigma, (1, 1, -1))
            return autoregressive_variances(rows, noise.correlations, noise.shares[None])
        if self.factors is not None:  # the estimated noise is that of the weighted residuals
            of_samples /= xp.where(self.factors > 0, self.factors, 1)[None, None]
        shares = noise.sigma[:, None] ** 2 * noise.shares
        if xp is not np:
            return autoregressive_variances(of_samples, noise.correlations, shares)
        # Most curves have white noise, which needs no transform.
        variances = shares[:, :1] * np.vecdot(of_samples, of_samples)
        mixed = np.flatnonzero(shares[:, 1:].any(axis=1))
        variances[mixed] = autoregressive_variances(of_samples[mixed], noise.correlations, shares[mixed])
        return variances


Basis = SharedBasis | OwnBases
