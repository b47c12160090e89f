"""The laser's spot is wider than stated, by the share `spot_error`."""

from typing import ClassVar

from ._circle_error import AbstractCircleError
from .base import Scalar


class SpotError(AbstractCircleError):
    spot_error: Scalar = AbstractCircleError.parameter(lower=-0.9, prior_width=0.05)

    circle: ClassVar[str] = "spot"
    cause: ClassVar[str] = "a spot of another size than stated"
    cure: ClassVar[str] = "measure the spot on the sample, and correct --spot"
