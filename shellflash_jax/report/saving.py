"""Writing that leaves a whole file or none, and never replaces an input or any other measurement."""

import io
import os
import stat
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import FlashError
from ..readers.shots.folders import holds_a_measurement

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def _same(first: Path, second: Path) -> bool:
    return (
        first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()
    )


def _is_writable(path: Path) -> bool:
    """A file that was made read-only stays, though the system would let its owner replace it."""
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & _WRITABLE):
        return False
    return os.access(path.resolve().parent, os.W_OK)


def _check_places(paths: list[Path], inputs: list[Path]) -> None:
    for index, path in enumerate(paths):
        if any(_same(path, source) for source in inputs):
            raise FlashError(f"{path} is an input and would be overwritten; choose another name.")
        if any(_same(path, other) for other in paths[:index]):
            raise FlashError(f"Two outputs are both {path}; give each its own name.")
        if (path.exists() and not path.is_file()) or not path.parent.is_dir():
            raise FlashError(f"{path} cannot be written; name a file in a folder that exists.")
        if not _is_writable(path):
            raise FlashError(f"{path} or its folder is read-only; allow writing, or choose another place.")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path] = ()) -> None:
    paths = [path for path in outputs if path is not None]
    inputs = list(inputs)
    _check_places(paths, inputs)
    for path in paths:
        if path.exists() and holds_a_measurement(path):
            is_in_an_input = any(_same(path.parent, source) for source in inputs)
            reason = "is an input" if is_in_an_input else "looks like a shot"
            raise FlashError(f"{path} {reason} and would be overwritten; choose another name.")


def save(path: Path, content: str | bytes, inputs: Iterable[Path] = (), *, is_own: bool = False) -> None:
    """The caller may know that what lies at `path` `is_own`: an earlier output, though it reads as a shot."""
    if is_own:
        _check_places([path], list(inputs))
    else:
        check_outputs([path], inputs)
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                draft.chmod(stat.S_IMODE(path.stat().st_mode))
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise FlashError(f"{path} cannot be written ({error.strerror}); choose another place.") from error
    finally:
        draft.unlink(missing_ok=True)


def picture(figure: Any, kind: str = "png", dpi: int = 110) -> bytes:
    if kind not in figure.canvas.get_supported_filetypes():
        raise FlashError(f"A plot cannot be saved as {kind!r}; end its name in .png, .svg or .pdf.")
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format=kind, dpi=dpi, **({"metadata": {"Software": None}} if kind == "png" else {})
    )
    return buffer.getvalue()


def save_figure(path: Path, figure: Any, inputs: Iterable[Path] = ()) -> None:
    save(path, picture(figure, path.suffix[1:].lower() or "png"), inputs)
