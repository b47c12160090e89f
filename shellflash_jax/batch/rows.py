"""What a batch keeps of each curve's fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..fitting.results import Estimate, FitResult
from ..fitting.status import Status


class Row(NamedTuple):
    value: Float[Array, "*curves"]
    uncertainty: Float[Array, "*curves"]
    status: Int[Array, "*curves"]
    parameters: Float[Array, "*curves free"]
    uncertainties: Float[Array, "*curves free"]

    @classmethod
    def of(cls, fit: FitResult) -> "Row":
        parameters, uncertainties = (
            jnp.stack(list(named.values())) for named in (fit.parameters, fit.uncertainties)
        )
        return cls(fit.value, fit.uncertainty, fit.status, parameters, uncertainties)


class BatchResult(Estimate):
    """An `Estimate` with one entry for each curve, and the free parameters by name, in SI."""

    parameters: dict[str, Float[Array, " curves"]]
    uncertainties: dict[str, Float[Array, " curves"]]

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
        return {name: np.asarray(column) for name, column in columns.items()}

    @classmethod
    def of(cls, rows: Row, quantity: str, free: tuple[str, ...]) -> "BatchResult":
        parameters, uncertainties = (dict(zip(free, table.T, strict=True)) for table in rows[3:])
        return cls(quantity, rows.value, rows.uncertainty, rows.status, None, parameters, uncertainties)
