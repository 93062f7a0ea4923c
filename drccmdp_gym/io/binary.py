"""HDF5 and Parquet files, which need the extra ``offline``."""

import io

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from drccmdp_gym.io.text import check_size
from planners.extras import optional_module

_HDF5, PARQUET = b"\x89HDF\r\n\x1a\n", b"PAR1\x15"
# A number takes so many bytes in a table, however few it took in the file.
_CELL_BYTES = 8
# A user block may come before HDF5's signature. Its size is this, times a power of two.
_SMALLEST_USER_BLOCK = 512


def is_hdf5(data: bytes) -> bool:
    offset = 0
    while offset < len(data) and not data.startswith(_HDF5, offset):
        offset = max(2 * offset, _SMALLEST_USER_BLOCK)
    return offset < len(data)


def hdf5_arrays(name: str, data: bytes) -> dict[str, NDArray]:
    """Every dataset by its path. Links are not followed, and no other file is read."""
    h5py = optional_module("h5py", "offline")
    try:
        if data.startswith(b"MATLAB"):
            raise ValueError("MATLAB wrote it, and stores each array with its axes reversed")
        with h5py.File(io.BytesIO(data), "r") as file:
            items: dict[str, object] = {}
            file.visititems(items.__setitem__)
            if any("pandas_type" in file[key].attrs for key in file if key in items):
                raise ValueError("pandas wrote it, so pass pandas.read_hdf(path)")
            found = {key: file[key] for key, x in items.items() if isinstance(x, h5py.Dataset)}
            if any(each.external or each.is_virtual for each in found.values()):
                raise ValueError("its data are in other files")
            check_size("its arrays", sum(each.nbytes for each in found.values()), "unpacked ")
            arrays = {
                key: np.asarray((each.asstr() if h5py.check_string_dtype(each.dtype) else each)[()])
                for key, each in found.items()
                if each.shape is not None
            }
    except (OSError, ValueError, RuntimeError, KeyError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{name} cannot be read as HDF5: {error}. Save it again, or as CSV or .npz"
        ) from None
    if not arrays:
        raise ValueError(f"{name} is an HDF5 file with no arrays")
    return arrays


def parquet_frame(name: str, data: bytes) -> pd.DataFrame:
    """The file's table."""
    arrow, parquet = (optional_module(each, "offline") for each in ("pyarrow", "pyarrow.parquet"))
    try:
        file = parquet.ParquetFile(arrow.BufferReader(data))
        n_cells = file.metadata.num_rows * file.metadata.num_columns
        check_size("its table", n_cells * _CELL_BYTES, "unpacked ")
        return file.read().to_pandas()
    except (arrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise ValueError(
            f"{name} cannot be read as Parquet: {error}. Save it again, or as CSV"
        ) from None
