"""HDF5, and so MATLAB 7.3. A dataset stays on disk until a part of it is asked for."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..shots.named_arrays import Named, check_unpacked, from_cells
from ..shots.shot import Notice
from .matlab import TIME_UNIT_KEY

# Links can make a tree endless.
_DEEPEST = 32
_MISSING = ("_fillvalue", "missing_value")


def _attribute(item: Any, *keys: str) -> Any:
    value = next((item.attrs[key] for key in item.attrs if key.casefold() in keys), None)
    value = np.ravel(value)[0] if value is not None and np.size(value) else None
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _marks_of_missing(dataset: Any) -> np.ndarray:
    """As floats. Cast to a type of integers, a mark such as NaN would equal real samples."""
    stated = [np.ravel(dataset.attrs[key]) for key in dataset.attrs if key.casefold() in _MISSING]
    marks = np.array([float(mark) for one in stated for mark in one])
    if dataset.dtype.kind == "f":  # a mark may have been written with more digits than the samples have
        with np.errstate(over="ignore"):
            return marks.astype(dataset.dtype).astype(float)
    return marks


class _Unpacked:
    """A dataset whose values are stored·scale_factor + add_offset, or missing, as in netCDF."""

    dtype = np.dtype(float)

    def __init__(self, dataset: Any, scale: float, offset: float) -> None:
        self._dataset, self._scale, self._offset = dataset, scale, offset
        self._missing = _marks_of_missing(dataset)
        self.shape = dataset.shape
        self.ndim = dataset.ndim
        self.size = dataset.size

    def __getitem__(self, index: Any) -> np.ndarray:
        stored = np.asarray(self._dataset[index], float)
        return np.where(np.isin(stored, self._missing), np.nan, stored * self._scale + self._offset)


def _plain(name: str, dataset: Any) -> Named:
    scale = _attribute(dataset, "scale_factor")
    offset = _attribute(dataset, "add_offset")
    data = dataset
    missing = _attribute(dataset, *_MISSING)
    if dataset.dtype.kind in "fiu" and (scale, offset, missing) != (None, None, None):
        data = _Unpacked(dataset, 1.0 if scale is None else float(scale), float(offset or 0))
    unit = str(_attribute(dataset, "units", "unit") or "")
    return Named(name, data, unit, is_transposed="MATLAB_class" in dataset.attrs, is_axis=dataset.is_scale)


def _is_elsewhere(dataset: Any) -> bool:
    return bool(dataset.external or dataset.is_virtual)


def _with_scales(named: Named, dataset: Any) -> Named:
    """A dimension scale of time is the array's own clock. So is a single curve's only scale."""
    for axis, dimension in enumerate(dataset.dims if "DIMENSION_LIST" in dataset.attrs else ()):
        scales = [_plain(one.name.lstrip("/"), one) for one in dimension.values() if not _is_elsewhere(one)]
        times = [scale for scale in scales if scale.is_time] or (scales if dataset.ndim == 1 else [])
        if times:
            ends = {0: "first", dataset.ndim - 1: "last"}
            return named._replace(clocks=tuple(scale.as_clock for scale in times), time_axis=ends.get(axis))
    return named


def _referenced(name: str, dataset: Any, is_field: bool) -> Iterator[Named]:
    """MATLAB keeps the members of a cell array, and the fields of a struct array, as references."""
    members = [dataset.file[reference] for reference in np.ravel(dataset[...]) if reference]
    members = [
        one for one in members if hasattr(one, "dtype") and one.dtype.kind in "fiu" and not _is_elsewhere(one)
    ]
    members = [one for one in members if _attribute(one, "matlab_class") != "char"]
    check_unpacked(Path(dataset.file.filename), sum(one.nbytes for one in members))
    cells = [np.squeeze(one[...].T) for one in members]
    if is_field:
        struct, _, field = name.rpartition("/")
        yield from (Named(f"{struct}/{number}/{field}", cell) for number, cell in enumerate(cells, 1))
    elif cells:
        yield from from_cells(name, cells)


def _of_dataset(name: str, dataset: Any, group: Any) -> Iterator[Named | Notice]:
    import h5py

    kind = _attribute(dataset, "matlab_class")
    if _is_elsewhere(dataset):
        yield _not_opened(name)
    elif dataset.dtype.names:
        check_unpacked(Path(dataset.file.filename), dataset.nbytes)
        yield from (Named(f"{name}/{field}", dataset[field]) for field in dataset.dtype.names)
    elif h5py.check_ref_dtype(dataset.dtype):
        check_unpacked(Path(dataset.file.filename), 1000 * dataset.size)
        yield from _referenced(name, dataset, is_field=kind != "cell" and "MATLAB_class" in group.attrs)
    elif kind != "char":
        named = _with_scales(_plain(name, dataset), dataset)
        if named.is_time and isinstance(group.get(TIME_UNIT_KEY, getlink=True), h5py.HardLink):
            named = named._replace(unit="".join(map(chr, np.ravel(group[TIME_UNIT_KEY][:20]))))
        yield named


def _not_opened(name: str) -> Notice:
    return Notice(
        "external_link", f"{name} lies in another file, which was not opened; name that file itself."
    )


def _leads_outside(group: Any, key: str, depth: int = 0) -> bool:
    """Whether following this link, or any that it passes, would open another file."""
    import h5py

    link = group.get(key, getlink=True)
    if not isinstance(link, h5py.SoftLink):
        return isinstance(link, h5py.ExternalLink)
    place = group.file if link.path.startswith("/") else group
    for part in filter(None, link.path.split("/")):
        if depth == _DEEPEST or not isinstance(place, h5py.Group):
            return False
        if _leads_outside(place, part, depth + 1):
            return True
        place = place.get(part)
    return False


def _walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[Named | Notice]:
    """Unlike h5py's `visititems`, this meets a linked array under each of its names."""
    import h5py

    for key in sorted(group):
        name = prefix + key
        if name.startswith("#"):  # MATLAB's own store
            continue
        if _leads_outside(group, key):
            yield _not_opened(name)
        elif (item := group.get(key)) is None:
            yield Notice("arrays_left_out", f"The link {name} leads nowhere.")
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            yield from _of_dataset(name, item, group)
        elif isinstance(item, h5py.Group) and item not in above and len(above) < _DEEPEST:
            # A group counts towards the limit on arrays, which so ends a maze of links too.
            yield Named(name, np.zeros(0))
            yield from _walk(item, f"{name}/", (*above, item))


def load_hdf5(path: Path) -> Iterator[Named | Notice]:
    import h5py

    file = h5py.File(path, "r")
    return _walk(file, "", (file["/"],))
