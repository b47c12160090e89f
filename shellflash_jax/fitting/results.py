"""What estimators return."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..noise.model import Noise
from ..physics import paths
from ..physics.model import FlashModel
from ..runtime.arrays import Array, altered, is_traced, on_host
from ..runtime.module import Module
from ..table import Table, Tabular
from ..text import with_unit
from .problem import headline_of
from .status import CONTRADICTED, Status


def each_curve(describe: Callable, batch_axes: int, *arrays: Any) -> Any:
    """`describe(*arrays)` for one curve, or nested lists of it for stacked ones."""
    arrays = tuple(map(np.asarray, arrays))
    if batch_axes == 0:
        return describe(*arrays)
    return [each_curve(describe, batch_axes - 1, *rows) for rows in zip(*arrays, strict=True)]


def parameter_columns(estimate: Any) -> dict[str, Any]:
    """The `parameters` beyond the unknown, each with its uncertainty."""
    columns: dict[str, Any] = {}
    for name, values in estimate.parameters.items():
        if name != estimate.quantity:
            columns |= {name: values, f"{name}_uncertainty": estimate.uncertainties[name]}
    return columns


def flagged(names: Sequence[str], flags: Bool[np.ndarray, " names"]) -> tuple[str, ...]:
    return tuple(name for name, flag in zip(names, flags, strict=True) if flag)


def reason_naming(code: int, undetermined: Sequence[str], contradicted: Sequence[str]) -> str:
    """A status in words, with the parameters that it is about."""
    reason = Status(int(code)).reason
    if undetermined:
        reason = reason.replace("every free parameter", " or ".join(undetermined))
    if contradicted:
        names = " and ".join(contradicted)
        reason = reason.replace("a prior;", f"the prior on {names};")
        reason = reason.replace("the bounds;", f"the bounds on {names};")
    return reason


def judging_columns(chi_square: Any, names: Sequence[str], is_at_bound: Any, rival: Any) -> dict[str, Any]:
    """A fit's last columns. `at_bound` has names with spaces between them, and `rival` the result there."""
    is_at_bound = np.asarray(is_at_bound)
    patterns, places = np.unique(is_at_bound.reshape(-1, len(names)), axis=0, return_inverse=True)
    words = np.array([" ".join(flagged(names, pattern)) for pattern in patterns])
    at_bound = words[places].reshape(is_at_bound.shape[:-1])
    return {"reduced_chi_square": chi_square, "at_bound": at_bound, "rival": rival}


class Estimate(Tabular, Module):
    """What every estimator returns. In a batch, each array has one entry for each curve.

    Attributes:
        quantity: The sample's unknown: "diffusivity" or "contact_resistance".
        value: Its estimate, in m²/s or m² K/W.
        uncertainty: The standard uncertainty that the signal's noise causes.
        status: A `Status` code. Test it with `ok`, and read it with `reason`.
        noise: The noise that was given, or that the residuals show.

    Examples:
        >>> estimate = sf.transform_estimate(curve, slab, pulse)
        >>> estimate.quantity, bool(estimate.ok)
        ('diffusivity', True)
    """

    quantity: str = eqx.field(static=True)
    value: Float[Array, "*batch"]
    uncertainty: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    noise: Noise | None
    # Whether the value itself depends on how large the noise is taken to be.
    _follows_noise: ClassVar[bool] = False

    def _as(self, quantity: str) -> Float[Array, "*batch"]:
        if quantity != self.quantity:
            raise AttributeError(f"This sample's unknown is its {self.quantity}; read that, or .value.")
        return self.value

    @property
    def diffusivity(self) -> Float[Array, "*batch"]:
        """The value (m²/s), when the unknown is a diffusivity."""
        return self._as("diffusivity")

    @property
    def contact_resistance(self) -> Float[Array, "*batch"]:
        """The value (m² K/W), when the unknown is a contact resistance."""
        return self._as("contact_resistance")

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == Status.OK

    @property
    def reason(self) -> Any:
        """The status in words. Stacked results give a list."""
        return each_curve(lambda code: Status(int(code)).reason, self.status.ndim, self.status)

    def _further_columns(self) -> dict[str, Any]:
        return {}

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each curve, in SI, as `pandas.DataFrame` takes it."""
        words = np.array(
            [Status(code).name.lower() if code in list(Status) else "" for code in range(max(Status) + 1)]
        )
        columns = {
            "status": words[np.asarray(self.status)],
            self.quantity: self.value,
            "uncertainty": self.uncertainty,
        }
        columns |= self._further_columns()
        arrays = np.broadcast_arrays(*map(np.atleast_1d, columns.values()))
        return {name: array.flatten() for name, array in zip(columns, arrays, strict=True)}

    def replace(self, **changes: Any) -> Self:
        return altered(self, **changes)

    def _shortened(self, samples: int) -> Self:
        """Without what padding added beyond the user's `samples`."""
        return altered(self, noise=self.noise and self.noise._shortened(samples))

    def _rows(self) -> list[list[str]]:
        return [[self.quantity, with_unit(float(self.value), float(self.uncertainty), self.quantity), ""]]

    def _table(self) -> Table:
        if is_traced(self):
            return Table("A traced estimate", [self.quantity], [])
        if self.status.ndim == 0:
            title = "" if self.ok else f"{Status(int(self.status)).name}: {self.reason}"
            return Table(title, ["Parameter", "Value ± standard uncertainty", "Note"], on_host(self)._rows())
        good = np.asarray(self.value)[np.asarray(self.ok)]
        median = with_unit(float(np.median(good)) if good.size else None, None, self.quantity)
        codes, counts = np.unique(self.status, return_counts=True)
        rows = [[Status(code).name, f"{count:,}"] for code, count in zip(codes, counts, strict=True)]
        return Table(
            f"Median {self.quantity.removeprefix('geometry.')} of the good curves: {median}",
            ["Status", "Curves"],
            rows,
        )


