"""Finished executables on disk, so that a later run neither traces nor compiles.

An entry is a pickle, and loading one runs code. So the folder and the file must be the user's alone, and an
entry that is in any way doubtful is compiled afresh and replaced.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import stat
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox
import jax
import jaxlib
import numpy as np

MOST_BYTES = 200_000_000
_PACKAGE = Path(__file__).parents[1]
_SUFFIX = ".executable"

_folder: Path | None = None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a user's own cache folder private by its access lists
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def enable_cache(folder: str | os.PathLike | None = None) -> Path | None:
    """Keeps compiled code on disk from now on, as the command does, so that a later run starts sooner.

    Args:
        folder: By default `SHELLFLASH_CACHE`, or else the platform's cache folder. An empty name switches the
            cache off. So does, with a warning, a folder that others can write.

    Returns:
        The folder, or None if nothing is kept.

    Examples:
        >>> sf.enable_cache("compiled").name
        'compiled'
    """
    import platformdirs

    global _folder
    if folder is None:
        folder = os.environ.get("SHELLFLASH_CACHE", platformdirs.user_cache_dir("shellflash", False))
    _folder = None
    if folder == "":
        return None
    path = Path(folder).expanduser().absolute()
    with contextlib.suppress(OSError):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            _folder = path
        else:
            warnings.warn(f"Others can write to {path}, so it is not used as a cache.", stacklevel=2)
    return _folder


def _processor() -> str:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.processor()


@functools.cache
def _origin(device: Any) -> str:
    """All that an executable depends on, beyond its function and arguments."""
    libraries = [module.__version__ for module in (jax, jaxlib, equinox, np)]
    machine = [platform.machine(), _processor(), device.device_kind, device.client.platform_version]
    return repr([_SOURCE, sys.version, libraries, _diffrax_version(), machine, os.environ.get("XLA_FLAGS")])


def _diffrax_version() -> str:
    """Read from its metadata, since Diffrax is slow to import and most runs do not need it."""
    return importlib.metadata.version("diffrax")


def _source_stamps() -> list[tuple[int, int]]:
    statuses = (path.stat() for path in sorted(_PACKAGE.rglob("*.py")))
    return [(status.st_mtime_ns, status.st_size) for status in statuses]


def _is_as_imported() -> bool:
    """After an upgrade under a running program, its modules may be old, new or mixed, so nothing is kept."""
    try:
        return _source_stamps() == _STAMPS
    except OSError:
        return False


_STAMPS = _source_stamps()
_SOURCE = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))).hexdigest()


def _describe(structure: Any) -> str | None:
    """The tree as text, or None if it holds a class whose source is not ours and so may have changed."""
    if (node := structure.node_data()) is None:
        return "*"
    kind = node[0]
    children = [_describe(child) for child in structure.children()]
    if kind.__module__.partition(".")[0] not in ("builtins", _PACKAGE.name) or None in children:
        return None
    return f"{kind.__module__}.{kind.__qualname__}{node[1]!r}{children}"


def _holds_modules(structure: Any) -> bool:
    node = structure.node_data()
    return node is not None and (
        issubclass(node[0], equinox.Module) or any(map(_holds_modules, structure.children()))
    )


def _is_ours(leaf: Any) -> bool:
    if isinstance(leaf, jax.sharding.Mesh):
        return True
    if callable(leaf):
        module = getattr(leaf, "__module__", None) or ""
        return module.startswith(_PACKAGE.name + ".") and "<" not in getattr(leaf, "__qualname__", "<")
    if dataclasses.is_dataclass(leaf):  # it is known by its repr
        return type(leaf).__module__.startswith(_PACKAGE.name + ".")
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | str | int | float)


class CacheEntry(NamedTuple):
    path: Path
    devices: list[Any]

    def load(self) -> Any:
        from jax.experimental.serialize_executable import deserialize_and_load

        try:
            with self.path.open("rb") as file:
                if not (_is_private(os.fstat(file.fileno())) and _is_private(self.path.parent.stat())):
                    return None
                digest = file.read(32)
                content = file.read()
            if digest != self._digest(content):
                return None
            _prepare_lapack()
            code, taken, given = pickle.loads(content)
            found = deserialize_and_load(
                code, taken, given, backend=self.devices[0].client, execution_devices=self.devices
            )
        except Exception:
            return None
        with contextlib.suppress(OSError):
            self.path.touch()
        return found

    def store(self, executable: Any) -> None:
        from jax.experimental.serialize_executable import serialize

        if _holds_modules(executable.out_tree):  # their structure does not survive a pickle
            return
        content = pickle.dumps(serialize(executable))
        handle, draft = tempfile.mkstemp(".part" + _SUFFIX, dir=self.path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(self._digest(content) + content)
            Path(draft).replace(self.path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(self.path.parent)

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + content).digest()


def _prepare_lapack() -> None:
    """JAX looks LAPACK up while it lowers a call, which a loaded executable has skipped."""
    from jaxlib.cpu import _lapack

    _lapack.initialize()


def _trim(folder: Path) -> None:
    """Drops the entries that were used longest ago, and no file that is not an entry."""
    total = 0
    entries = [(path.stat(), path) for path in folder.glob("*" + _SUFFIX)]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def entry(
    function: Callable, structure: Any, leaves: list[Any], signature: tuple, devices: list[Any]
) -> CacheEntry | None:
    """Where this executable belongs, or None if it is not to be kept."""
    device = devices[0]
    if _folder is None or device != jax.local_devices(backend=device.platform)[0]:
        return None
    if not all(map(_is_ours, [function, *leaves])) or not _is_as_imported():
        return None
    if (tree := _describe(structure)) is None:
        return None
    named = [
        f"{part.__module__}.{part.__qualname__}" if hasattr(part, "__qualname__") else part
        for part in (function, *signature)
    ]
    key = hashlib.sha256(repr([_origin(device), devices, tree, named]).encode()).hexdigest()
    return CacheEntry(_folder / (key + _SUFFIX), devices)
