"""A few shapes that span a tile's curves: at the samples, or as cubics in pieces of time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...runtime.arrays import Array
from ..samples import Signals
from .pieces import TERMS, InPieces, Pieces, cubics_through, products_of

Coefficients = Float[Array, "curves shapes"]


class SharedBasis(NamedTuple):
    """For curves that share their times and their mask.

    Attributes:
        shapes: At the samples that are used, and orthonormal.
        projector: From a signal to its coordinates.
        noise_forms: The coordinates' covariance, for each part of a noise of variance 1 or for the given one.
    """

    shapes: Float[Array, "shapes samples"]
    projector: Float[Array, "samples shapes"]
    noise_forms: Float[Array, "parts shapes shapes"]

    def signal_of(self, coefficients: Coefficients, _: InPieces | None) -> Signals:
        return coefficients @ self.shapes.astype(coefficients.dtype, copy=False)


class OwnBasis(NamedTuple):
    """For curves with their own times or masks. Its methods take where their samples lie in the pieces.

    Attributes:
        shapes: As cubics in the `pieces`, or without those at the shared times.
        pairs: The product of each pair of shapes, likewise. Their sums over a curve are its Gram matrix.
        pieces: Or None.
    """

    shapes: Float[Array, "shapes numbers"]
    pairs: Float[Array, "pairs more_numbers"]
    pieces: Pieces | None

    @classmethod
    def of(cls, shapes: Float[np.ndarray, "shapes times"], pieces: Pieces | None) -> "OwnBasis":
        first, second = np.tril_indices(len(shapes))
        if pieces is None:
            return cls(shapes, shapes[first] * shapes[second], None)
        cubics = cubics_through(shapes)
        return cls(cubics, products_of(cubics[first], cubics[second]), pieces)

    def overlaps(self, weighted: Signals, in_pieces: InPieces | None) -> Coefficients:
        moments = weighted if in_pieces is None else in_pieces.moments(weighted, TERMS)
        return moments @ self.shapes.T.astype(moments.dtype, copy=False)

    def gram(self, weights: Signals, in_pieces: InPieces | None) -> Float[Array, "curves pairs"]:
        return (weights if in_pieces is None else in_pieces.moments(weights, 2 * TERMS - 1)) @ self.pairs.T

    def signal_of(self, coefficients: Coefficients, in_pieces: InPieces | None) -> Signals:
        numbers = coefficients @ self.shapes.astype(coefficients.dtype, copy=False)
        return numbers if in_pieces is None else in_pieces.signal_of(numbers)


Basis = SharedBasis | OwnBasis
