"""The estimators by name, and their results side by side."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..fitting.engine import converge, step_once
from ..fitting.results import Estimate
from ..fitting.status import Status
from ..table import Table, Tabular
from ..text import heading, measured, unit_of
from .classical import cooling_ratio, half_rise, rise_ratio
from .integral import integral
from .transform import transform

METHODS: dict[str, Callable[..., Estimate]] = {"fit": converge, "one_step": step_once}
METHODS |= {method.__name__: method for method in (transform, integral, half_rise, rise_ratio, cooling_ratio)}
# So many standard uncertainties hold 95 % of a normal distribution.
_COVERAGE_FACTOR = 1.96


def _of_numbers(statistic: Callable, values: np.ndarray, fewest: int = 1) -> float:
    """Over the curves that gave a number."""
    numbers = values[~np.isnan(values)]
    return float(statistic(numbers)) if len(numbers) >= fewest else np.nan


def _scatter(numbers: np.ndarray) -> float:
    return float(np.std(numbers, ddof=1))


def _percent(share: float, form: str) -> str:
    return f"{100 * share:{form}} %" if np.isfinite(share) else "–"


@jax.tree_util.register_pytree_node_class
class Comparison(Tabular, Mapping[str, Estimate]):
    """What `compare` returns: a mapping from each estimator's name to its `Estimate`.

    It prints as a table, which sets each estimate against the first, or against the `truth`.

    Attributes:
        truth: The true value in SI, for all curves or for each, or None.
        bound: The Cramér–Rao bound at the mean truth, or None.

    Examples:
        >>> list(sf.compare(curve, slab, pulse))[:4]
        ['fit', 'one_step', 'transform', 'integral']
    """

    def __init__(self, estimates: Mapping[str, Estimate], *, truth: Any = None, bound: Any = None) -> None:
        self._estimates = dict(estimates)
        self.truth = truth
        self.bound = bound

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return [*self.values(), self.truth, self.bound], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], children: list[Any]) -> "Comparison":
        *estimates, truth, bound = children
        return cls(dict(zip(names, estimates, strict=True)), truth=truth, bound=bound)

    @property
    def _first(self) -> Estimate:
        return next(iter(self.values()))

    def _row(self, estimate: Estimate) -> dict[str, Any]:
        values, uncertainties, statuses = map(
            np.atleast_1d, (estimate.value, estimate.uncertainty, estimate.status)
        )
        row: dict[str, Any] = {
            self._first.quantity: _of_numbers(np.median, values),
            "uncertainty": _of_numbers(np.median, uncertainties),
            "status": Status(int(np.bincount(statuses).argmax())).name.lower(),
        }
        if np.ndim(estimate.value):
            row["ok"] = float(np.mean(statuses == Status.OK))
        if self.truth is None:
            return row
        errors = values - np.asarray(self.truth)
        is_covered = np.where(
            np.isnan(errors + uncertainties), np.nan, abs(errors) <= _COVERAGE_FACTOR * uncertainties
        )
        shares = errors / np.asarray(self.truth)
        relative_scatter = _of_numbers(_scatter, shares, fewest=2)
        return row | {
            "bias": _of_numbers(np.mean, errors),
            "scatter": _of_numbers(_scatter, errors, fewest=2),
            "covered": _of_numbers(np.mean, is_covered),
            "scatter_over_bound": relative_scatter / self._relative_bound,
            "relative_bias": _of_numbers(np.mean, shares),
            "relative_scatter": relative_scatter,
        }

    @property
    def _relative_bound(self) -> float:
        return float(self.bound or np.nan) / float(np.mean(self.truth))

    def columns(self) -> dict[str, list]:
        """A row for each estimator, in SI, as `pandas.DataFrame` takes it.

        A batch gives medians, the commonest status and the share that is "ok". With a truth, "bias",
        "scatter" and "covered" are over all curves that gave a number, whatever their status. The relative
        ones, which the table shows, take each error as a share of its own curve's truth.
        """
        rows = [self._row(estimate) for estimate in self.values()]
        return {"estimator": list(self)} | {name: [row[name] for row in rows] for name in rows[0]}

    def _summary(self) -> dict[str, Any]:
        return {"truth": self.truth, "bound": self.bound}

    def _against_truth(self, row: dict[str, Any]) -> dict[str, str]:
        cells = {"Bias": _percent(row["relative_bias"], "+.2f")}
        if "ok" in row:
            ratio = row["scatter_over_bound"]
            cells["Scatter"] = _percent(row["relative_scatter"], ".2f")
            cells["Over the bound"] = f"{ratio:.2f}" if np.isfinite(ratio) else "–"
            cells["Covered"] = _percent(row["covered"], ".0f")
        return cells

    def _table(self) -> Table:
        quantity = self._first.quantity
        scale = unit_of(quantity)[1]
        rows = {name: self._row(estimate) for name, estimate in self.items()}
        first_name, first = next(iter(rows.items()))
        lines = []
        for name, row in rows.items():
            cells = {
                "Estimator": name,
                heading(quantity, quantity): measured(row[quantity], row["uncertainty"], scale),
            }
            if self.truth is None:
                difference = row[quantity] / (first[quantity] or np.nan) - 1
                is_shown = name != first_name and np.isfinite(difference)
                cells[f"Against {first_name}"] = _percent(difference, "+.2f") if is_shown else ""
            else:
                cells |= self._against_truth(row)
            if "ok" in row:
                cells["OK"] = _percent(row["ok"], ".0f")
            lines.append(cells | {"Status": row["status"]})

        notes = [f"Medians of {np.size(self._first.value):,} curves."] if "ok" in first else []
        bare = [
            name for name, row in rows.items() if np.isnan(row["uncertainty"]) and np.isfinite(row[quantity])
        ]
        if bare:
            notes.append(f"No Jacobian gives an uncertainty for {', '.join(bare)}; monte_carlo finds it.")
        return Table(" ".join(notes), list(lines[0]), [list(cells.values()) for cells in lines])
