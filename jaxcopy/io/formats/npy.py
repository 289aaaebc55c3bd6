"""NumPy's .npy and .npz, and the .npz of SciPy's sparse matrices. Nothing is ever unpickled."""

import io
import math
import zipfile
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from jaxcopy.io.common.files import Refusal, listed, log, parsing, quoted
from jaxcopy.io.common.links import Links, require_plausible_size
from jaxcopy.io.common.options import Options
from jaxcopy.io.common.weights import as_weights
from jaxcopy.io.tables.matrix.values import Grid

_REAL_KINDS = "biuf"  # NumPy's codes for booleans, signed and unsigned integers, and floats.
_LABEL_KINDS = "iuU"  # Integers or text.


def parse_array(data: bytes) -> np.ndarray:
    """The array in .npy bytes, once its header has been checked against them."""
    file = io.BytesIO(data)
    with parsing(".npy"):
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise Refusal(
                "The array holds pickled objects, which are never loaded. Save an array of numbers."
            )
        if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
            raise Refusal(
                f"The header claims the shape {shape}, which is more than the file holds. Save it again."
            )
        return np.load(io.BytesIO(data), allow_pickle=False)


def array_grid(array: np.ndarray, labels: np.ndarray | None = None) -> Grid:
    if array.dtype.kind not in _REAL_KINDS or array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(
            f"The array is {array.dtype} of shape {array.shape}. Save a square matrix of real numbers."
        )
    if labels is not None and (labels.shape != array.shape[:1] or labels.dtype.kind not in _LABEL_KINDS):
        raise ValueError(
            f"'labels' is {labels.dtype} of shape {labels.shape}. Give a name or number for each site."
        )
    names = None if labels is None else [str(label) for label in labels.tolist()]
    return Grid(array.astype(float), names, names)


def is_sparse(archive: zipfile.ZipFile) -> bool:
    return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


def archive_grid(archive: zipfile.ZipFile, name: str | None) -> Grid:
    """The named matrix of an .npz file, or its only one. An array called `labels` names the sites."""
    arrays = _members(archive)
    found = [key for key, array in arrays.items() if (key == name if name else array.ndim == 2)]
    if len(found) != 1:
        raise ValueError(
            f"The arrays are {listed(arrays)}. Name the matrix with --sheet, or save it by itself."
        )
    if not name and arrays.keys() - {found[0], "labels"}:
        log.warning(f"Read the array {quoted(found[0])}, the only matrix in the file.")
    return array_grid(arrays[found[0]], arrays.get("labels"))


def sparse_links(archive: zipfile.ZipFile, data: bytes, options: Options) -> Links:
    """The links in a file of SciPy's `save_npz`. Its arrays are checked before SciPy sees them."""
    arrays = _members(archive)
    shape, values = arrays["shape"], arrays["data"]
    if (
        shape.shape != (2,)
        or shape.dtype.kind not in "iu"
        or shape[0] != shape[1]
        or values.dtype.kind not in _REAL_KINDS
    ):
        raise ValueError(
            f"The matrix is {values.dtype} of shape {shape}. Save a square matrix of real numbers."
        )
    require_plausible_size(int(shape[0]), values.size)
    with parsing("sparse .npz"):
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
    return sparse_matrix_links(matrix, options)


def sparse_matrix_links(matrix: Any, options: Options) -> Links:
    if matrix.dtype.kind not in _REAL_KINDS:
        raise ValueError(f"The matrix is {matrix.dtype}. Save a square matrix of real numbers.")
    require_plausible_size(matrix.shape[0], matrix.data.size)
    with parsing("sparse matrix"):
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # SciPy's conversions trust the indices.
            if (np.diff(matrix.indptr) < 0).any():  # Its check skips this if the last one is 0.
                raise ValueError("its index pointers fall")
        entries = matrix.tocoo()
    kept = (entries.row != entries.col) | (not options.rates)  # Rates ignore the diagonal.
    rows, columns, values = entries.row[kept], entries.col[kept], entries.data[kept].astype(float)
    weights = as_weights(values, lambda k: f"At [{rows[k]}, {columns[k]}]", options)
    return Links(range(matrix.shape[0]), rows, columns, weights, "the matrix", from_matrix=True)


def _members(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with parsing(".npz"):
                data = archive.read(name)
            arrays[name.removesuffix(".npy")] = parse_array(data)
    if not arrays:
        raise ValueError("This zip archive is neither .npz nor .xlsx. Unpack it, or save the table as CSV.")
    return arrays
