"""One call of a command: its flags as they were typed, and the settings that they give."""

import shlex
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..analysis.settings import Settings
from ..errors import FlashError
from ..flags.declarations import parse
from ..flags.parsers import Parsed
from .commands import Command
from .workers import Workers


class Call:
    def __init__(self, command: Command, given: dict[str, Any], workers: Workers) -> None:
        self.command = command
        self.workers = workers
        self.flags = SimpleNamespace(**given)

    def with_flags(self, **changes: Any) -> "Call":
        return Call(self.command, vars(self.flags) | changes, self.workers)

    def without(self, name: str) -> "Call":
        return self.with_flags(**{name: None})

    @cached_property
    def _parsed(self) -> Parsed:
        return parse(self.command.flags, vars(self.flags), Parsed())

    @cached_property
    def settings(self) -> Settings:
        return Settings(**self._parsed.fields, inputs=self._parsed.inputs)

    @property
    def files(self) -> list[Path]:
        """Those that went into the settings."""
        return [*self._parsed.files, *self.settings.files]

    @property
    def as_typed(self) -> str:
        """The command that does the same again."""
        words = ["shellflash", self.command.name]
        if self.command.argument:
            words += map(str, getattr(self.flags, self.command.argument.name))
        for flag in self.command.flags:
            given = getattr(self.flags, flag.name)
            if given is True:
                words.append(flag.option)
            elif given not in (None, flag.default):
                for value in given if isinstance(given, list) else [given]:
                    words += [flag.option, str(value)]
        return shlex.join(words)

    def refuse_uncertainties(self) -> None:
        """Those in a sample file are left unused, so that one file serves every command."""
        if stray := [name for name in self.settings.inputs if name not in self._parsed.from_files]:
            raise FlashError(f"{self.command.name} takes no uncertainty for {stray[0]}; drop the +- part.")
