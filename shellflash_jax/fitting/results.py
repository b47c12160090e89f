"""What estimators return."""

from collections import Counter
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..noise.model import Noise
from ..physics import paths
from ..physics.model import FlashModel
from ..runtime.arrays import altered, is_traced, on_host
from ..runtime.module import Module
from ..table import Table, Tabular
from ..text import measured, with_unit
from .status import Status


class Estimate(Tabular, Module):
    """The `value` of the sample's unknown `quantity`, its standard `uncertainty` from the signal's `noise`,
    and a `Status` code. In a batch each has one entry for each curve.
    """

    quantity: str = eqx.field(static=True)
    value: Float[Array, "*batch"]
    uncertainty: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    noise: Noise | None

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
    def reason(self) -> str:
        """The status of a single estimate, in words."""
        return Status(int(self.status)).reason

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
        counts = Counter(np.ravel(self.status).tolist())
        rows = [[Status(code).name, f"{count:,}"] for code, count in sorted(counts.items())]
        return Table(f"Median {self.quantity} of the good curves: {median}", ["Status", "Curves"], rows)


class FitResult(Estimate):
    """An estimate with the fitted `model` and its statistics. Arrays follow the order of `free`.

    `fitted` and `residuals` (signal minus fitted) cover masked samples too; `residual_rms` does not. `aic`
    and `bic` take the noise as white; `effective_samples` is how many white samples would determine the value
    as well. The value, model and curves have derivatives; the statistics are constants to JAX.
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
    def at_bound(self) -> tuple[str, ...]:
        """The parameters of a single fit that ended at a bound, such as a Biot number of 0."""
        return tuple(name for name, flag in zip(self.free, self.is_at_bound.tolist(), strict=True) if flag)

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters that a single curve cannot determine."""
        return tuple(
            name for name, flag in zip(self.free, self.is_undetermined.tolist(), strict=True) if flag
        )

    @property
    def reason(self) -> str:
        reason = Status(int(self.status)).reason
        return reason.replace("every free parameter", " or ".join(self.undetermined))

    def _shortened(self, samples: int) -> Self:
        curves = {"fitted": self.fitted[:samples], "residuals": self.residuals[:samples]}
        return altered(Estimate._shortened(self, samples), **curves)

    def _rows(self) -> list[list[str]]:
        rows = []
        for name in self.free:
            value, uncertainty = float(self.parameters[name]), float(self.uncertainties[name])
            shown = (
                with_unit(value, uncertainty, name) if name == self.quantity else measured(value, uncertainty)
            )
            note = "undetermined" if name in self.undetermined else "at a bound" * (name in self.at_bound)
            rows.append([name, shown, note])
        return rows
