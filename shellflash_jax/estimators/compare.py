"""Every estimator on one curve."""

from collections.abc import Iterator, Mapping

import jax
from jaxtyping import ArrayLike

from ..errors import FlashError
from ..physics.geometry import AbstractGeometry
from ..physics.pulse import AbstractPulse
from ..physics.thermogram import Thermogram
from ..table import Table, Tabular
from ..text import UNITS, measured
from .classical import cooling_ratio_estimate, half_rise_estimate, rise_ratio_estimate
from .entry import Estimator, check_curve
from .estimate import Estimate
from .integral import integral_estimate
from .least_squares import fit, one_step_estimate
from .noise import NoiseLike
from .parameters import DEFAULT_FREE
from .status import Status
from .transform import transform_estimate

WITHOUT_FITTING: dict[str, Estimator] = {
    "transform": transform_estimate,
    "integral": integral_estimate,
    "half_rise": half_rise_estimate,
    "rise_ratio": rise_ratio_estimate,
    "cooling_ratio": cooling_ratio_estimate,
}


@jax.tree_util.register_pytree_node_class
class Comparison(Tabular, Mapping[str, Estimate]):
    """Estimates by the estimator's name. The table compares each with the first."""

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

    def _table(self) -> Table:
        first_name, first = next(iter(self.items()))
        unit, scale = UNITS[first.quantity]
        rows = []
        for name, estimate in self.items():
            value, status = float(estimate.value), Status(int(estimate.status))
            difference = 100 * (value / (float(first.value) or float("nan")) - 1)
            shown = f"{difference:+.2f} %" if name != first_name and difference == difference else ""
            rows.append(
                [name, measured(value, float(estimate.uncertainty), scale), shown, status.name.lower()]
            )
        return Table("", ["Estimator", f"{first.quantity} ({unit})", f"Against {first_name}", "Status"], rows)


def compare(
    curve: Thermogram,
    geometry: AbstractGeometry,
    pulse: AbstractPulse,
    *,
    offset: ArrayLike | None = None,
    noise: NoiseLike | None = None,
) -> Comparison:
    """All estimators with their defaults. A known `offset` or `noise` is given to each."""
    check_curve(curve)
    if curve.signal.ndim != 1:
        raise FlashError("compare takes one curve; call each estimator on a batch instead.")
    free = [name for name in DEFAULT_FREE if name != "offset" or offset is None]
    fits: dict[str, Estimator] = {"fit": fit, "one_step": one_step_estimate}
    estimates = {
        name: call(curve, geometry, pulse, free=free, offset=offset, noise=noise)
        for name, call in fits.items()
    }
    for name, call in WITHOUT_FITTING.items():
        estimates[name] = call(curve, geometry, pulse, offset=offset, noise=noise)
    return Comparison(estimates)
