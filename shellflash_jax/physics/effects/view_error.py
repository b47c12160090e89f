"""The detector's view is wider than stated, by the share `view_error`."""

from typing import ClassVar

from ._circle_error import AbstractCircleError
from .base import Scalar


class ViewError(AbstractCircleError):
    view_error: Scalar = AbstractCircleError.parameter(lower=-0.9, prior_width=0.15)

    circle: ClassVar[str] = "view"
    cause: ClassVar[str] = "a view of another size than stated"
    cure: ClassVar[str] = "measure the view on the sample, and correct --view"
