"""The columns of the buses table and the lines table, for the lossless model and for a site."""

from evengrid_grid.importing.csv_tables.columns import Layout

SETTINGS = ("droop_kw_per_hz", "inertia_kw_s_per_hz", "ramp_kw_per_s")
BUSES = Layout(
    texts={"id": ("bus", "bus_id", "node", "name"), "external": ("slack", "external_grid", "ext_grid")},
    numbers=("load_kw", "p_kw", "min_kw", "max_kw", *SETTINGS),
    needed=("id",),
)
LINES = Layout(
    texts={
        "from": ("from_bus", "from_node", "bus0"),
        "to": ("to_bus", "to_node", "bus1"),
        "closed": ("in_service", "status"),
    },
    numbers=("capacity_kw", "coupling_kw", "vn_kv", "max_i_a", "x_ohm"),
    needed=("from", "to"),
)

OF_DEVICES = ("q_kvar", "min_kvar", "max_kvar", "rated_kva", "voltage_pu")
OF_BATTERIES = ("capacity_kwh", "soc", "efficiency")
SITE_BUSES = Layout(
    texts=BUSES.texts | {"kind": ()},
    numbers=(
        *BUSES.numbers,
        "load_kvar",
        "vn_kv",
        "min_pu",
        "max_pu",
        "floor_kw",
        *OF_DEVICES,
        *OF_BATTERIES,
    ),
    needed=BUSES.needed,
)
AS_IN_A_SITE = (
    "r_ohm", "x_ohm", "c_nf", "length_m", "mm2",
    "rated_kva", "vk_percent", "vkr_percent", "ratio", "pfe_kw", "i0_percent",
)  # fmt: skip
"""Columns that are the keys of a site's line."""
SITE_LINES = Layout(
    texts=LINES.texts | {"cable": (), "metal": ()},
    numbers=("capacity_kva", "vn_kv", "max_a", "fuse_a", *AS_IN_A_SITE),
    needed=LINES.needed,
)
