"""Read the netCDF files in which Exodus keeps its arrays.

SciPy reads the classic kinds, and h5py reads netCDF-4. Only the rare CDF-5 needs netCDF4.
"""

import re
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trrbml.errors import InputError
from trrbml.files.meshes.hdf5 import HDF5_MARK, open_hdf5, read_array
from trrbml.files.meshes.text import check_file, mesh_bytes
from trrbml.files.text import utf8_or_cp1252

_CLASSIC_MARKS = (b"CDF\x01", b"CDF\x02")
_CDF5_MARK = b"CDF\x05"
_DAMAGE = (OSError, LookupError, ValueError, TypeError, OverflowError, RuntimeError, SyntaxError)
"""The libraries raise these for a damaged file."""


class Variable(NamedTuple):
    values: np.ndarray
    label: str
    """This is the text of the attribute that was asked for, or is empty."""


def read_variables(path: Path, wanted: re.Pattern[str], attribute: str) -> dict[str, Variable]:
    """Return the variables whose names match ``wanted``, each with one of its attributes."""
    check_file(path)
    with path.open("rb") as stream:
        mark = stream.read(len(HDF5_MARK))
    if mark == HDF5_MARK:
        with open_hdf5(path) as file:
            return {
                name: Variable(
                    read_array(file, name, kinds="iufS"), _text(file[name].attrs.get(attribute, ""))
                )
                for name in filter(wanted.fullmatch, file)
                if file[name].id.get_storage_size()  # Names may be declared but never written.
            }
    if not mark.startswith((*_CLASSIC_MARKS, _CDF5_MARK)):
        raise InputError("this is not a netCDF file, as an Exodus file must be")
    try:
        with _open_cdf5(path) if mark.startswith(_CDF5_MARK) else _open_classic(path) as file:
            return {
                name: Variable(np.array(variable[:]), _text(getattr(variable, attribute, "")))
                for name, variable in file.variables.items()
                if wanted.fullmatch(name)
            }
    except InputError:
        raise
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:160]
        raise InputError(f"the netCDF data are damaged or cut short ({cause})") from None


def _open_classic(path: Path) -> Any:
    from scipy.io import netcdf_file

    # Read from memory, a damaged count cannot ask for more bytes than the file has.
    return netcdf_file(BytesIO(mesh_bytes(path)), mmap=False)


def _open_cdf5(path: Path) -> Any:
    try:
        import netCDF4
    except ImportError:
        raise InputError(
            "netCDF's 64-bit data format (CDF-5) needs another package: pip install netCDF4"
        ) from None
    file = netCDF4.Dataset(path)
    file.set_auto_mask(False)
    return file


def _text(value: Any) -> str:
    text = utf8_or_cp1252(value) if isinstance(value, bytes) else str(value)
    return text.partition("\0")[0].strip()
