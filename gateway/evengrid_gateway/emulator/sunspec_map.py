"""A SunSpec map in memory. A point is "not implemented" until it is put."""

import math
from collections import defaultdict
from collections.abc import Mapping

from evengrid_gateway.modbus.registers import WordOrder, encode, encode_text, nearest_count
from evengrid_gateway.sunspec.model_chain import END, MARKER, ModelAddress, ModelBlock
from evengrid_gateway.sunspec.models import COMMON, POINTS, TEXTS, TRACKERS

_BLANK_WORDS = {"u": 0xFFFF, "s": 0x8000, "f": 0x7FC0, "0": 0}
_BLANKS = {
    COMMON: "0" * 64 + "us",
    103: "uuuusuuuuuusssusssssss00susussssssss" + "u" * 14,
    113: "f0" * 23 + "u" * 14,
    120: "uusussssssussssssususususs",
    121: "uusuuussssussssuuuuussssssssss",
    123: "uuuuuuuusuuuusssuuuuusss",
    124: "uuuuuuuuuussuuuussssssss",
    TRACKERS: "ssss00uu",
    203: "s" * 36 + ("0" * 16 + "s") * 2 + "0" * 32 + "suu",
    213: "f0" * 61 + "uu",
    701: "u" * 8 + "s" * 5 + "u" * 20 + "s" * 6 + ("s" * 5 + "u" * 18) * 3 + "uuu" + "s" * 10 + "0" * 32,
    702: "u" * 43 + "s" * 7,
    704: "u" * 22 + ("s0s0ss" + "u" * 8) * 2 + "u" + "s" * 6 + "u" * 8,
    713: "uuuuuss",
    802: "u" * 42 + "susuususs" + "s" * 11,
}
"""Each model's empty registers, as keys of `_BLANK_WORDS`: "not implemented" depends on the point's type."""


class SunSpecMap:
    def __init__(self, word_order: WordOrder, *, is_odd: bool, base: int | None = None) -> None:
        self.word_order = word_order
        self.base = (50000 if is_odd else 40000) if base is None else base
        self.words = [*MARKER, 0 if is_odd else END, 0]
        self._is_odd = is_odd

    def add(self, model: int) -> ModelAddress:
        letters = _BLANKS[model][:-1] if model == COMMON and self._is_odd else _BLANKS[model]
        if self.word_order == "low-first":
            letters = letters.replace("f0", "0f") if model in (113, 213) else letters.replace("s0s0", "0s0s")
        location = ModelAddress(model=model, address=self.base + len(self.words) - 2, length=len(letters))
        self.words[-2:-2] = [model, location.length, *map(_BLANK_WORDS.__getitem__, letters)]
        return location

    def add_common(self, *, model: str, serial: str, manufacturer: str = "evengrid") -> None:
        start = self.add(COMMON).address
        for name, text in {"Mn": manufacturer, "Md": model, "Vr": "1", "SN": serial}.items():
            where = TEXTS[name]
            self.store(start + where.start, encode_text(text, where.stop - where.start))

    def contains(self, address: int, count: int) -> bool:
        return 0 <= address - self.base <= len(self.words) - count

    def store(self, address: int, words: list[int]) -> None:
        start = address - self.base
        self.words[start : start + len(words)] = words

    def block(self, location: ModelAddress) -> ModelBlock:
        start = location.address - self.base
        return ModelBlock(location, self.words[start : start + location.length + 2], self.word_order)

    def put(
        self,
        location: ModelAddress,
        values: Mapping[str, float | None],
        *,
        step: float = 0.0,
        room: float = 0.0,
    ) -> None:
        """Stores values with the finest scale factors that hold them and `room`, down to `step`."""
        points = POINTS[location.model]
        groups: dict[int | None, dict[str, float | None]] = defaultdict(dict)
        for name, value in values.items():
            if name in points:
                groups[points[name].scale_at][name] = value
        for scale_at, group in groups.items():
            exponent = 0
            if scale_at is not None:
                largest = max(room, *(abs(value or 0.0) for value in group.values()))
                most = nearest_count(1e12, points[next(iter(group))].kind)
                exponent = math.ceil(math.log10(max(largest / most, step, 1e-3)) - 1e-9)
                self.store(location.address + scale_at, encode(exponent, "int16", self.word_order))
            for name, value in group.items():
                count = None if value is None else value / 10.0**exponent
                self.store(
                    location.address + points[name].offset, encode(count, points[name].kind, self.word_order)
                )
