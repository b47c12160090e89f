"""What a batch keeps of each curve's fit."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..fitting.judging.stretches import Cuts, Stretches
from ..fitting.problem import headline_of
from ..fitting.results import Estimate, FitResult, judging_columns, parameter_columns
from ..fitting.status import FIRST_FAILURE, Status, first_of
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, constant, is_traced, namespace
from ..runtime.padding import pad
from ..table import Table
from .saturation import is_saturated, rise_height

MOSTLY_MISFIT = (
    "Most curves misfit, so the cause is likely to be one that they share: the flash time, the pulse, "
    "the face that "
    "is watched, or the sample's shape."
)


class BatchRow(NamedTuple):
    value: Float[Array, "*curves"]
    uncertainty: Float[Array, "*curves"]
    status: Int[Array, "*curves"]
    parameters: Float[Array, "*curves free"]
    uncertainties: Float[Array, "*curves free"]
    misfit: Float[Array, "*curves"]
    reduced_chi_square: Float[Array, "*curves"]
    rival: Float[Array, "*curves"]
    is_at_bound: Bool[Array, "*curves free"]

    @classmethod
    def of(cls, fit: FitResult, curve: Thermogram) -> "BatchRow":
        """`curve` is the fitted one, with all that was left out in its mask."""
        xp = namespace(fit, curve)
        parameters = xp.stack(list(fit.parameters.values()))
        uncertainties = xp.stack(list(fit.uncertainties.values()))
        # A curve that was too short for a fit has been padded.
        signal, used = (pad(part, len(fit.fitted)) for part in (curve.signal.astype(float), curve.used))
        signal, residuals, amplitude = constant((signal, fit.residuals, fit.model.amplitude))
        stretches = Stretches.of(
            residuals[None], Cuts.even(used.sum().reshape(1, 1))._replace(used=used[None])
        )
        height = rise_height(signal - residuals, used, amplitude)
        rms = xp.sqrt(stretches.squares[0] / used.sum())
        sticks = is_saturated(*(xp.asarray(part)[None] for part in (signal, used, amplitude, rms, height)))[0]
        status = first_of((sticks & (fit.status < FIRST_FAILURE), Status.SATURATED), (np.True_, fit.status))
        return cls(
            value=fit.value,
            uncertainty=fit.uncertainty,
            status=status,
            parameters=parameters,
            uncertainties=uncertainties,
            misfit=stretches.swing[0] / abs(amplitude),
            reduced_chi_square=xp.asarray(fit.reduced_chi_square),
            rival=xp.asarray(fit._rival_value),
            is_at_bound=fit.is_at_bound,
        )

    @classmethod
    def blank(cls, curves: int, free: int, dtype: Any = float) -> "BatchRow":
        """Each parameter's column is contiguous, as the result hands it out."""
        value, uncertainty, *others = np.full((5, curves), np.nan, dtype)
        parameters, uncertainties = np.full((2, free, curves), np.nan, dtype).swapaxes(1, 2)
        status = np.zeros(curves, np.int32)
        return cls(
            value, uncertainty, status, parameters, uncertainties, *others, np.zeros((free, curves), bool).T
        )  # type: ignore[call-arg]


def take_rows(table: Any, places: np.ndarray) -> Any:
    """`table` is a tree of NumPy arrays with a row for each curve."""
    rows = np.flatnonzero(places) if places.dtype == bool else places
    return jax.tree.map(
        lambda column: column.take(rows, axis=0) if column.flags.c_contiguous else column[rows], table
    )


def put_rows(table: Any, places: np.ndarray | slice, rows: Any) -> None:
    for column, own in zip(jax.tree.leaves(table), jax.tree.leaves(rows), strict=True):
        if column.ndim == 2 and isinstance(places, np.ndarray):  # NumPy is slow to index short rows
            for target, source in zip(column.T, np.asarray(own).T, strict=True):
                target[places] = source
        else:
            column[places] = own


