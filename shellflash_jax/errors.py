"""The one exception that bad input raises."""

import contextlib
from collections.abc import Iterator


class FlashError(ValueError):
    """Input that cannot be used. It is a `ValueError`, whose message names the cause and the cure.

    In a batch, or under `jit`, `vmap` or `grad`, bad input gives NaN and a `Status` instead.

    Examples:
        >>> try:
        ...     sf.RectangularPulse(-1.0)
        ... except sf.FlashError as error:
        ...     print(error)
        The pulse's width must be a finite number above zero; check its value.
    """


@contextlib.contextmanager
def damage_in(name: str, kind: str, cure: str) -> Iterator[None]:
    """Around another library's parser, which may raise anything on a damaged file, even a Rust panic."""
    try:
        yield
    except (FlashError, PermissionError, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError as error:
        raise FlashError(f"{name} is too large for the free memory, or is damaged; split it.") from error
    except BaseException as error:
        raise FlashError(f"{name} is damaged, or is no readable {kind}; save it again as {cure}.") from error


class NotTraceable(FlashError):
    """Work that needs concrete numbers was asked for under `jit`, `vmap` or `grad`."""


class UnknownSize(FlashError):
    """Neither the user nor a file gave a size that the sample needs."""
