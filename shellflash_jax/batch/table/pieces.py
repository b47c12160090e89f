"""A function of time as one cubic in each of many pieces, for curves that have their own times.

A sum over a curve's samples then needs only a few moments in each piece, and no shape at each sample.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...fitting.judging.stretches import Cuts
from ...runtime.arrays import Array, namespace

Signals = Float[Array, "curves samples"]

TERMS = 4
# Positions in a piece, from −1 to 1: Chebyshev's nodes, and where a cubic through those errs most.
NODES = -np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
BETWEEN_NODES = -0.99 * np.cos(np.pi * np.arange(TERMS) / TERMS)
_FROM_NODES = np.linalg.inv(np.vander(NODES, increasing=True))


def _samples_before(edges: Float[Array, " edges"], times: Signals) -> Int[np.ndarray, "curves edges"]:
    """By bisection in all rows at once. A loop over `searchsorted` would hold up the other threads."""
    curves, length = times.shape
    flat = times.ravel()
    firsts = length * np.arange(curves)[:, None]
    places = np.repeat(firsts, len(edges), axis=1)
    while length > 1:
        half = length // 2
        is_before = flat[half:].take(places) < edges[None]
        places += half * is_before
        length -= half
    return places + (flat.take(places) < edges[None]) - firsts


class Bins(NamedTuple):
    """Each curve's samples, sorted into bins of time. Curves that share their times share one row.

    Attributes:
        starts: The first sample of each bin, and then the number of samples.
        places: Each sample's bin. Only JAX needs it.
    """

    starts: Int[Array, "#curves edges"]
    places: Int[Array, "#curves samples"] | None

    @classmethod
    def of(cls, edges: Float[Array, " edges"], times: Signals) -> "Bins":
        """The outer bins take all that lies beyond them."""
        inner = edges[1:-1]
        if namespace(edges, times) is jnp:
            places = jnp.searchsorted(inner, times, side="right")
            return cls(jnp.zeros((1, len(edges)), int), places)
        starts = np.zeros((len(times), len(edges)), int)
        starts[:, 1:-1] = _samples_before(inner, times)
        starts[:, -1] = times.shape[1]
        return cls(starts, None)

    def sums(self, values: Signals) -> Float[Array, "curves bins"]:
        if self.places is None:
            return Cuts(self.starts, None).sums(values)
        count = self.starts.shape[1] - 1
        if len(self.places) == 1:
            return values @ jax.nn.one_hot(self.places[0], count, dtype=values.dtype)
        values = jnp.broadcast_to(values, self.places.shape)
        return jax.vmap(lambda row, places: jax.ops.segment_sum(row, places, count))(values, self.places)

    def at_samples(self, values: Float[Array, "#curves bins"]) -> Signals:
        """Each sample gets its bin's value."""
        if self.places is not None:
            return jnp.take_along_axis(values, self.places, axis=1)
        values, counts = np.broadcast_arrays(values, np.diff(self.starts))
        return np.repeat(values.ravel(), counts.ravel()).reshape(len(values), -1)


class InPieces(NamedTuple):
    """Samples by their piece, and by their position in it."""

    bins: Bins
    positions: Signals

    def moments(self, values: Signals, terms: int) -> Float[Array, "curves terms*pieces"]:
        """In each piece, the sums of the values times the first powers of the position."""
        sums = [self.bins.sums(values)]
        products = values * self.positions
        sums.append(self.bins.sums(products))
        for _ in range(terms - 2):
            products *= self.positions
            sums.append(self.bins.sums(products))
        return namespace(values).hstack(sums)

    def signal_of(self, cubics: Float[Array, "curves terms*pieces"]) -> Signals:
        *lower, highest = namespace(cubics).split(cubics, TERMS, axis=1)
        signal = self.bins.at_samples(highest)
        for coefficient in reversed(lower):
            signal *= self.positions
            signal += self.bins.at_samples(coefficient)
        return signal


class Pieces(NamedTuple):
    edges: Float[Array, " edges"]

    @classmethod
    def between(cls, first: float, last: float, knee: float, count: int, multiple: int = 1) -> "Pieces":
        """Even in asinh(t/knee), and so crowded about the flash. A `multiple` of pieces precedes that."""
        start, end = np.arcsinh(np.array([first, last]) / knee)
        before = 0 if first >= 0 else multiple * int(np.ceil(count / multiple * -start / (end - start)))
        before = min(before, count - multiple)
        early = np.linspace(start, 0, before, endpoint=False)
        late = np.linspace(max(start, 0), end, count - before + 1)
        return cls(knee * np.sinh(np.append(early, late)))

    @property
    def middles(self) -> Float[Array, " pieces"]:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def half_widths(self) -> Float[Array, " pieces"]:
        return (self.edges[1:] - self.edges[:-1]) / 2

    def times(self, positions: np.ndarray = NODES) -> Any:
        """Those at these positions in every piece, in order."""
        return (self.middles[:, None] + self.half_widths[:, None] * positions[None]).ravel()

    def holding(self, times: Signals) -> InPieces:
        bins = Bins.of(self.edges, times)
        positions = times - bins.at_samples(self.middles[None])
        positions *= bins.at_samples(1 / self.half_widths[None])
        return InPieces(bins, positions)

    def at(self, at_nodes: Float[np.ndarray, "rows nodes"], times: np.ndarray) -> Any:
        """Functions that are known at the nodes, at other times that increase."""
        return self.holding(times[None]).signal_of(cubics_through(at_nodes))


def cubics_through(at_nodes: Float[np.ndarray, "rows nodes"]) -> Float[np.ndarray, "rows terms*pieces"]:
    by_piece = at_nodes.reshape(len(at_nodes), -1, TERMS) @ _FROM_NODES.T
    return by_piece.swapaxes(1, 2).reshape(len(at_nodes), -1)


def products_of(
    first: Float[np.ndarray, "rows terms*pieces"], second: Float[np.ndarray, "rows terms*pieces"]
) -> Float[np.ndarray, "rows more_terms*pieces"]:
    """The polynomials that are the products of two cubics."""
    first, second = (cubics.reshape(len(cubics), TERMS, -1) for cubics in (first, second))
    products = np.zeros((len(first), 2 * TERMS - 1, first.shape[2]))
    for power in range(TERMS):
        products[:, power : power + TERMS] += first[:, power, None] * second
    return products.reshape(len(first), -1)