class FitResult(Estimate):
    """An estimate with the fitted model and its statistics. Every number in it has its derivative.

    Attributes:
        free: The names of the fitted parameters. The arrays below follow their order.
        model: The model at the optimum.
        covariance: Of the free parameters, in SI.
        is_at_bound: Which of them ended at a bound.
        is_undetermined: Which of them the curve cannot determine.
        fitted: The model's signal, at masked samples too.
        residuals: The signal less `fitted`.
        residual_rms: Of the samples that were used, in the signal's units.
        aic: Akaike's information criterion, with the noise taken as white.
        bic: The Bayesian one, likewise.
        effective_samples: How many samples of white noise would determine the value as well.
        rival: Parameters outside the interval that fit about as well, by name, or None. In a batch and under
            `jit` they are NaN where there are none.
        reduced_chi_square: The squares of residual/σ for each degree of freedom, if the noise was given, and
            else NaN. What a prior or a bound denies the fit does not count, nor does an outlier under a
            robust loss.

    Examples:
        >>> result = sf.fit(curve, slab, pulse)
        >>> list(result.parameters)
        ['diffusivity', 'amplitude', 'biot', 'offset']
    """

    free: tuple[str, ...] = eqx.field(static=True)
    model: FlashModel
    covariance: Float[Array, "*batch free free"]
    is_at_bound: Bool[Array, "*batch free"]
    is_undetermined: Bool[Array, "*batch free"]
    fitted: Float[Array, "*batch samples"]
    residuals: Float[Array, "*batch samples"]
    residual_rms: Float[Array, "*batch"]
    aic: Float[Array, "*batch"]
    bic: Float[Array, "*batch"]
    effective_samples: Float[Array, "*batch"]
    rival: dict[str, Float[Array, "*batch"]] | None = None
    reduced_chi_square: Float[Array, "*batch"] | float = np.nan
    _is_contradicted: Bool[Array, "*batch free"] | None = None
    _used: Bool[Array, "*batch samples"] | None = None

    @property
    def parameters(self) -> dict[str, Float[Array, "*batch"]]:
        """The free parameters' values, in SI."""
        return dict(zip(self.free, paths.get_all(self.model, self.free), strict=True))

    @property
    def uncertainties(self) -> dict[str, Float[Array, "*batch"]]:
        return {name: self.covariance[..., index, index] ** 0.5 for index, name in enumerate(self.free)}

    @property
    def correlations(self) -> Float[Array, "*batch free free"]:
        deviations = self.covariance.diagonal(0, -2, -1) ** 0.5
        return self.covariance / deviations[..., None] / deviations[..., None, :]

    @property
    def _is_settled(self) -> bool:
        """Whether the search ended well, even if this model misses the curve."""
        return int(self.status) in (Status.OK, *CONTRADICTED) and not self.is_undetermined.any()

    def _names_of(self, flags: Bool[np.ndarray, " free"]) -> tuple[str, ...]:
        return flagged(self.free, flags)

    @property
    def at_bound(self) -> Any:
        """The names of the parameters that ended at a bound, such as a Biot number of 0. Stacked results give
        a list.
        """
        return each_curve(self._names_of, self.status.ndim, self.is_at_bound)

    @property
    def undetermined(self) -> Any:
        """The names of the parameters that the curve cannot determine. Stacked results give a list."""
        return each_curve(self._names_of, self.status.ndim, self.is_undetermined)

    @property
    def reason(self) -> Any:
        """The status in words. Stacked results give a list."""

        def in_words(code: int, is_undetermined: np.ndarray, is_contradicted: np.ndarray) -> str:
            return reason_naming(code, self._names_of(is_undetermined), self._names_of(is_contradicted))

        is_contradicted = self._is_contradicted
        if is_contradicted is None:
            is_contradicted = np.zeros_like(self.is_undetermined)
        return each_curve(in_words, self.status.ndim, self.status, self.is_undetermined, is_contradicted)

    @property
    def _rival_value(self) -> Any:
        return np.nan if self.rival is None else self.rival[headline_of(self.quantity, self.free)]

    def _further_columns(self) -> dict[str, Any]:
        judging = judging_columns(self.reduced_chi_square, self.free, self.is_at_bound, self._rival_value)
        return parameter_columns(self) | {"residual_rms": self.residual_rms} | judging

    def _shortened(self, samples: int) -> Self:
        curves = {"fitted": self.fitted[:samples], "residuals": self.residuals[:samples]}
        if self._used is not None:
            curves["_used"] = self._used[:samples]
        return altered(Estimate._shortened(self, samples), **curves)

    def _rows(self) -> list[list[str]]:
        rows = []
        for name in self.free:
            value = float(self.parameters[name])
            uncertainty = float(self.uncertainties[name])
            shown = with_unit(value, uncertainty, name)
            note = ""
            if name in self.undetermined:
                note = "undetermined"
            elif name in self.at_bound:
                note = "at a bound"
            if self.rival is not None and np.isfinite(self.rival[name]):
                note = f"rival: {with_unit(float(self.rival[name]), None, name)}"
            rows.append([name, shown, note])
        if not np.isnan(self.reduced_chi_square):
            rows.append(["reduced χ²", f"{float(self.reduced_chi_square):.3g}", "with the given noise"])
        return rows
