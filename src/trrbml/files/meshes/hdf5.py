"""Read the HDF5 files in which MED, XDMF and Exodus keep their arrays."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.meshes.text import check_file

HDF5_MARK = b"\x89HDF\r\n\x1a\n"


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Open a file, and turn the exceptions that a damaged one causes into an `InputError`.

    h5py reads lazily, so any access in the block may fail, with any of several built-in exceptions.
    Keep other work out of the block, or its bugs would be reported as damage.
    """
    import h5py

    check_file(path)
    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        cause = " ".join(str(error).split())[:160]
        raise InputError(f"the HDF5 data are damaged or incomplete ({cause})") from None


def read_array(group: Any, name: str, kinds: str = "iuf") -> np.ndarray:
    """Return a dataset of these NumPy kinds, whose claimed size is checked before it is read."""
    if name not in group:
        raise InputError(f"the dataset {group.name.rstrip('/')}/{name.lstrip('/')} is missing")
    dataset = group[name]
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    limits.check_count(dataset.name, size, limits.MAX_MESH_BYTES, "bytes")
    limits.check_memory(dataset.name, 4 * size)
    if size and not dataset.is_virtual and not dataset.id.get_storage_size():
        raise InputError(f"the dataset {dataset.name} was never written")
    values = np.asarray(dataset[()])
    if values.dtype.kind not in kinds:
        raise InputError(f"the dataset {dataset.name} does not hold numbers")
    return values
