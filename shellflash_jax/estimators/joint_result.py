"""What a joint fit returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..fitting.results import Estimate, each_curve, flagged, parameter_columns, reason_naming
from ..fitting.search.block_matrix import BlockCovariance
from ..noise.model import Noise
from ..physics.model import FlashModel
from ..runtime.arrays import (
    Array,
    namespace,
)
from ..text import with_unit

# Shots disagree when agreeing ones would differ as much less often than this.
DISAGREE = 1e-3
# A reason names at most so many parameters.
_MOST_NAMED = 5


class JointResult(Estimate):
    """In `parameters`, a `shared` one is a number, and a `free` one has an entry for each shot. So has the
    `value`, unless the unknown is shared. `models`, `residuals` and `noises` are each shot's.

    `p_values` are the chances that a shot would differ as much from the others by noise alone.
    """

    shared: tuple[str, ...] = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)
    values: Float[Array, " names"]
    blocks: BlockCovariance
    is_undetermined: Bool[Array, " names"]
    models: tuple[FlashModel, ...]
    residuals: tuple[Float[Array, " samples"], ...]
    noises: tuple[Noise, ...]
    chi_squared: Float[Array, ""]
    p_values: Float[Array, " shots"]
    _is_contradicted: Bool[Array, " names"] | None = None
    _used: tuple[Bool[Array, " samples"], ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The order of `values` and `covariance`: the shared parameters, then each shot's, such
        as "biot[0]".
        """
        return (*self.shared, *(f"{name}[{shot}]" for shot in range(len(self.models)) for name in self.free))

    def _by_name(self, vector: Array) -> dict[str, Array]:
        count = len(self.shared)
        own = len(self.free)
        return dict(zip(self.shared, vector.T[:count], strict=True)) | {
            name: vector[..., count + place :: own] for place, name in enumerate(self.free)
        }

    @property
    def parameters(self) -> dict[str, Array]:
        return self._by_name(self.values)

    @property
    def uncertainties(self) -> dict[str, Array]:
        return self._by_name(abs(self.blocks.diagonal) ** 0.5)

    @property
    def covariance(self) -> Float[Array, "names names"]:
        """It is built from the `blocks` when asked for, since it alone grows with the square of the shots."""
        return self.blocks.dense

    @property
    def agreement(self) -> Float[Array, ""]:
        """The least of the `p_values`, allowing for their number."""
        return namespace(self.p_values).minimum(self.p_values.min(axis=-1) * len(self.models), 1)

    def _outlier(self, p_values: np.ndarray) -> int | None:
        return int(np.argmin(p_values)) if p_values.min() * len(self.models) < DISAGREE else None

    @property
    def outlier(self) -> Any:
        """The index of the shot that disagrees most, or None if the shots agree.

        Stacked results give a list.
        """
        return each_curve(self._outlier, self.status.ndim, self.p_values)

    @property
    def reason(self) -> Any:
        """The status in words. Stacked results give a list."""

        def in_words(code: int, is_undetermined: Any, is_contradicted: Any, p_values: np.ndarray) -> str:
            vague = flagged(self.names, is_undetermined)[:_MOST_NAMED]
            reason = reason_naming(code, vague, flagged(self.names, is_contradicted)[:_MOST_NAMED])
            return reason.replace("the odd one", f"shot {self._outlier(p_values)} (counting from 0)")

        is_contradicted = self._is_contradicted
        if is_contradicted is None:
            is_contradicted = np.zeros_like(self.is_undetermined)
        flags = self.is_undetermined, is_contradicted
        return each_curve(in_words, self.status.ndim, self.status, *flags, self.p_values)

    def _further_columns(self) -> dict[str, Any]:
        """There is a row for each shot."""
        return parameter_columns(self) | {"p_value": self.p_values}

    def _rows(self) -> list[list[str]]:
        rows = []
        deviations = abs(self.blocks.diagonal) ** 0.5
        for name, value, deviation in zip(self.names, self.values.tolist(), deviations.tolist(), strict=True):
            if name.startswith(self.quantity) or name in self.shared:
                rows.append([name, with_unit(value, deviation, name), ""])
        return [*rows, ["agreement", f"p = {float(self.agreement):.2g}", f"{len(self.models)} shots"]]
