"""FlexPlan's non-dispatchable generators and PowerModels' storage as units."""

import math

from evengrid_importers.element import Element
from evengrid_importers.matpower.case import CaseField, limit_kilo
from evengrid_importers.network import AcData, SourceUnit


def is_in_service(row: CaseField) -> bool:
    return all(row[name] > 0 for name in ("gen_status", "status") if name in row.columns)


def ndgen_unit(row: CaseField, node: int, *, gens_before: int, ac: bool) -> SourceUnit:
    """It delivers `pref` unless it is curtailed. It is numbered on from the rows of mpc.gen."""
    if row["pref"] < 0:
        raise row.fault("pref", "must not be negative")
    p_kw = 1000 * row["pref"]
    return SourceUnit(
        element=Element("gen", gens_before + row.key, f"ndgen {row.key}"),
        node=node,
        kind="pv" if ac else "generator",
        p_kw=p_kw,
        min_kw=0.0,
        max_kw=p_kw,
        ac=AcData(min_kvar=_stated_kilo(row, "qmin"), max_kvar=_stated_kilo(row, "qmax")),
    )


def storage_unit(row: CaseField, node: int) -> SourceUnit:
    """`ps` and `qs` are drawn from the bus."""
    for column in ("charge_rating", "discharge_rating", "thermal_rating", "energy_rating"):
        if row[column] < 0:
            raise row.fault(column, "must not be negative")
    rated_kva = _stated_kilo(row, "thermal_rating") or None
    charge_kw = limit_kilo(min(row["charge_rating"], row["thermal_rating"] or math.inf))
    capacity_kwh = _stated_kilo(row, "energy_rating") or None
    min_kvar = _stated_kilo(row, "qmin")
    max_kvar = _stated_kilo(row, "qmax")
    round_trip = row["charge_efficiency"] * row["discharge_efficiency"]
    return SourceUnit(
        element=row.element,
        node=node,
        kind="storage",
        p_kw=0.0 - 1000 * row["ps"],
        min_kw=None if charge_kw is None else -charge_kw,
        max_kw=limit_kilo(min(row["discharge_rating"], row["thermal_rating"] or math.inf)),
        ac=AcData(
            q_kvar=0.0 - 1000 * row["qs"],
            min_kvar=None if max_kvar is None else -max_kvar,
            max_kvar=None if min_kvar is None else -min_kvar,
            rated_kva=rated_kva,
            capacity_kwh=capacity_kwh,
            soc=1000 * row["energy"] / capacity_kwh if capacity_kwh and "energy" in row.columns else None,
            efficiency=math.sqrt(round_trip) if round_trip > 0 else None,
        ),
    )


def _stated_kilo(row: CaseField, column: str) -> float | None:
    return limit_kilo(row[column]) if column in row.columns else None
