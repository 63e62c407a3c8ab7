"""pandapower's AC power flow on plain tables.

The net is built from cells that are numbers and text, so pandapower's own reader, which imports
modules that a file names, never sees the file.
"""

import re
from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any

from evengrid_grid.errors import EvengridError
from evengrid_grid.systems import extra_needed
from evengrid_importers.pandapower.reader import ELEMENT_TABLES
from evengrid_importers.pandapower.tables import silenced
from evengrid_importers.pandapower.taps import TapReader
from evengrid_importers.parsed.net_tables import NetTables, Table
from evengrid_importers.parsed.network import GroupedNotes, SourceNetwork

_CHARACTERISTICS = ("trafo_characteristic_table", "shunt_characteristic_table")
_SHORT_CIRCUIT_VOLTAGE = re.compile(r"vkr?(_[hml]v)?_percent")
COMPENSATORS = ("svc", "ssc")
# What an empty cell stands for, by column.
_ONE = ("scaling", "df", "parallel", "step")
_ZERO = ("q_mvar", "g_us_per_km", "z_ohm", "shift_degree", "slack_weight", "gf_pu", "bf_pu", "gt_pu", "bt_pu")


def require_pandapower() -> None:
    if not find_spec("pandapower"):
        raise EvengridError(extra_needed("the AC check", extra="pandapower"))


def solved_net(tables: NetTables, changed: Mapping[str, Table]) -> Any | None:
    """A net with results, or None if the power flow does not converge."""
    require_pandapower()
    with silenced("pandapower"):
        import pandapower

        try:
            net = _net_of(tables, changed)
            # A start from DC angles suits transformers' phase shifts, but fails without reactance.
            for start in ("dc", "flat"):
                try:
                    pandapower.runpp(net, init=start, max_iteration=50, numba=False, tolerance_mva=1e-7)
                except (pandapower.LoadflowNotConverged, FloatingPointError):
                    continue
                return net
        except Exception as error:  # pandapower raises anything from UserWarning to KeyError on odd data
            raise EvengridError(f"pandapower cannot run this net: {type(error).__name__}: {error}") from None
    return None


def _net_of(tables: NetTables, changed: Mapping[str, Table]) -> Any:
    import pandapower

    settings = tables.settings
    net = pandapower.create_empty_network(
        f_hz=float(settings.get("f_hz") or 50), sn_mva=float(settings.get("sn_mva") or 1)
    )
    for name in (*ELEMENT_TABLES, *COMPENSATORS, *_CHARACTERISTICS):
        table = changed.get(name) or tables[name]
        if table.index:
            kinds = net[name].dtypes.to_dict() if name in net else {}
            net[name] = _frame_of(table, kinds)
    _give_impedance(net)
    return net


def _frame_of(table: Table, kinds: dict[str, Any]) -> Any:
    """A table as a data frame with the columns of today's pandapower, whichever version wrote it."""
    import pandas

    cells = [[None if isinstance(cell, dict | list) else cell for cell in row] for row in table.data]
    frame = pandas.DataFrame(cells, index=table.index, columns=table.columns)
    for model in ("const_z", "const_i"):
        if f"{model}_percent" in frame and f"{model}_p_percent" not in frame:
            frame[f"{model}_p_percent"] = frame[f"{model}_percent"]
            frame[f"{model}_q_percent"] = frame[f"{model}_percent"]
    if "tap_pos" in frame and "tap_changer_type" not in frame:
        shifts = frame.get("tap_phase_shifter", [False] * len(frame))
        frame["tap_changer_type"] = ["Ideal" if each is True else "Ratio" for each in shifts]
    if table.name.startswith("trafo") and table.name in ELEMENT_TABLES:
        kinds = kinds | {"tap_dependency_table": "bool"}
    for column, kind in kinds.items():
        values = frame[column] if column in frame else pandas.Series(None, index=frame.index, dtype=object)
        if column in _ONE:
            values = values.fillna(1)
        elif column in _ZERO or column.startswith("const_"):
            values = values.fillna(0)
        if str(kind) in ("bool", "boolean"):
            default = column in ("in_service", "closed")
            values = values.astype(object).where(values.notna(), default).astype(bool)
        elif str(kind).startswith("float"):
            values = values.astype(float)
        elif "int" in str(kind) and values.notna().all():
            values = values.astype("int64")
        frame[column] = values
    return frame


def _give_impedance(net: Any) -> None:
    """Give each line without impedance a negligible one, since pandapower divides by it."""
    lines = net.line
    bare = (lines.length_km == 0) | ((lines.r_ohm_per_km == 0) & (lines.x_ohm_per_km == 0))
    if bare.any():
        ohm = 1e-6 * net.bus.vn_kv[lines.from_bus[bare]].to_numpy() ** 2
        lines.loc[bare, "length_km"] = 1.0
        lines.loc[bare, ["r_ohm_per_km", "c_nf_per_km", "g_us_per_km"]] = 0.0
        lines.loc[bare, "x_ohm_per_km"] = ohm


def with_tap_impedances(
    tables: NetTables, changed: Mapping[str, Table], notes: list[str]
) -> dict[str, Table]:
    """Copies of the transformer tables, with the impedances that older nets keep as curves over the tap.

    The curves are objects, which the AC check does not load. What is approximated is added to `notes`.
    """
    collector = SourceNetwork()
    remarks = GroupedNotes(collector)
    taps = TapReader(tables, remarks)
    found = {}
    for name in ("trafo", "trafo3w"):
        table = changed.get(name) or tables[name]
        if "tap_dependent_impedance" in table.columns:
            columns = filter(_SHORT_CIRCUIT_VOLTAGE.fullmatch, table.columns)
            rules = {column: partial(taps.percent, column=column, default=0) for column in columns}
            found[name] = table.recomputed(**rules)
    remarks.flush()
    notes += collector.caveats + collector.notes
    return found
