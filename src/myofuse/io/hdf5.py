"""HDF5 files as nested dictionaries. Nothing outside the file is ever followed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from myofuse.errors import MyofuseError
from myofuse.io.limits import Budget

# An array with attributes becomes a dictionary of them, with the array under this key.
VALUES = "values"


def load_hdf5(path: Path) -> dict[str, Any]:
    with h5py.File(path, "r", locking=False) as file:
        return _load(file, Budget(path), 0)


def members(group: h5py.Group, budget: Budget) -> Iterator[tuple[str, Any]]:
    """The groups and datasets stored in a group. A soft link only repeats one, or leads to an external link."""
    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            raise _points_outside(budget.path, name)
        if isinstance(link, h5py.HardLink) and not isinstance(node := group[name], h5py.Datatype):
            yield str(name), node


def read_dataset(dataset: h5py.Dataset, budget: Budget) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise _points_outside(budget.path, dataset.name)
    if dataset.shape is None:
        return np.empty(0)
    if dataset.dtype.hasobject:
        budget.enter(0, dataset.size)
    budget.spend(dataset.shape, dataset.dtype.itemsize)
    Budget(budget.path).spend(dataset.chunks or (), dataset.dtype.itemsize)
    return np.asarray(dataset[()])


def _points_outside(path: Path, name: str) -> MyofuseError:
    return MyofuseError(
        f"{path}: '{name}' points to another file, which is never followed. Store the data in this one."
    )


def _load(node: Any, budget: Budget, depth: int) -> Any:
    budget.enter(depth, 1 + len(node.attrs))
    # Dimension scales are bookkeeping, and arrays of numbers in attributes are never signals.
    names = [name for name in node.attrs if not name.startswith(("DIMENSION_", "REFERENCE_"))]
    attributes = {name: np.asarray(node.attrs[name]) for name in names}
    attributes = {name: value for name, value in attributes.items() if value.size == 1 or value.dtype.kind in "OSU"}
    if isinstance(node, h5py.Dataset):
        values = read_dataset(node, budget)
        return {**attributes, VALUES: values} if attributes else values
    return attributes | {name: _load(child, budget, depth + 1) for name, child in members(node, budget)}
