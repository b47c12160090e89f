"""HDF5, and so MATLAB 7.3. A dataset stays on disk until a part of it is asked for."""

from pathlib import Path
from typing import Any

import numpy as np

from ..shots.named_arrays import Named


def _unit(dataset: Any) -> str:
    unit = next((dataset.attrs[key] for key in dataset.attrs if key.casefold() in ("units", "unit")), "")
    unit = np.ravel(unit)[0] if np.size(unit) else ""
    return unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)


def load_hdf5(path: Path) -> list[Named]:
    import h5py

    found: list[Named] = []

    def visit(name: str, item: Any) -> None:
        # A dataset whose storage is another file would make this read what the user did not name.
        if (
            not isinstance(item, h5py.Dataset)
            or not item.shape
            or item.external
            or item.is_virtual
            or name[0] == "#"
        ):
            return
        if item.dtype.names:
            found.extend(Named(f"{name}/{field}", item[field]) for field in item.dtype.names)
        elif item.attrs.get("MATLAB_class") not in (b"char", "char"):
            found.append(Named(name, item, _unit(item), is_transposed="MATLAB_class" in item.attrs))

    h5py.File(path, "r").visititems(visit)
    return found
