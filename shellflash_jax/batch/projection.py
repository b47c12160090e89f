"""A chunk's signals as coordinates in a tile's basis, and the way back from those to residuals.

The coordinates are orthonormal under the fit's weights, so least squares on them is least squares on the
samples. Where curves differ in their samples, each has a triangular factor that makes them so.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..fitting.judging.stretches import Cuts
from ..noise.model import Noise, autoregressive_variances
from ..runtime.arrays import Array, namespace, where_needed
from ..runtime.chunks import Chunk
from .samples import Numbers, Samples, Sampling, Signals, Used, in_slices
from .table.basis import Basis, Coefficients, SharedBasis
from .table.pieces import InPieces
from .table.tile import Tile

Vectors = Float[Array, "curves rows shapes"]

# A short record may not tell all shapes apart. So many roundings of the Gram matrix keep it invertible.
_RIDGE = 20
# A difference of two sums of squares is lost in their rounding below this share of them.
_ROUNDING = 1e-14


class Centred(NamedTuple):
    """The samples less their level. Single precision serves for residuals, and halves what is read.

    Attributes:
        signal: Less its level.
        used: None if all samples are.
        edges: Of the stretches, or None if all curves share them.
        in_pieces: Where the samples lie, if the basis is in pieces.
    """

    signal: Signals
    used: Used
    edges: Int[Array, "curves edges"] | None
    in_pieces: InPieces | None

    def residuals(self, fitted: Signals) -> Signals:
        """`fitted` is overwritten."""
        residuals: Any
        if isinstance(fitted, np.ndarray):
            residuals = np.subtract(np.asarray(self.signal), fitted, out=fitted)
        else:
            residuals = self.signal - fitted
        if self.used is not None:
            residuals *= self.used
        return residuals


def in_pieces_of(basis: Basis, samples: Samples) -> InPieces | None:
    if isinstance(basis, SharedBasis) or basis.pieces is None:
        return None
    return basis.pieces.holding(namespace(samples.signal).broadcast_to(samples.times, samples.signal.shape))


def _overlaps(sampling: Sampling, basis: Basis, signal: Signals, in_pieces: InPieces | None) -> Coefficients:
    if isinstance(basis, SharedBasis):
        return signal @ basis.projector.astype(signal.dtype, copy=False)
    return basis.overlaps(sampling.weighted(signal, 2), in_pieces)


class _Sums(NamedTuple):
    """What the first pass over the samples gives. The sums are of the signal less its `level`."""

    overlaps: Coefficients
    gram: Float[Array, "curves pairs"] | None
    squares: Numbers
    level: Numbers
    counts: Int[Array, " curves"]
    centred: Centred

    @classmethod
    def of(cls, samples: Samples, sampling: Sampling, basis: Basis) -> "_Sums":
        xp = namespace(samples.signal)
        tamed = sampling.tamed(samples)
        levelled, level = tamed.centred()
        in_pieces = in_pieces_of(basis, samples)
        overlaps = _overlaps(sampling, basis, levelled.signal, in_pieces)
        weighted = sampling.weighted(levelled.signal)
        squares = xp.vecdot(weighted, weighted)
        gram = edges = None
        if not isinstance(basis, SharedBasis):
            gram = basis.gram(sampling.weights(samples), in_pieces)
            edges = Cuts.of(samples.times, samples.used).edges
        if in_pieces is not None:
            in_pieces = in_pieces._replace(positions=in_pieces.positions.astype(np.float32))
        signal = levelled.signal if tamed is samples else samples.less(level).signal
        centred = Centred(signal.astype(np.float32), samples.used, edges, in_pieces)
        return cls(overlaps, gram, squares, level, samples.counts, centred)


class Factors(NamedTuple):
    """From each curve's coefficients to its coordinates, and back."""

    forward: Float[Array, "curves shapes shapes"]
    backward: Float[Array, "curves shapes shapes"]

    @classmethod
    def of(cls, pairs: Float[Array, "curves pairs"], shapes: int) -> "Factors":
        xp = namespace(pairs)
        places = np.zeros((shapes, shapes), int)
        places[np.tril_indices(shapes)] = np.arange(pairs.shape[1])
        gram = xp.take(pairs, np.maximum(places, places.T), axis=1)
        ridge = _RIDGE * np.finfo(gram.dtype).eps * xp.trace(gram, axis1=1, axis2=2)
        forward = xp.linalg.cholesky(gram + ridge[:, None, None] * np.eye(shapes)[None]).swapaxes(1, 2)
        return cls(forward, xp.linalg.inv(forward))


