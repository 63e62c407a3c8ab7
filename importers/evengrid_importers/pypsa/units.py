"""What PyPSA's generators, storage and links deliver."""

import re

from evengrid_importers.pypsa.components import Component

_BY_WEATHER = re.compile(r"(?i)solar|wind|(?<![a-z])pv(?![a-z])")


def power_mw(part: Component, result: str = "p") -> float | None:
    """Its set-point, or else what the last solve gave it. Older versions write 0 for no set-point."""
    set_mw = part.optional("p_set")
    solved_mw = None if set_mw else part.optional(result)
    if solved_mw is None and set_mw is None and f"{part.kind}-{result}" in part.export.files:
        return 0.0  # a series of zeros is left out
    return set_mw if solved_mw is None else solved_mw


def is_slack(generator: Component) -> bool:
    return generator.text("control").casefold() == "slack"


def is_by_weather(generator: Component) -> bool:
    has_series = generator.export.in_series("generators", "p_max_pu", generator.name) is not None
    return has_series or bool(_BY_WEATHER.search(f"{generator.text('carrier')} {generator.name}"))


def storage_cells(unit: Component) -> dict[str, float | None]:
    """Of pandapower's table, which counts storage like a load."""
    size_mw = unit.size("p_nom")
    full_mwh = size_mw * unit.number("max_hours", default=1, least=0)
    charge_mwh = unit.optional("state_of_charge_initial")
    storing = unit.number("efficiency_store", default=1, least=0)
    dispatching = unit.number("efficiency_dispatch", default=1, least=0)
    return {
        "p_mw": -(power_mw(unit) or 0.0),
        "q_mvar": -unit.number("q_set"),
        "sn_mva": size_mw,
        "min_p_mw": -size_mw * unit.number("p_max_pu", default=1),
        "max_p_mw": -size_mw * unit.number("p_min_pu", default=-1),
        "max_e_mwh": full_mwh,
        "soc_percent": min(100 * charge_mwh / full_mwh, 100) if charge_mwh is not None and full_mwh else None,
        "efficiency_percent": 100 * (storing * dispatching) ** 0.5,
    }
