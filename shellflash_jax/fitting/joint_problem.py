"""What a joint fit is asked, checked and gathered."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import FlashError
from .dispatch import prepared
from .problem import DEFAULT_FREE, FitProblem, Priors, resolve_free

DEFAULT_SHARED = ("diffusivity",)


def check_shots(shots: Sequence[Any]) -> None:
    if not shots or not all(isinstance(shot, tuple | list) and len(shot) in (3, 4) for shot in shots):
        raise FlashError(
            "Give the shots as a list of (curve, geometry, pulse), each with a dict of its options if any."
        )


def _each_problem(shots: list[Sequence[Any]], free: tuple[str, ...], options: dict) -> list[FitProblem]:
    noises = options.get("noise")
    noises = noises if isinstance(noises, list | tuple) else [noises] * len(shots)
    if len(noises) != len(shots):
        raise FlashError(
            f"noise is a list of {len(noises)} for {len(shots)} shots; give one for each, or one for all."
        )
    problems: list[FitProblem] = []
    for index, ((curve, geometry, pulse, *own), noise) in enumerate(zip(shots, noises, strict=True)):
        try:
            problem = FitProblem.of(
                curve, geometry, pulse, free=free, **options | {"noise": noise} | dict(*own)
            )
            if curve.signal.ndim != 1 or problem.optimizer is not None:
                raise FlashError("A joint fit takes single curves and no optimizer; correct the call.")
            if problems and problem.free != problems[0].free:
                raise FlashError(
                    f"Its parameters are {problem.free}, unlike the first shot's; make them alike."
                )
        except FlashError as error:
            raise FlashError(f"Shot {index}: {error}") from None
        problems.append(problem)
    return problems


class JointProblem(NamedTuple):
    """Several shots with some parameters in common.

    Attributes:
        shots: Each one's problem, with the priors on its own parameters alone.
        shared: How many of their first free parameters they share.
        priors: On those.
    """

    shots: list[FitProblem]
    shared: int
    priors: Priors

    @classmethod
    def of(
        cls,
        shots: Sequence[Sequence[Any]],
        shared: Iterable[str] = DEFAULT_SHARED,
        free: Iterable[str] = DEFAULT_FREE,
        **options: Any,
    ) -> "JointProblem":
        """The arguments are those of `fit_joint`."""
        if isinstance(shared, str) or isinstance(free, str):
            raise FlashError('shared and free must be lists of names; write shared=("diffusivity",).')
        shots = list(shots)
        shared = tuple(shared)
        check_shots(shots)
        if not shared:
            raise FlashError("A joint fit needs a shared parameter; name one, or fit each shot alone.")
        free = [name for name in free if name not in shared]
        # A parameter with a prior is one for all shots, unless it is among their own.
        shared += tuple(name for name in options.get("priors") or () if name not in (*shared, *free))
        problems = _each_problem(shots, (*shared, *free), options)

        count = len(resolve_free(problems[0].model, shared))
        is_own = np.arange(len(problems[0].free)) >= count
        given = problems[0].priors or Priors(np.zeros(count), np.zeros(count))
        each = []
        for one in problems:
            own = None if one.priors is None else Priors(one.priors.means, one.priors.precisions * is_own)
            each.append(prepared(one.replace(priors=own)))
        return cls(each, count, Priors(given.means[:count], given.precisions[:count]))
