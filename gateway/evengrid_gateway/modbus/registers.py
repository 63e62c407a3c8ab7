"""Numbers as 16-bit registers. Each type keeps one pattern for "not implemented", which is None here."""

import math
import struct
from collections.abc import Sequence
from typing import Literal, NamedTuple

NumberType = Literal["int16", "uint16", "int32", "uint32", "float32"]
WordOrder = Literal["high-first", "low-first"]


class _Layout(NamedTuple):
    code: str
    blank: float
    lowest: float
    highest: float


_LAYOUTS: dict[NumberType, _Layout] = {
    "int16": _Layout(code=">h", blank=-(2**15), lowest=1 - 2**15, highest=2**15 - 1),
    "uint16": _Layout(code=">H", blank=2**16 - 1, lowest=0, highest=2**16 - 2),
    "int32": _Layout(code=">i", blank=-(2**31), lowest=1 - 2**31, highest=2**31 - 1),
    "uint32": _Layout(code=">I", blank=2**32 - 1, lowest=0, highest=2**32 - 2),
    "float32": _Layout(code=">f", blank=math.nan, lowest=-3e38, highest=3e38),
}


def size_of(kind: NumberType) -> int:
    return struct.calcsize(_LAYOUTS[kind].code) // 2


def decode(words: Sequence[int], kind: NumberType, word_order: WordOrder) -> float | None:
    layout = _LAYOUTS[kind]
    if len(words) != size_of(kind):
        return None
    (count,) = struct.unpack(layout.code, _bytes_of(words if word_order == "high-first" else words[::-1]))
    return count if count != layout.blank and math.isfinite(count) else None


def nearest_count(count: float, kind: NumberType) -> float:
    """Returns the nearest count that the type can hold, so that too large a value never wraps round."""
    layout = _LAYOUTS[kind]
    count = min(max(count, layout.lowest), layout.highest)
    if kind == "float32":
        return float(struct.unpack(layout.code, struct.pack(layout.code, count))[0])
    return round(count)


def encode(count: float | None, kind: NumberType, word_order: WordOrder) -> list[int]:
    layout = _LAYOUTS[kind]
    words = _words_of(struct.pack(layout.code, layout.blank if count is None else nearest_count(count, kind)))
    return words if word_order == "high-first" else words[::-1]


def decode_text(words: Sequence[int]) -> str:
    return _bytes_of(words).partition(b"\0")[0].decode(errors="replace").strip()


def encode_text(text: str, size: int) -> list[int]:
    whole_letters = text.encode()[: 2 * size].decode(errors="ignore")
    return _words_of(whole_letters.encode().ljust(2 * size, b"\0"))


def _bytes_of(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)


def _words_of(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))
