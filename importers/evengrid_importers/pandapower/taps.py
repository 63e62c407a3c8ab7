"""What a transformer's tap changer does in pandapower's power flow: to its ratio, shift and impedance."""

import cmath
import json
import math
from bisect import bisect
from typing import Any, NamedTuple

from evengrid_importers.parsed.net_tables import NetTables, Row
from evengrid_importers.parsed.network import GroupedNotes


class Tap(NamedTuple):
    side: str
    factor: complex
    """The factor on the rated voltage of the winding at `side`."""


def changes_ratio(row: Row, changer: str = "tap") -> bool:
    # Before version 3 there was no tap_changer_type; since then a tap without one does nothing.
    shifter = f"{changer}_phase_shifter"
    is_older = row.value(shifter) is not None and not row.flag(shifter, default=False)
    return is_older or row.text(f"{changer}_changer_type") in ("Ratio", "Symmetrical")


def _steps(row: Row, changer: str) -> float:
    neutral = row.number(f"{changer}_neutral", default=0)
    return row.number(f"{changer}_pos", default=neutral) - neutral


def tap_factor(row: Row, changer: str = "tap") -> complex:
    step_pu = _steps(row, changer) * row.number(f"{changer}_step_percent", default=0) / 100
    return 1 + cmath.rect(step_pu, math.radians(row.number(f"{changer}_step_degree", default=0)))


class TapReader:
    def __init__(self, tables: NetTables, remarks: GroupedNotes) -> None:
        self._tables = tables
        self._remarks = remarks
        self._tabulated = {
            (row.optional("id_characteristic"), row.optional("step")): row
            for row in tables["trafo_characteristic_table"]
        }

    def taps(self, row: Row) -> list[Tap]:
        found = []
        for changer in ("tap", "tap2"):
            factor = self._factor(row, changer)
            if not abs(factor):
                raise row.fault(f"{changer}_pos", "leaves the winding no turns")
            if factor != 1:
                found.append(Tap(side=row.text(f"{changer}_side"), factor=factor))
        return found

    def percent(self, row: Row, column: str, default: float | None = None) -> float:
        """A short-circuit voltage, at the tap's position."""
        if step := self._tabulated_step(row):
            return step.number(column)
        is_older = "tap_dependency_table" not in self._tables[row.table].columns
        key = row.optional(f"{column}_characteristic")
        if is_older and key is not None and row.flag("tap_dependent_impedance", default=False):
            return self._on_curve(row, f"{column}_characteristic", key)
        return row.number(column, default)

    def _factor(self, row: Row, changer: str) -> complex:
        if changer == "tap" and (step := self._tabulated_step(row)):
            return cmath.rect(
                step.positive("voltage_ratio"), math.radians(step.number("angle_deg", default=0))
            )
        # A power flow takes a tap with no neutral position as idle.
        steps = 0.0 if row.optional(f"{changer}_neutral") is None else _steps(row, changer)
        if not steps:
            return 1
        # There it is turned round by way of its angle, so that without one nothing is left of it.
        is_lost = row.flag("tap_at_star_point", default=False) and row.optional("tap_step_degree") is None
        if changes_ratio(row, changer) and not is_lost:
            return tap_factor(row, changer)
        if row.text(f"{changer}_changer_type") == "Ideal" or row.flag(
            f"{changer}_phase_shifter", default=False
        ):
            degrees = steps * row.number(f"{changer}_step_degree", default=0)
            chord_pu = steps * row.number(f"{changer}_step_percent", default=0) / 100
            return cmath.rect(1, math.radians(degrees) or 2 * math.asin(min(max(chord_pu / 2, -1), 1)))
        missing = "tap_step_degree at the star point" if is_lost else f"{changer}_changer_type"
        self._remarks.caveat(f"as in pandapower, a tap without a {missing} does nothing", row.element)
        return 1

    def _tabulated_step(self, row: Row) -> Row | None:
        if not row.flag("tap_dependency_table", default=False):
            return None
        position = row.number("tap_pos")
        step = self._tabulated.get((row.number("id_characteristic_table"), position))
        if not step:
            raise row.fault("tap_pos", f"trafo_characteristic_table has no step {position:g} for it")
        return step

    def _on_curve(self, row: Row, column: str, key: float) -> float:
        """The value at the tap's position of a characteristic object from before pandapower 3."""
        found = next(
            (each.value("object") for each in self._tables["characteristic"] if each.key == key), None
        )
        try:
            kind, fields = object_fields(found)
            points = dict(zip(_numbers(fields["x_vals"]), _numbers(fields["y_vals"]), strict=True))
            positions = sorted(points)
            position = min(max(row.number("tap_pos"), positions[0]), positions[-1])
        except (LookupError, TypeError, ValueError):
            raise row.fault(column, f"characteristic {key:g} is missing, or is no list of points") from None
        if kind != "Characteristic" and row.number("tap_pos") not in points:
            self._remarks.caveat(
                "a spline of impedance over tap position is taken as straight lines", row.element
            )
        if position in points:
            return points[position]
        above = positions[bisect(positions, position)]
        below = positions[bisect(positions, position) - 1]
        return points[below] + (points[above] - points[below]) * (position - below) / (above - below)


def object_fields(cell: Any) -> tuple[str, dict[str, Any]]:
    """The class name and attributes of an object in a net, whether it is in memory or as it was saved."""
    saved = json.loads(cell) if isinstance(cell, str) else cell
    if isinstance(saved, dict):
        return saved["_class"], dict(json.loads(saved["_object"]))
    return type(saved).__name__, vars(saved)


def unwrapped(value: Any) -> Any:
    """A value out of the wrapper that pandapower's JSON puts round arrays and numbers."""
    return value.get("_object") if isinstance(value, dict) else value


def _numbers(values: Any) -> list[float]:
    return [float(unwrapped(each)) for each in unwrapped(values)]
