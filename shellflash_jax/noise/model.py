"""The noise on a signal, and its propagation through linear maps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from ..errors import FlashError
from ..physics.checks import Checked, Rules, as_float, finite, non_negative, optional_float
from ..runtime.arrays import Array, altered, concrete, is_traced, namespace
from ..runtime.padding import pad
from ..runtime.precision import exact_products

# Shares that are typed to four digits sum to 1 within this.
_TYPED_DIGITS = 1e-4
# The spectra of records up to this length are kept for the next fit.
_LONGEST_KEPT = 16_384


class Noise(Checked):
    """Gaussian noise: white, correlated from sample to sample, or of any covariance.

    Args:
        sigma: The standard deviation, in the signal's units: one value, or one for each sample.
        correlation: That of neighbours. Samples k apart have `correlation`ᵏ, an AR(1) process. Several make a
            mixture.
        shares: Each part's share of a mixture's variance.
        covariance: A matrix, in place of all those. It alone takes more than linear memory.
        degrees_of_freedom: How well the level is known.

    Raises:
        FlashError: If sigma is negative, a correlation is not between −1 and 1, or the matrix is no
            covariance.

    Examples:
        >>> sf.Noise(0.01, 0.9).sample(jax.random.key(0), 1001).shape
        (1001,)
    """

    sigma: Float[Array, "*samples"]
    correlations: Float[Array, " parts"]
    shares: Float[Array, " parts"]
    covariance: Float[Array, "samples samples"] | None
    degrees_of_freedom: Float[Array, ""]

    def __init__(
        self,
        sigma: ArrayLike | None = None,
        correlation: ArrayLike = 0.0,
        *,
        shares: ArrayLike = 1.0,
        covariance: ArrayLike | None = None,
        degrees_of_freedom: ArrayLike = np.inf,
    ) -> None:
        if (sigma is None) == (covariance is None):
            raise FlashError("Noise needs a sigma or a covariance; give exactly one.")
        self.covariance = optional_float(covariance, "covariance")
        if self.covariance is not None:
            _check_covariance(self.covariance)
            sigma = concrete(self.covariance).diagonal() ** 0.5
        self.sigma = as_float(sigma, "sigma")  # type: ignore[arg-type]
        self.correlations = _at_least_1d(correlation, "correlation")
        self.shares = _at_least_1d(shares, "shares")
        self.degrees_of_freedom = as_float(degrees_of_freedom, "degrees_of_freedom")
        if self.shares.shape != self.correlations.shape:
            raise FlashError("A mixture needs one share for each correlation; give shares that sum to 1.")

    def rules(self) -> Rules:
        yield non_negative(self.sigma, "The noise's sigma")
        yield abs(self.correlations) < 1, "The noise's correlation must lie between -1 and 1; check it."
        yield non_negative(self.shares, "Each share of the noise")
        yield abs(self.shares.sum() - 1) < _TYPED_DIGITS, "The noise's shares must sum to 1; rescale them."
        if self.covariance is not None:
            yield finite(self.covariance, "Every covariance")

    @property
    def correlation(self) -> Float[Array, ""]:
        """The correlation of neighbouring samples."""
        if self.covariance is not None:
            return (self.covariance.diagonal(1) / (self.sigma[1:] * self.sigma[:-1])).mean()
        return (self.shares * self.correlations).sum(axis=-1)

    @exact_products
    def propagate(self, jacobian: Float[Array, "outputs samples"]) -> Float[Array, "outputs outputs"]:
        """The covariance of `jacobian @ noise`."""
        if self.covariance is not None:
            return jacobian @ self.covariance @ jacobian.T
        rows: Any = jacobian
        level: Any = self.sigma**2
        if self.sigma.ndim:
            rows = jacobian * self.sigma[None]
            level = 1.0
        if namespace(self, rows) is jnp:  # in a batch, curves that share their rows then share the transforms
            forms = autoregressive_forms(rows, self.correlations, np.eye(len(self.shares)))
            return jnp.tensordot(level * self.shares, forms, 1)
        if not (self.shares * self.correlations).any():
            return level * (rows @ rows.T)
        return level * autoregressive_forms(rows, self.correlations, self.shares[None])[0]

    def whiten(self, columns: Float[Array, "samples n"]) -> Float[Array, "samples n"]:
        """L⁻¹·columns, where L·Lᵀ is the noise's covariance. A Kalman filter does it in linear time."""
        return self._innovations(columns, jnp.ones(len(columns), bool))[0]

    @exact_products
    def _innovations(
        self, columns: Float[Array, "samples n"], used: Bool[Array, " samples"]
    ) -> tuple[Array, Array]:
        """The same for the `used` samples alone, with zeros between them; and log det of their covariance."""
        columns = jnp.where(used[:, None], columns, 0)
        if self.covariance is not None:
            of_used = jnp.where(used[:, None] & used[None], self.covariance, jnp.eye(len(used)))
            factor = jnp.linalg.cholesky(of_used)
            white = jax.scipy.linalg.solve_triangular(factor, columns, lower=True)
            return white, 2 * jnp.log(factor.diagonal()).sum()

        # The filter's state is each AR(1) part's expected value, with their covariance. A sample is their
        # sum.
        rho = self.correlations
        fresh = jnp.diag(self.shares * (1 - rho**2))

        def observe(state: tuple[Array, Array], sample: tuple[Array, Array]) -> Any:
            parts, covariance = state
            row, is_used = sample
            variance = covariance.sum()
            innovation = jnp.where(is_used, row - parts.sum(axis=0), 0)
            gain = jnp.where(is_used, covariance.sum(axis=1) / variance, 0)
            parts = rho[:, None] * (parts + jnp.outer(gain, innovation))
            covariance = jnp.outer(rho, rho) * (covariance - jnp.outer(gain, gain) * variance) + fresh
            return (parts, covariance), (
                innovation / jnp.sqrt(variance),
                jnp.where(is_used, jnp.log(variance), 0),
            )

        sigma = jnp.where(used, self.sigma, 1)
        start = jnp.zeros((len(rho), columns.shape[1])), jnp.diag(self.shares)
        white, logs = jax.lax.scan(observe, start, (columns / sigma[:, None], used))[1]
        return white, logs.sum() + 2 * jnp.log(sigma).sum()

    @exact_products
    def sample(self, key: PRNGKeyArray, size: int) -> Float[Array, " samples"]:
        """One draw of `size` samples."""
        if self.covariance is not None:
            return jax.random.multivariate_normal(key, jnp.zeros(size), self.covariance, method="svd")
        shocks = jax.random.normal(key, (size + 1, len(self.shares)))
        fresh = jnp.sqrt(1 - self.correlations**2)

        def advance(parts: Array, shock: Array) -> tuple[Array, Array]:
            parts = self.correlations * parts + fresh * shock
            return parts, parts

        _, parts = jax.lax.scan(advance, shocks[0], shocks[1:])
        return self.sigma * (parts @ jnp.sqrt(self.shares))

    def replace(self, **changes: Any) -> "Noise":
        return altered(self, **changes)

    @property
    def inflation(self) -> Float[Array, ""]:
        """How far correlation raises the variance of a long mean."""
        if self.covariance is not None:
            return self.covariance.sum() / self.covariance.trace()
        return self.shares @ ((1 + self.correlations) / (1 - self.correlations))

    def _padded(self, length: int) -> "Noise":
        """With independent samples added at the end."""
        if self.covariance is None:
            return altered(self, sigma=pad(self.sigma, length, "edge")) if self.sigma.ndim else self
        added = np.diag(np.arange(length) >= len(self.sigma))
        covariance = pad(pad(self.covariance, length).T, length) + added * self.sigma[-1] ** 2
        return altered(self, sigma=pad(self.sigma, length, "edge"), covariance=covariance)

    def _of_samples(self, used: np.ndarray) -> "Noise":
        """As if the samples that are `used` were neighbours."""
        covariance = None if self.covariance is None else self.covariance[np.ix_(used, used)]
        return altered(self, sigma=self.sigma[used], covariance=covariance) if self.sigma.ndim else self

    def _shortened(self, samples: int) -> "Noise":
        covariance = None if self.covariance is None else self.covariance[:samples, :samples]
        return altered(self, sigma=self.sigma[:samples], covariance=covariance) if self.sigma.ndim else self