class Projected(NamedTuple):
    """Some curves of a chunk, seen through a basis.

    Attributes:
        chunk: The whole one.
        sampling: That of the batch.
        basis: The tile's.
        centred: The samples of the whole chunk.
        places: These curves among those, or None for all.
        level: The coefficients of what `centred` lacks.
        counts: Of the samples that are used.
        factors: None if the basis is shared.
    """

    chunk: Chunk
    sampling: Sampling
    basis: Basis
    centred: Centred
    places: np.ndarray | None
    level: Coefficients
    counts: Int[Array, " curves"]
    factors: Factors | None

    def part(self, places: Any) -> "Projected":
        if isinstance(places, slice):
            return self
        own = jax.tree.map(lambda array: array[places], (self.level, self.counts, self.factors))
        return Projected(*self[:4], places if self.places is None else self.places[places], *own)

    @property
    def cuts(self) -> Cuts:
        """Of the samples that are used, once those stand first."""
        edges = self.centred.edges
        if edges is None:
            return Cuts.of(self.sampling.shared_times[None], None)
        return Cuts(edges if self.places is None else edges[self.places], None)

    def map(self, function: Callable, *rows: Any) -> Any:
        """`function(centred, *rows)` for all these curves. `rows` have one for each, or one for all."""
        if self.chunk.rows is None:
            return function(self.centred, *rows)

        def of_some(some: slice) -> Any:
            index = some if self.places is None else self.places[some]
            centred = jax.tree.map(lambda array: array[index], self.centred)
            return function(centred, *(array[some] if len(array) > 1 else array for array in rows))

        return in_slices(of_some, len(self.level), self.centred.signal.shape[1])

    def map_afresh(self, function: Callable, *rows: Any) -> Any:
        """The same on the `Samples`, with their times and all their digits."""
        chunk = self.chunk if self.places is None else self.chunk.part(self.places)
        return self.sampling.map(function, chunk, *rows)

    def coordinates(self, overlaps: Coefficients) -> Coefficients:
        return overlaps if self.factors is None else (overlaps[:, None] @ self.factors.backward)[:, 0]

    def coefficients(self, coordinates: Vectors) -> Vectors:
        return coordinates if self.factors is None else coordinates @ self.factors.backward.swapaxes(1, 2)

    def as_kept(self, coordinates: Coefficients) -> Coefficients:
        """The coefficients of these curves, to be set against the `centred` signals."""
        return (self.coefficients(coordinates[:, None])[:, 0] - self.level).astype(np.float32)

    def pull(self, fitted: Coefficients) -> tuple[Coefficients, Numbers]:
        """That of a robust loss on the `fitted` coordinates, and its variance."""

        def of_some(centred: Centred, coefficients: Coefficients) -> Any:
            residuals = centred.residuals(self.basis.signal_of(coefficients, centred.in_pieces))
            pull = self.sampling.drawn_in(residuals, centred.used)
            weighted = self.sampling.weighted(pull)
            squares = namespace(pull).vecdot(weighted, weighted)
            return _overlaps(self.sampling, self.basis, pull, centred.in_pieces), squares

        overlaps, squares = self.map(of_some, self.as_kept(fitted))
        return self.coordinates(overlaps.astype(float)), squares.astype(float) / self.counts

    def _variances_at_samples(self, influence: Vectors, parts: Any, correlations: Any, is_given: bool) -> Any:
        xp = namespace(influence)
        sampling = self.sampling
        sizes = sampling.weighted(xp.ones((1, self.centred.signal.shape[1]), np.float32), 1 + is_given)
        if is_given:
            sizes = sizes * xp.reshape(sampling.options.noise.sigma, (1, -1))  # type: ignore[union-attr]
        # Single precision has a narrow range, so all that meets the samples is of order 1.
        largest = sizes.max()
        lengths = xp.sqrt(xp.vecdot(influence, influence))
        vectors = self.coefficients(influence / lengths[:, :, None]).astype(np.float32)

        def of_some(centred: Centred, vectors: Vectors, parts: Any) -> Any:
            factors = (sizes / largest).astype(np.float32) * (1 if centred.used is None else centred.used)
            rows = [self.basis.signal_of(row, centred.in_pieces) * factors for row in vectors.swapaxes(0, 1)]
            return autoregressive_variances(xp.stack(rows, axis=1), correlations, parts)

        levels = parts.sum(axis=1, keepdims=True)
        return self.map(of_some, vectors, parts / levels) * levels * (largest * lengths) ** 2

    def variances(self, influence: Vectors, estimated: Noise | None) -> Float[Array, "curves rows"]:
        """Those of the estimates that move by `influence` with the coordinates.

        The noise is the `estimated` one of each curve's weighted residuals, or else the given one.
        """
        xp = namespace(influence)
        noise: Any = estimated or self.sampling.options.noise
        if estimated is None and isinstance(self.basis, SharedBasis):
            return xp.vecdot(influence @ self.basis.noise_forms, influence)
        if estimated is None:
            parts = xp.broadcast_to(noise.shares, (len(influence), len(noise.shares)))
            level = xp.mean(noise.sigma) ** 2
            is_uneven = noise.sigma.ndim > 0 or self.sampling.factors is not None
        else:
            level = noise.sigma[:, None] ** 2
            parts = level * noise.shares
            is_uneven = False

        def of_some(places: Any) -> Any:
            vectors = influence[places]
            if isinstance(self.basis, SharedBasis):
                return xp.vecdot(vectors @ xp.tensordot(parts[places], self.basis.noise_forms, 1), vectors)
            some = self.part(places)
            return some._variances_at_samples(vectors, parts[places], noise.correlations, estimated is None)

        # Most curves have white noise of one level, for which the coordinates are independent.
        is_correlated = parts @ abs(noise.correlations) > 0
        return where_needed(is_correlated | is_uneven, of_some, level * xp.vecdot(influence, influence))


