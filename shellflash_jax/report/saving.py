"""Writing that leaves a whole file or none, and never replaces an input."""

import io
import os
import re
import stat
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import FlashError
from ..text import printable


def _same(first: Path, second: Path) -> bool:
    return (
        first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()
    )


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path] = ()) -> None:
    paths = [path for path in outputs if path is not None]
    inputs = list(inputs)
    for index, path in enumerate(paths):
        if any(_same(path, source) for source in inputs):
            raise FlashError(f"{path} is an input and would be overwritten; choose another name.")
        if any(_same(path, other) for other in paths[:index]):
            raise FlashError(f"Two outputs are both {path}; give each its own name.")
        if (path.exists() and not path.is_file()) or not path.parent.is_dir():
            raise FlashError(f"{path} cannot be written; name a file in a folder that exists.")


def save(path: Path, content: str | bytes, inputs: Iterable[Path] = ()) -> None:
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


def as_cell(text: str) -> str:
    """Text that a spreadsheet shows and does not evaluate, even one that splits cells at semicolons."""
    return re.sub(r"(^|;)(?=[\s\"]*[-=+@＝＋－＠])", r"\1'", printable(text))
