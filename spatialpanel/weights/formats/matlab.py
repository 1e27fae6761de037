"""MATLAB files up to version 7, through SciPy."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator

from spatialpanel.errors import WeightsError
from spatialpanel.files.source import MAX_BYTES, check_size, choose, parsing
from spatialpanel.weights.convert import matrix_and_labels
from spatialpanel.weights.formats.content import Content
from spatialpanel.weights.limits import check_units

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_NUMERIC_CLASSES = range(5, 16)  # sparse, double, single and the integers


def read_matlab(content: bytes, name: str | None) -> Content:
    """The square numeric matrix called ``name``, or the only one. It has no labels."""
    from scipy.io import loadmat, matlab, whosmat

    with parsing("a MATLAB file"):
        version = matlab.matfile_version(io.BytesIO(content))[0]
        if version == 2:
            raise WeightsError("MATLAB's -v7.3 files are not read. Use save('W.mat', 'W', '-v7').")
        squares = {
            key: (file, shape[0])
            for file in (_numeric_variables(content) if version else [content])
            for key, shape, _ in whosmat(io.BytesIO(file))
            if len(shape) == 2 and shape[0] == shape[1] > 1
        }
        name = choose(squares, name, "square numeric matrix")
        file, n = squares[name]
        check_units(n, f"The matrix {name!r} has")
        matrix = loadmat(io.BytesIO(file), variable_names=[name])[name]
        return Content(*matrix_and_labels(matrix))


def _numeric_variables(content: bytes) -> Iterator[bytes]:
    """Each numeric variable as a file of its own, with its tags checked.

    SciPy trusts the type and size in each tag: a damaged one can crash the interpreter.
    """
    order = "<" if content[126:_HEADER] == b"IM" else ">"
    unpacked = 0
    for kind, body in _elements(memoryview(content)[_HEADER:], order, padded=False):
        if kind == _COMPRESSED:
            inner = zlib.decompressobj().decompress(body, MAX_BYTES + 1 - unpacked)
            check_size(unpacked := unpacked + len(inner))
            kind, body = next(_elements(memoryview(inner), order, padded=False))
        if kind != _MATRIX or len(body) < 16:
            continue
        if struct.unpack_from(order + "I", body, 8)[0] & 0xFF not in _NUMERIC_CLASSES:
            continue
        # SciPy skips the 16 bytes of flags whatever their tag says.
        if any(part not in _DATA_TYPES for part, _ in _elements(body[16:], order, padded=True)):
            raise ValueError("a matrix holds data of an unknown type")
        yield content[:_HEADER] + struct.pack(order + "II", kind, len(body)) + body


def _elements(data: memoryview, order: str, padded: bool) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        at += 8
        if kind >> 16:  # A small element keeps its size and its data in the tag.
            yield kind & 0xFFFF, data[at - 4 : at]
            continue
        if at + size > len(data):
            raise ValueError("the file ends inside a variable")
        yield kind, data[at : at + size]
        at += size + (-size % 8 if padded else 0)