class Projection(NamedTuple):
    """Each signal's `coordinates`, the squares that lie `beyond` those, and the `variance` of a sample."""

    curves: Projected
    coordinates: Coefficients
    beyond: Numbers
    variance: Numbers

    @classmethod
    def of(cls, chunk: Chunk, sampling: Sampling, tile: Tile) -> "Projection":
        basis = tile.basis
        sums = sampling.map(lambda samples: _Sums.of(samples, sampling, basis), chunk)
        xp = namespace(sums.squares)
        factors = None if sums.gram is None else Factors.of(sums.gram, len(basis.shapes))
        level = sums.level[:, None] * tile.constant[None]
        curves = Projected(chunk, sampling, basis, sums.centred, None, level, sums.counts, factors)
        centred = curves.coordinates(sums.overlaps)
        coordinates = centred + (level if factors is None else (factors.forward @ level[:, :, None])[:, :, 0])

        def squares_left(samples: Samples, coefficients: Coefficients) -> Numbers:
            signal = sampling.tamed(samples).less(sums.level).signal
            fitted = basis.signal_of(coefficients, sums.centred.in_pieces)
            left = sampling.weighted(sums.centred._replace(signal=signal).residuals(fitted))
            return xp.vecdot(left, left)

        if sums.squares.dtype == np.float32:  # in a program, whose difference would have no digits left
            beyond = curves.map_afresh(squares_left, curves.coefficients(centred[:, None])[:, 0])
        else:
            beyond = sums.squares - xp.vecdot(centred, centred)
        variance = xp.maximum(beyond, _ROUNDING * sums.squares) / xp.maximum(sums.counts - tile.size, 1)
        options = sampling.options
        if options.follows_noise and options.noise is not None:
            variance = xp.full_like(variance, (options.noise.sigma**2).mean())
        return cls(curves, coordinates, beyond, variance)
