"""The one way in: from a path or a DataFrame to a table, or to named arrays."""

import io
import tokenize
import zipfile
from collections.abc import Callable
from functools import cached_property
from os import PathLike

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from drccmdp_gym.io import binary
from drccmdp_gym.io.delimited import TextSheet
from drccmdp_gym.io.sheet import Sheet
from drccmdp_gym.io.spreadsheets import FrameSheet, worksheet
from drccmdp_gym.io.text import (
    ARCHIVE_ERRORS,
    FilePath,
    check_size,
    decoded,
    read_bytes,
    split_title,
)

_ZIP, _NPY = b"PK\x03\x04", b"\x93NUMPY"
# Protocols 2 to 5, and the members in which PyTorch and SB3 keep theirs.
_PICKLES, _PICKLED = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), (".pkl", ".pth")
# What a damaged file raises: from the archive, the array's header, or a size that is not there.
_NUMPY_ERRORS = (*ARCHIVE_ERRORS, SyntaxError, tokenize.TokenError, TypeError, MemoryError)


class Source:
    """A file or a DataFrame that is to be read. A file is known by its contents, not its name."""

    def __init__(
        self,
        given: FilePath | pd.DataFrame,
        encoding: str | None,
        decimal: str | None,
        title: str | None,
    ) -> None:
        """``title`` is that of a workbook's sheet. It may also follow the path, after a #."""
        if not isinstance(given, str | PathLike | pd.DataFrame):
            raise ValueError(
                f"this reads a file's path or a DataFrame, and got a {type(given).__name__}"
            )
        if title is None and not isinstance(given, pd.DataFrame):
            given, title = split_title(given)
        self.given, self.encoding, self.decimal, self.title = given, encoding, decimal, title
        if self.title is not None and "xl/workbook.xml" not in self._members:
            raise ValueError(f"{self.name} is not a workbook, so it has no sheet {self.title!r}")

    @property
    def name(self) -> str:
        return "the DataFrame" if isinstance(self.given, pd.DataFrame) else str(self.given)

    @cached_property
    def arrays(self) -> dict[str, NDArray]:
        """Those of an ``.npz`` or HDF5 file by name, or that of an ``.npy``. Others have none."""
        if binary.is_hdf5(self._data):
            return binary.hdf5_arrays(self.name, self._data)
        if self._data.startswith(_PICKLES) or any(x.endswith(_PICKLED) for x in self._members):
            raise _pickle_error(self.name)
        is_npz = bool(self._members) and all(name.endswith(".npy") for name in self._members)
        if not is_npz and not self._data.startswith(_NPY):
            return {}
        try:
            loaded = np.load(io.BytesIO(self._data), allow_pickle=False)
            arrays = dict(loaded) if is_npz else {"array": loaded}
            if not all(isinstance(array, np.ndarray) for array in arrays.values()):
                raise ValueError("one of its files has no array's header")
            return arrays
        except _NUMPY_ERRORS as error:
            if "allow_pickle" in str(error):
                raise _pickle_error(self.name) from None
            raise ValueError(
                f"{self.name} is not a whole NumPy array of numbers: {error}"
            ) from None

    def array(self, *names: str) -> NDArray | None:
        """The array with one of these names, or the only one if it is no column. Else None."""
        for name in names:
            if name in self.arrays:
                return self.arrays[name]
        arrays = [each for each in self.arrays.values() if each.ndim]
        return arrays[0] if len(arrays) == 1 and arrays[0].ndim > 1 else None

    def arrays_beside(self, *used: NDArray | None) -> dict[str, NDArray]:
        """The other arrays, by name."""
        return {key: x for key, x in self.arrays.items() if not any(x is each for each in used)}

    def sheet(self, fits: Callable[[Sheet], bool]) -> Sheet:
        """The table. ``fits`` tells which of a workbook's sheets could be meant."""
        if isinstance(self.given, pd.DataFrame):
            return FrameSheet(self.name, self.given, self.decimal)
        if self.arrays:
            return columns_sheet(self.name, self.arrays, self.decimal)
        if self._data.startswith(binary.PARQUET):
            return FrameSheet(self.name, binary.parquet_frame(self.name, self._data), self.decimal)
        if "xl/workbook.xml" in self._members:
            return worksheet(self.name, self._data, self.title, self.decimal, fits)
        return TextSheet(self.name, decoded(self._data, self.name, self.encoding), self.decimal)

    @cached_property
    def _data(self) -> bytes:
        return b"" if isinstance(self.given, pd.DataFrame) else read_bytes(self.given)

    @cached_property
    def _members(self) -> list[str]:
        """An archive's files. No more is ever unpacked than its directory states."""
        if not self._data.startswith(_ZIP):
            return []
        try:
            members = zipfile.ZipFile(io.BytesIO(self._data)).infolist()
        except ARCHIVE_ERRORS as error:
            raise ValueError(f"{self.name} is a damaged workbook or archive: {error}") from None
        check_size(self.name, sum(member.file_size for member in members), "unpacked ")
        return [member.filename for member in members]


def columns_sheet(name: str, arrays: dict[str, NDArray], decimal: str | None) -> Sheet:
    """Arrays as the columns of a table. Single values are no columns, and are kept beside it."""
    scalars = {key: each for key, each in arrays.items() if not each.ndim}
    arrays = {key: each for key, each in arrays.items() if each.ndim}
    if len(arrays) == 1 and (records := next(iter(arrays.values()))).dtype.names:
        arrays = {key: records[key] for key in records.dtype.names}
    columns = {key: x[:, 0] if x.shape[1:] == (1,) else x for key, x in arrays.items()}
    distinct_shapes = {each.shape for each in columns.values()}
    if len(distinct_shapes) != 1 or len(distinct_shapes.pop()) != 1:
        shapes = ", ".join(f"{key} {each.shape}" for key, each in arrays.items()) or "none"
        raise ValueError(
            f"{name} needs one array for each column, all of one length, and has {shapes}"
        )
    texts = {key: each.astype(str) for key, each in columns.items() if each.dtype.kind == "S"}
    sheet = FrameSheet(name, pd.DataFrame(columns | texts, copy=False), decimal)
    sheet.beside = scalars
    return sheet


def _pickle_error(name: str) -> ValueError:
    return ValueError(
        f"{name} holds a Python pickle, which is never opened here, since that can run any code. "
        "If you trust it, load it yourself and save its table as CSV, or its arrays of numbers "
        "with numpy.savez. read_log also takes a loaded DataFrame, dict or ReplayBuffer"
    )
