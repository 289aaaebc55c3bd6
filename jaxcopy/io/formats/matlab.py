"""MATLAB's .mat files, up to version 7, with a sparse or dense square array."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcopy.io.common.files import MAX_NESTING, Refusal, listed, log, parsing, quoted, require_size
from jaxcopy.io.common.links import Links
from jaxcopy.io.common.options import Options
from jaxcopy.io.formats.npy import array_grid, sparse_matrix_links
from jaxcopy.io.tables.matrix.links import grid_links

# The types of the file's elements, and the classes of its arrays, as MathWorks numbers them.
_ARRAY, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE, _OPAQUE = 5, 17
_TEXT_AND_NUMBERS = range(4, 16)  # The classes from char to uint64.
_CLASS_BITS, _COMPLEX_BIT = 0xFF, 0x800  # In an array's flags.

_HEADER_BYTES = 128
_BYTE_ORDER = slice(126, 128)  # The header ends in "IM" if the file is little-endian, and else in "MI".


class _Element(NamedTuple):
    """A file is a row of these, and so is the body of an array: its flags, shape, name and data."""

    kind: int
    body: memoryview


def is_matlab(data: bytes) -> bool:
    return data.startswith(b"MATLAB ") and data[_BYTE_ORDER] in (b"IM", b"MI")


def read_matlab(data: bytes, options: Options, limit: int) -> Links:
    """The links in the named square array, or in the only one. Sites count from 1."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("This is a MATLAB 7.3 file, which is HDF5. Save it again with save(..., '-v7').")
    with parsing(".mat"):
        _check_elements(
            memoryview(data)[_HEADER_BYTES:], "<" if data[_BYTE_ORDER] == b"IM" else ">", limit, 0
        )
        variables = dict(_variables(loadmat(io.BytesIO(data))))
    square = [name for name, value in variables.items() if _is_square(value)]
    found = [name for name in square if options.sheet in (None, name)]
    if len(found) != 1:
        if square:
            raise ValueError(f"The square arrays are {listed(square)}. Name one with --sheet.")
        raise ValueError(f"There is no square array of numbers among {listed(variables)}. Save one.")
    if len(variables) > 1 and not options.sheet:
        log.warning(f"Read the array {quoted(found[0])}, the only square one in the file.")
    matrix = variables[found[0]]
    if scipy.sparse.issparse(matrix):
        links = sparse_matrix_links(matrix, options)
    else:
        links = grid_links(array_grid(matrix), options)
    return replace(links, labels=range(1, matrix.shape[0] + 1))


def _variables(contents: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each variable, and each field of a struct, such as SuiteSparse's Problem.A."""
    for name, value in contents.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            yield from _variables({f"{name}.{field}": value.flat[0][field] for field in value.dtype.names})
        elif not name.startswith("__"):
            yield name, value


def _is_square(value: Any) -> bool:
    shape: tuple[int, ...] = getattr(value, "shape", ())
    return len(shape) == 2 and shape[0] == shape[1] > 1 and value.dtype.kind in "biufc"  # Any numbers.


def _check_elements(data: memoryview, order: str, room: int, depth: int) -> int:
    """Check the type and size of each element, since SciPy trusts them and can crash.

    `order` is the byte order, as `struct` writes it. `room` is how many bytes may still be unpacked, and
    what is left of it is returned.
    """
    if depth > MAX_NESTING:
        raise Refusal(f"The nesting passes the limit of {MAX_NESTING} levels. Save the matrix by itself.")
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room + 1)
            require_size(len(unpacked), room)
            room = _check_elements(memoryview(unpacked), order, room - len(unpacked), depth + 1)
        elif kind == _ARRAY and len(body):
            parts = list(_elements(body, order))
            flags = struct.unpack_from(f"{order}I", parts[0].body)[0]
            array_class, is_complex = flags & _CLASS_BITS, bool(flags & _COMPLEX_BIT)
            if array_class != _OPAQUE:
                shape = np.frombuffer(parts[1].body, f"{order}i4").tolist()
                if array_class != _SPARSE and math.prod(shape) > len(body):
                    raise ValueError(f"an array claims the shape {tuple(shape)}, more than the file holds")
            if array_class in _TEXT_AND_NUMBERS:
                # Flags, shape, name and values; two arrays of indices if sparse; and any imaginary parts.
                expected = 4 + 2 * (array_class == _SPARSE) + is_complex
                if len(parts) != expected or any(part.kind not in _DATA_TYPES for part in parts):
                    raise ValueError("an array lacks some of its data")
            room = _check_elements(body, order, room, depth + 1)
        elif kind != _ARRAY and kind not in _DATA_TYPES:
            raise ValueError(f"an element has the unknown type {kind}")
    return room


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    """Each has a tag of 8 bytes, with its type and size. Its body is padded to 8 bytes, unless compressed."""
    offset = 0
    while offset < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # Up to four bytes share the tag's eight.
            kind, size, start, offset = kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
        else:
            start = offset + 8
            offset = start + size + (-size % 8) * (kind != _COMPRESSED)
        if start + size > len(data):
            raise ValueError("it is cut short")
        yield _Element(kind, data[start : start + size])
