"""Whether an estimate can be used, as a number that survives jit and vmap."""

import enum
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from ..physics.effects import EFFECTS
from ..physics.model import FlashModel
from ..physics.thermogram import Thermogram
from ..runtime.arrays import Array, namespace

MIN_SAMPLES = 10


class Status(enum.IntEnum):
    """Whether an estimate can be used.

    0 is good. From 1 to 19 there is a number that should not be trusted. From 20 on it is NaN.

    Examples:
        >>> sf.Status(int(sf.fit(curve, slab, pulse).status)).name
        'OK'
    """

    OK = 0
    COOLING = 1
    SHORT_RECORD = 2
    BASELINE = 3
    WRONG_AMPLITUDE = 4
    UNDETERMINED = 5
    INSENSITIVE = 6
    NOT_CONVERGED = 7
    POORLY_MIXED = 8
    DIVERGENT = 9
    SHOTS_DISAGREE = 10
    MISFIT = 11
    SATURATED = 12
    TWO_OPTIMA = 13
    NO_JACOBIAN = 14
    WRONG_NOISE = 15
    WRONG_PRIOR = 16
    WRONG_BOUNDS = 17
    NO_SOLUTION = 20
    NOT_APPLICABLE = 21
    OUTSIDE_REGION = 22
    NO_RISE = 30
    NOT_FINITE = 31
    TIMES_NOT_INCREASING = 32
    TOO_FEW_SAMPLES = 33
    INVALID_MODEL = 34

    @property
    def reason(self) -> str:
        """The cause and the cure, in one sentence."""
        return _REASONS[self]


FIRST_FAILURE = Status.NO_SOLUTION
FIRST_BAD_INPUT = Status.NO_RISE
# The search ended well, but the curve speaks against the model or against what the user stated.
CONTRADICTED = (Status.MISFIT, Status.WRONG_NOISE, Status.WRONG_PRIOR, Status.WRONG_BOUNDS)

_SUSPECTS = ", ".join(effect.name for effect in EFFECTS if effect._is_a_usual_misfit)
_REASONS = {
    Status.OK: "The estimator found nothing wrong.",
    Status.COOLING: "The sample cools, which this method assumes it does not; use the fit with heat loss.",
    Status.SHORT_RECORD: "The record ends too early for this method; record for longer, or use the fit.",
    Status.BASELINE: "The record does not start at the assumed baseline; give the offset, or use the fit.",
    Status.WRONG_AMPLITUDE: "The curve does not end at the given amplitude; correct it, or leave it out.",
    Status.UNDETERMINED: "The curve cannot determine every free parameter; fix some, or record for longer.",
    Status.INSENSITIVE: "The unknown barely affects the curve; measure it in a thicker layer or on its own.",
    Status.NOT_CONVERGED: "The optimum was not reached; use fit with more max_steps or fewer parameters.",
    Status.POORLY_MIXED: "The chains have not mixed; take more draws, or give the vague parameters priors.",
    Status.DIVERGENT: "The sampler diverged, so it may have missed a region; "
    "give the vague parameters priors.",
    Status.SHOTS_DISAGREE: "The shots disagree on what they share; check the odd one, or share less.",
    Status.MISFIT: (
        "The model misses the curve, and is biased; check the flash time, the pulse and the sample, "
        f"free an effect ({_SUSPECTS}), or let weigh_effects find the cause."
    ),
    Status.SATURATED: (
        "The signal stays at the detector's limit; lower the gain, the exposure or the pulse energy."
    ),
    Status.TWO_OPTIMA: (
        "A value outside the interval fits about as well; give a free effect its value, a prior or bounds."
    ),
    Status.NO_JACOBIAN: "The estimate moves in steps and has no Jacobian; monte_carlo finds its scatter.",
    Status.WRONG_NOISE: (
        "The residuals are larger or slower than the given noise, so the interval is too narrow; "
        "correct noise=, or leave it out."
    ),
    Status.WRONG_PRIOR: "The curve contradicts a prior; check that, and if it is right, the model.",
    Status.WRONG_BOUNDS: "The optimum lies beyond the bounds; check those, and if right, the model.",
    Status.OUTSIDE_REGION: "The pixel lies outside the region, and was not fitted.",
    Status.NO_SOLUTION: "No physical value explains this curve by this method; check sample and pulse.",
    Status.NOT_APPLICABLE: "This method does not apply to this kind of measurement; use the fit.",
    Status.NO_RISE: "The signal is flat or pure noise after the flash; check the detector and the columns.",
    Status.NOT_FINITE: "The times or the signal hold NaN or infinity; remove or mask those samples.",
    Status.TIMES_NOT_INCREASING: "The times do not increase; sort the samples and drop repeats.",
    Status.TOO_FEW_SAMPLES: f"Fewer than {MIN_SAMPLES} usable samples follow the flash; record for longer.",
    Status.INVALID_MODEL: "The geometry, the pulse or a given value is not physical; check signs and order.",
}


def first_of(*cases: tuple[Any, Any]) -> Int[Array, ""]:
    """The status of the first case whose condition holds, or OK. A batch's cases hold arrays."""
    xp = namespace(cases)
    if xp is np and not any(getattr(condition, "ndim", 0) for condition, _ in cases):
        return next((np.int32(value) for condition, value in cases if condition), np.int32(0))
    status = xp.zeros((), np.int32)
    for condition, value in reversed(cases):
        status = xp.where(condition, xp.asarray(value, np.int32), status)
    return status


def sample_status(curve: Thermogram, finite: Bool[Array, ""]) -> Int[Array, ""]:
    """`finite` says whether the signal is, at the samples that are used."""
    xp = namespace(curve)
    return first_of(
        (~xp.isfinite(curve.times).all(), Status.NOT_FINITE),
        (xp.sum(curve.used & (curve.times > 0)) < MIN_SAMPLES, Status.TOO_FEW_SAMPLES),
        (xp.any(xp.diff(curve.times) <= 0), Status.TIMES_NOT_INCREASING),
        (~finite, Status.NOT_FINITE),
    )


def input_status(
    curve: Thermogram, model: FlashModel, *, finite: Bool[Array, ""], rises: Bool[Array, ""]
) -> Int[Array, ""]:
    samples = sample_status(curve, finite)
    return first_of(
        (~model.is_valid(), Status.INVALID_MODEL), (samples != 0, samples), (~rises, Status.NO_RISE)
    )
