"""The `shellflash` command, built from its declarations.

The work is imported only once the flags are parsed.
"""

import gc
import importlib
import inspect
import io
import multiprocessing
import os
import re
import signal
import sys
from contextlib import closing
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import FlashError
from ..flags.declarations import Flag
from ..text import printable
from .commands import ANALYZE, COMMANDS, VIEW, Command
from .workers import Workers, count_files

WRONG_CALL = 2
# As a shell reports a program that Ctrl-C has ended.
INTERRUPTED = 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _in_words(error: Exception) -> str | None:
    """None for a fault of the program, whose traceback is worth having."""
    if isinstance(error, FlashError):
        return str(error)
    # JAX has no class of its own for it.
    if isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
        return "The memory ran out; close other programs, give a --window or --region, or split the input."
    if isinstance(error, OSError):
        file = error.filename or "A file"
        return f"{file} cannot be used ({error.strerror or error}); check its permissions and the free space."
    return None


def _run(command: Command, given: dict[str, Any]) -> None:
    gc.set_threshold(200_000)  # imports and tracing make millions of short-lived objects
    files = count_files(given["paths"]) if command in (ANALYZE, VIEW) else 0
    try:
        with closing(Workers(files)) as workers:
            code = _load_and_run(command, given, workers)
    except BrokenPipeError:
        raise
    except Exception as error:
        if (message := _in_words(error)) is None:
            raise
        print(f"shellflash: {printable(message)}", file=sys.stderr)
        code = WRONG_CALL
    gc.freeze()  # so that the interpreter does not sift them on its way out
    raise typer.Exit(code)


def _load_and_run(command: Command, given: dict[str, Any], workers: Workers) -> int:
    from .call import Call  # --help needs no JAX
    from .jax_setup import set_up_jax

    set_up_jax(uses_accelerators=command.name == "batch")
    module = importlib.import_module(f".{command.name}", __package__)
    return module.run(Call(command, given, workers))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"shellflash {__version__}")
        raise typer.Exit


@app.callback()
def shellflash(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Thermal diffusivity by the flash method. Every length or time needs its unit, as in 2mm or 1.5ms.

    Exit code: 0 when every shot has a result, 1 when some have none, 2 for a wrong call.
    """


def _option(flag: Flag, panel: str) -> inspect.Parameter:
    shown = typer.Option(
        flag.option, help=flag.help, rich_help_panel=panel, metavar=flag.metavar, show_default=False
    )
    return inspect.Parameter(
        flag.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=flag.default,
        annotation=Annotated[flag.kind, shown],
    )


def _argument(flag: Flag) -> inspect.Parameter:
    shown = typer.Argument(help=flag.help, metavar=flag.metavar)
    return inspect.Parameter(
        flag.name, inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[flag.kind, shown]
    )


def _register(command: Command) -> None:
    """Typer reads a command's flags from a function's signature, so one is made for it."""

    def run(**given: Any) -> None:
        _run(command, given)

    parameters = [_argument(command.argument)] if command.argument else []
    parameters += [_option(flag, panel) for panel, flags in command.panels.items() for flag in flags]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(command.name, help=command.help)(run)


for _command in COMMANDS:
    _register(_command)


def _stop_at_once(*_: Any) -> None:
    """Every file is written whole or not at all, a batch can resume, and workers end with this process."""
    if sys.stderr.isatty():
        os.write(sys.stderr.fileno(), b"\x1b[?25h\n")  # a progress bar hides the cursor
    for child in multiprocessing.active_children():
        child.kill()
    os._exit(INTERRUPTED)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small, and idle threads spin
    signal.signal(signal.SIGINT, _stop_at_once)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    app(prog_name="shellflash")
