"""What a batch keeps of each curve's fit."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..fitting.results import Estimate, FitResult
from ..fitting.status import Status
from ..noise.estimation import in_blocks
from ..runtime.arrays import is_traced
from ..runtime.padding import in_rows
from ..table import Table

_STRETCHES = 32
POOR_FIT = 0.01


def misfit_of(
    residuals: Float[Array, " samples"], mask: Bool[Array, " samples"] | None, amplitude: Array
) -> Array:
    """The rms of the residuals' means over about 32 stretches, beyond white noise's, over the amplitude.

    Masked residuals must be zero.
    """
    used = np.ones(len(residuals), bool) if mask is None else mask
    blocks = in_blocks(residuals)
    size = max(round(len(blocks) / _STRETCHES), 1)
    sums, counts = (
        in_rows(part, size).sum(axis=1)
        for part in (blocks @ jnp.ones(blocks.shape[1], blocks.dtype), in_blocks(used).sum(axis=1))
    )
    between, filled, total = jnp.sum(sums**2 / jnp.maximum(counts, 1)), jnp.sum(counts > 0), counts.sum()
    within = (residuals @ residuals - between) / jnp.maximum(total - filled, 1)
    return jnp.sqrt(jnp.maximum(between - filled * within, 0) / total) / abs(amplitude)


class Row(NamedTuple):
    value: Float[Array, "*curves"]
    uncertainty: Float[Array, "*curves"]
    status: Int[Array, "*curves"]
    parameters: Float[Array, "*curves free"]
    uncertainties: Float[Array, "*curves free"]
    misfit: Float[Array, "*curves"]

    @classmethod
    def of(cls, fit: FitResult, mask: Bool[Array, " samples"] | None) -> "Row":
        parameters, uncertainties = (
            jnp.stack(list(named.values())) for named in (fit.parameters, fit.uncertainties)
        )
        residuals = fit.residuals if mask is None else jnp.where(mask, fit.residuals, 0)
        misfit = jax.lax.stop_gradient(misfit_of(residuals, mask, fit.model.amplitude))
        return cls(fit.value, fit.uncertainty, fit.status, parameters, uncertainties, misfit)


class BatchResult(Estimate):
    """An `Estimate` with one entry for each curve, and the free parameters by name, in SI.

    `misfit` is each curve's slow residual as a share of its amplitude. `fallbacks` counts, by their reason,
    the curves that needed the full model.
    """

    parameters: dict[str, Float[Array, " curves"]]
    uncertainties: dict[str, Float[Array, " curves"]]
    misfit: Float[Array, " curves"] | None = None
    fallbacks: dict[str, int] = eqx.field(default_factory=dict)

    def _table(self) -> Table:
        table = Estimate._table(self)
        if is_traced(self) or self.status.ndim == 0:
            return table
        notes = [
            [f"in the full model, for {reason}", f"{count:,}"] for reason, count in self.fallbacks.items()
        ]
        if self.misfit is not None and (poor := int(np.sum(np.asarray(self.misfit) > POOR_FIT))):
            notes.insert(0, [f"with a misfit above {POOR_FIT:.0%}", f"{poor:,}"])
        return table._replace(rows=table.rows + notes)

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each curve, in SI, as `pandas.DataFrame` takes it."""
        names = np.array(
            [Status(code).name.lower() if code in list(Status) else "" for code in range(max(Status) + 1)]
        )
        columns = {
            "status": names[np.asarray(self.status)],
            self.quantity: self.value,
            "uncertainty": self.uncertainty,
        }
        for name, values in self.parameters.items():
            if name != self.quantity:
                columns |= {name: values, f"{name}_uncertainty": self.uncertainties[name]}
        columns |= {} if self.misfit is None else {"misfit": self.misfit}
        return {name: np.asarray(column) for name, column in columns.items()}

    @classmethod
    def of(
        cls, rows: Row, quantity: str, free: tuple[str, ...], fallbacks: dict[str, int] | None = None
    ) -> "BatchResult":
        parameters, uncertainties = (dict(zip(free, table.T, strict=True)) for table in rows[3:5])
        return cls(quantity, *rows[:3], None, parameters, uncertainties, rows.misfit, fallbacks or {})
