"""A MAT-file's framing, checked before scipy reads it: its compiled reader crashes on a wrong type code."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.files.text import MAX_BYTES

_HEADER_BYTES = 128
_MAX_DEPTH = 32
# The types of elements.
_PLAIN = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_ARRAY = 14
_COMPRESSED = 15
# The classes of arrays.
_SPARSE = 5
_OF_PLAIN_DATA = range(4, 16)
_OPAQUE = 17
_IS_COMPLEX = 0x800


class _Element(NamedTuple):
    kind: int
    data: memoryview


def check_framing(raw: bytes) -> None:
    """Raises `ValueError` and the like for damage, and `GridError` for a file that unpacks to too much."""
    order = {b"IM": "<", b"MI": ">"}.get(raw[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if not order:
        if 0 in raw[:4]:  # version 4, which scipy reads in Python
            return
        raise ValueError("it has no header")
    left = MAX_BYTES
    for element in _elements(memoryview(raw)[_HEADER_BYTES:], order):
        arrays = [element]
        if element.kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(element.data, left + 1)
            left -= len(unpacked)
            if left < 0:
                raise GridError(f"unpacked, it is larger than the limit of {MAX_BYTES // 2**20} MiB")
            arrays = list(_elements(memoryview(unpacked), order))
        for array in arrays:
            _check_array(array, order, depth=0)


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    start = 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:  # a small element has its size beside its type, and its data in the same eight bytes
            yield _Element(kind=kind & 0xFFFF, data=data[start + 4 : start + 4 + min(kind >> 16, 4)])
            start += 8
            continue
        start += 8
        if start + size > len(data):
            raise ValueError("it is cut short")
        yield _Element(kind=kind, data=data[start : start + size])
        start += size if kind == _COMPRESSED else size + -size % 8


def _check_array(array: _Element, order: str, *, depth: int) -> None:
    if array.kind != _ARRAY or depth > _MAX_DEPTH:
        raise ValueError("an array is of no known type, or nested too deeply")
    if not array.data:
        return
    flags, sizes, *rest = _elements(array.data, order)
    (bits, _) = struct.unpack(f"{order}II", flags.data)
    array_class = bits & 0xFF
    if array_class not in (_SPARSE, _OPAQUE):
        counts = struct.unpack(f"{order}{len(sizes.data) // 4}i", sizes.data)
        if len(counts) < 2 or not 0 <= math.prod(counts) <= len(array.data):
            raise ValueError("an array is smaller than it says")
    # After the name come the numbers, their imaginary parts, and for a sparse matrix two lists of places.
    plain_count = 2 + bool(bits & _IS_COMPLEX) + 2 * (array_class == _SPARSE)
    if (
        array_class in _OF_PLAIN_DATA
        and sum(each.kind in _PLAIN for each in rest[:plain_count]) < plain_count
    ):
        raise ValueError("an array lacks its numbers")
    for each in rest:
        if each.kind not in _PLAIN:
            _check_array(each, order, depth=depth + 1)
