"""The one exception that bad input raises."""


class FlashError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""
