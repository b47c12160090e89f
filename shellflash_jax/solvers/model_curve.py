"""A model's signal as a function of some of its numbers, with the Jacobian.

For one concrete curve this is all that is compiled. It takes the samples in blocks of one size, and always
gives the usual columns, so that length, direction and the choice of free parameters need no new program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..physics import paths
from ..physics.model import FlashModel
from ..runtime.arrays import Array, altered, namespace
from ..runtime.compiled import compiled, executable, traced
from ..runtime.devices import for_one_curve
from ..runtime.padding import BLOCK, in_rows, padded_length
from .base import AbstractSolver
from .modal import CoarseModal, Modal

Values = Float[Array, " free"]
Samples = Float[Array, " samples"]
Columns = Float[Array, "samples free"]


class TracedCurve(NamedTuple):
    model: FlashModel
    names: tuple[str, ...]
    solver: AbstractSolver
    times: Samples

    def signal(self, values: Values) -> Samples:
        model = paths.replace(self.model, dict(zip(self.names, values, strict=True)))
        return self.solver.signal(model, self.times)

    def linearise(self, values: Values) -> tuple[Samples, Columns]:
        return _linearise(self, values)


@traced
def _linearise(curve: TracedCurve, values: Values) -> tuple[Samples, Columns]:
    if not curve.names:
        return curve.signal(values), jnp.zeros((len(curve.times), 0))
    columns, signal = jax.jacfwd(lambda values: (curve.signal(values),) * 2, has_aux=True)(values)
    return signal, columns


@compiled
def signals_on_grid(curve: TracedCurve, axes: tuple[Values, ...]) -> Float[Array, "*axes samples"]:
    """The curve for each combination of values, with one of the `axes` for each of its names.

    The later axes are computed at once. A number that the eigenproblem does not hold then costs none: a
    delay, or the diffusivity of one material.
    """

    def from_axis(chosen: tuple[Array, ...]) -> Array:
        if len(chosen) == len(axes):
            return curve.signal(chosen)
        return jax.vmap(lambda value: from_axis((*chosen, value)))(axes[len(chosen)])

    return jax.lax.map(lambda value: from_axis((value,)), axes[0])


def _kernel(
    model: FlashModel, names: tuple[str, ...], solver: AbstractSolver, times: Samples, values: Values
) -> Float[Array, "free+1 samples"]:
    signal, columns = _linearise(TracedCurve(model, names, solver, times), values)
    return jnp.vstack([signal[None], columns.T])


def _kernel_without_slopes(
    model: FlashModel, names: tuple[str, ...], solver: AbstractSolver, times: Samples, values: Values
) -> Float[Array, "1 samples"]:
    return TracedCurve(model, names, solver, times).signal(values)[None]


def _one_direction(model: FlashModel) -> FlashModel:
    """Both directions share one program, where they give one curve."""
    ours = type(model.geometry).__module__.startswith(__package__.partition(".")[0])
    if ours and getattr(model.geometry, "direction", None) == "outward" and model.is_reciprocal:
        return altered(model, geometry=altered(model.geometry, direction="inward"))
    return model


class CompiledCurve:
    """The same for NumPy arrays. `block` is how many samples one call takes.

    Without slopes it gives only the `signal`, which compiles and runs several times as quickly.
    """

    def __init__(
        self,
        model: FlashModel,
        names: tuple[str, ...],
        solver: AbstractSolver,
        times: Any,
        block: int = BLOCK,
        with_slopes: bool = True,
    ) -> None:
        layout = names
        if type(solver) not in (
            Modal,
            CoarseModal,
        ):  # each column costs a solve, and a solve needs all times at once
            block = padded_length(len(times))
        else:
            model = _one_direction(model)
            layout = tuple(dict.fromkeys([*model.values, *names])) if names else ()
        self._samples = len(times)
        self._places = np.array([layout.index(name) for name in names], int)
        self._values = np.array(paths.get_all(model, layout), float)
        self._blocks = in_rows(np.asarray(times, float), block, "edge")
        kernel = _kernel if with_slopes else _kernel_without_slopes
        with for_one_curve():
            self._run, arrays = executable(kernel, model, layout, solver, self._blocks[0], self._values)
        self._fixed = arrays[:-2]

    def _rows(self, values: Any, rows: Any) -> Any:
        merged = self._values.copy()
        merged[self._places] = values
        parts = [np.asarray(self._run(*self._fixed, times, merged))[rows] for times in self._blocks]
        return np.concatenate(parts, axis=1, dtype=float)[:, : self._samples]

    def linearise(self, values: Any) -> tuple[Any, Any]:
        stacked = self._rows(values, np.append(0, 1 + self._places))
        return stacked[0], stacked[1:].T

    def signal(self, values: Any) -> Any:
        return self._rows(values, slice(1))[0]


ModelCurve = TracedCurve | CompiledCurve


def model_curve(
    model: FlashModel, names: tuple[str, ...], solver: AbstractSolver, times: Samples
) -> ModelCurve:
    kind = CompiledCurve if namespace(model, times) is np else TracedCurve
    return kind(model, names, solver, times)