class BatchResult(Estimate):
    """What `fit_batch` found: an `Estimate` with one entry for each curve.

    Attributes:
        parameters: The free parameters by name, in SI.
        uncertainties: Their standard uncertainties.
        misfit: Each curve's slow residual, as a share of its amplitude.
        fallbacks: How many curves needed the full model, by the reason.
        reduced_chi_square: As in a `FitResult`. Its `columns` also have each curve's `rival` and `at_bound`.

    Examples:
        >>> found = sf.fit_batch(sf.Thermogram(times, np.stack([curve.signal, 0 * times])), slab, pulse)
        >>> found.columns()["status"].tolist()
        ['ok', 'no_rise']
    """

    parameters: dict[str, Float[Array, " curves"]]
    uncertainties: dict[str, Float[Array, " curves"]]
    misfit: Float[Array, " curves"] | None = None
    fallbacks: dict[str, int] = eqx.field(default_factory=dict)
    reduced_chi_square: Float[Array, " curves"] | float = np.nan
    _rival_value: Float[Array, " curves"] | float = np.nan
    _is_at_bound: dict[str, Bool[Array, " curves"]] | None = None

    @property
    def _headline(self) -> tuple[str, Float[Array, " curves"]]:
        name = headline_of(self.quantity, self.parameters)
        return name, self.parameters.get(name, self.value)

    @property
    def _is_mostly_misfit(self) -> bool:
        status = np.asarray(self.status)
        return bool(2 * np.sum(status == Status.MISFIT) > np.sum(status < FIRST_FAILURE))

    def _table(self) -> Table:
        if is_traced(self) or self.status.ndim == 0:
            return Estimate._table(self)
        name, values = self._headline
        table = Estimate._table(self.replace(quantity=name, value=values))
        notes = [
            [f"in the full model, for {reason}", f"{count:,}"] for reason, count in self.fallbacks.items()
        ]
        title = f"{table.title}. {MOSTLY_MISFIT}" if self._is_mostly_misfit else table.title
        return table._replace(title=title, rows=table.rows + notes)

    def _further_columns(self) -> dict[str, Any]:
        columns = parameter_columns(self) | ({} if self.misfit is None else {"misfit": self.misfit})
        if self._is_at_bound is None:
            return columns
        flags = np.stack(list(self._is_at_bound.values()), axis=-1)
        return columns | judging_columns(
            self.reduced_chi_square, list(self._is_at_bound), flags, self._rival_value
        )

    def _as_stored(self) -> "BatchResult":
        """For the command's files. It takes no noise and no bounds, so they lack the columns about those."""
        return self.replace(reduced_chi_square=np.nan, _rival_value=np.nan, _is_at_bound=None)

    def _among(self, inside: np.ndarray) -> "BatchResult":
        """These results at the places `inside`, among curves that were not fitted."""

        def placed(values: Any, otherwise: Any = np.nan) -> np.ndarray:
            whole = np.full(len(inside), otherwise, values.dtype)
            whole[inside] = values[: inside.sum()]
            return whole

        return self._as_stored().replace(
            status=placed(self.status, Status.OUTSIDE_REGION),
            value=placed(self.value),
            uncertainty=placed(self.uncertainty),
            parameters={name: placed(values) for name, values in self.parameters.items()},
            uncertainties={name: placed(values) for name, values in self.uncertainties.items()},
            misfit=placed(self.misfit),
        )

    @classmethod
    def of(
        cls, rows: BatchRow, quantity: str, free: tuple[str, ...], fallbacks: dict[str, int] | None = None
    ) -> "BatchResult":
        parameters, uncertainties = (dict(zip(free, table.T, strict=True)) for table in rows[3:5])
        return cls(
            quantity,
            *rows[:3],
            noise=None,
            parameters=parameters,
            uncertainties=uncertainties,
            misfit=rows.misfit,
            fallbacks=fallbacks or {},
            reduced_chi_square=rows.reduced_chi_square,
            _rival_value=rows.rival,
            _is_at_bound=dict(zip(free, rows.is_at_bound.T, strict=True)),
        )