def _at_least_1d(value: ArrayLike, name: str) -> Array:
    array = concrete(as_float(value, name))
    return as_float(array if array.ndim else array[None], name)


def _check_covariance(matrix: Array) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise FlashError(f"The covariance has shape {matrix.shape}; give [samples, samples].")
    if not is_traced(matrix) and np.isfinite(matrix := concrete(matrix)).all():
        slack = len(matrix) * np.finfo(matrix.dtype).eps * np.abs(matrix).max() * 10
        if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
            raise FlashError("The covariance is not symmetric and positive semi-definite; check its entries.")


def _spectra(correlations: Float[Array, " parts"], half: int) -> Float[Array, "parts half+1"]:
    """The eigenvalues of each part's circulant matrix of size 2·half, weighted for a one-sided spectrum."""
    xp = namespace(correlations)
    rho = correlations[:, None]
    index = np.arange(half + 1.0)[None]
    power = (1 - rho**2) * (1 - (-1.0) ** index * rho**half)
    power = power / ((1 - rho) ** 2 + 4 * rho * np.sin(np.pi * index / (2 * half)) ** 2)
    return power * xp.where(index % half == 0, 0.5, 1) / half


@functools.lru_cache(4)
def _known_spectra(correlations: tuple[float, ...], half: int) -> Float[Array, "parts half+1"]:
    return _spectra(np.array(correlations), half)


