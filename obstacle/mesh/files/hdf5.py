"""Arrays from HDF5 files, in which XDMF and newer Exodus files keep their numbers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from obstacle.errors import InputError
from obstacle.mesh.files.source import Array, check_size, cut_off


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py  # slow to load, and few formats need it

    if not path.is_file():
        raise InputError(f"its data file {path} does not exist")
    try:
        # Cluster file systems often cannot lock, and nothing is written here.
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, RuntimeError) as error:
        raise cut_off(f"{path.name} ({error})") from None


def read_dataset(file: Any, name: str) -> Array:
    dataset = file.get(name)
    if not hasattr(dataset, "nbytes"):
        raise InputError(f"{Path(file.filename).name} has no array {name}")
    check_size(dataset.nbytes, f"the array {name}")
    return np.asarray(dataset[()])
