"""The estimators by name, and their results side by side."""

from collections.abc import Callable, Iterator, Mapping

import jax

from ..fitting.engine import converge, step_once
from ..fitting.results import Estimate
from ..fitting.status import Status
from ..table import Table, Tabular
from ..text import UNITS, measured
from .classical import cooling_ratio, half_rise, rise_ratio
from .integral import integral
from .transform import transform

METHODS: dict[str, Callable[..., Estimate]] = {"fit": converge, "one_step": step_once}
METHODS |= {method.__name__: method for method in (transform, integral, half_rise, rise_ratio, cooling_ratio)}


@jax.tree_util.register_pytree_node_class
class Comparison(Tabular, Mapping[str, Estimate]):
    """What `compare` returns: a mapping from each estimator's name to its `Estimate`.

    It prints as a table, which sets each estimate against the first.

    Examples:
        >>> list(sf.compare(curve, slab, pulse))[:4]
        ['fit', 'one_step', 'transform', 'integral']
    """

    def __init__(self, estimates: Mapping[str, Estimate]) -> None:
        self._estimates = dict(estimates)

    def __getitem__(self, name: str) -> Estimate:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def tree_flatten(self) -> tuple[list[Estimate], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], estimates: list[Estimate]) -> "Comparison":
        return cls(dict(zip(names, estimates, strict=True)))

    def columns(self) -> dict[str, list]:
        """A row for each estimator, in SI, as `pandas.DataFrame` takes it."""
        estimates = list(self.values())
        return {
            "estimator": list(self),
            estimates[0].quantity: [float(one.value) for one in estimates],
            "uncertainty": [float(one.uncertainty) for one in estimates],
            "status": [Status(int(one.status)).name.lower() for one in estimates],
        }

    def _table(self) -> Table:
        first_name, first = next(iter(self.items()))
        unit, scale = UNITS[first.quantity]
        rows = []
        for name, estimate in self.items():
            value = float(estimate.value)
            status = Status(int(estimate.status))
            difference = 100 * (value / (float(first.value) or float("nan")) - 1)
            shown = f"{difference:+.2f} %" if name != first_name and difference == difference else ""
            rows.append(
                [name, measured(value, float(estimate.uncertainty), scale), shown, status.name.lower()]
            )
        return Table("", ["Estimator", f"{first.quantity} ({unit})", f"Against {first_name}", "Status"], rows)