def autoregressive_forms(
    rows: Float[Array, "outputs samples"],
    correlations: Float[Array, " parts"],
    shares: Float[Array, "n parts"],
) -> Float[Array, "n outputs outputs"]:
    """rows·Σ·rowsᵀ for each mixture of the Σᵢⱼ = ρ^|i−j|, exactly, by embedding Σ in a circulant matrix."""
    xp = namespace(rows, correlations, shares)
    half = 1 << max(rows.shape[1] - 1, 2).bit_length()
    spectrum = xp.fft.rfft(rows, 2 * half)
    reused = xp is np and half <= _LONGEST_KEPT
    power = shares @ (_known_spectra(tuple(correlations), half) if reused else _spectra(correlations, half))
    parts = xp.concatenate([spectrum.real, spectrum.imag], axis=1)
    return (xp.tile(power, 2)[:, None] * parts[None]) @ parts.T


def autoregressive_variances(
    rows: Float[Array, "curves outputs samples"],
    correlations: Float[Array, " parts"],
    shares: Float[Array, "curves parts"],
) -> Float[Array, "curves outputs"]:
    """The diagonal of the same, for curves that each have their own rows and mixture."""
    xp = namespace(rows, correlations, shares)
    half = 1 << max(rows.shape[2] - 1, 2).bit_length()
    # NumPy transforms several rows at once only if it need not pad them.
    spectrum = xp.fft.rfft(xp.pad(rows, [(0, 0), (0, 0), (0, 2 * half - rows.shape[2])]), norm="forward")
    power = shares @ (_known_spectra(tuple(correlations), half) if xp is np else _spectra(correlations, half))
    squares = abs(spectrum) ** 2
    return xp.vecdot(squares, power[:, None].astype(squares.dtype)) * (2 * half) ** 2


NoiseLike = Noise | ArrayLike


def as_noise(noise: NoiseLike, samples: int) -> Noise:
    """A `Noise`, from one, from a sigma, from a sigma for each sample or from a covariance matrix."""
    if not isinstance(noise, Noise):
        noise = Noise(covariance=noise) if np.ndim(noise) == 2 else Noise(noise)
    if noise.sigma.shape not in ((), (samples,)):
        raise FlashError(
            f"The noise has shape {noise.sigma.shape} but the curve {samples} samples; match them."
        )
    return noise
