"""What never changes about a site, as its page is sent it."""

from typing import Any

from evengrid.dashboard.site_layout import site_layout
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.devices.parts import Battery, DevicePart
from evengrid_grid.limits import ALARMING_FREQUENCY
from evengrid_grid.schema.forest import line_ends
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.site import Site
from evengrid_plant.devices.mains import BEYOND_ITS_LINES, LEAST_RANGE_KW

_UNCONTROLLED = "Nothing controls this site: the agents only watch, and every device does as it wishes."
_OF_THE_PAPER = (
    "This law was made for a model without voltage. It takes the devices of a bus as one supplier, and "
    "moves only their active power."
)


def site_description(site: Site) -> dict[str, Any]:
    layout = site_layout(site)
    index = {bus.id: i for i, bus in enumerate(site.buses)}
    buses = zip(site.buses, layout.buses, site.voltages_kv, site.bands_pu, strict=True)
    lines = zip(site.lines, line_ends(site), site.circuits, strict=True)
    return {
        "laws": {name: _law_on_a_site(name) for name in CONTROLLERS},
        "alarming_offset_hz": ALARMING_FREQUENCY * site.frequency_hz,
        "buses": [
            {
                "id": bus.id,
                "label": bus.label,
                "place": place,
                "load_kw": bus.load_kw,
                "voltage_kv": voltage_kv,
                "low_pu": band_pu.low,
                "high_pu": band_pu.high,
            }
            for bus, place, voltage_kv, band_pu in buses
        ],
        "lines": [
            {
                "name": line.name,
                "label": line.label,
                "ends": ends,
                "tie": not line.closed,
                "unrated": line.unrated,
                "transformer": line.is_transformer,
                "capacity_kva": circuit.capacity_kva,
                "rated_a": circuit.from_rated_a,
                "build": _build_of(line),
            }
            for line, ends, circuit in lines
        ],
        "devices": [
            {
                "id": device.id,
                "label": device.label,
                "kind": device.kind,
                "bus": index[device.bus],
                "place": place,
                "size_kva": device.size_kva,
                "can_form": device.can_form,
                "capacity_kwh": device.capacity_kwh if isinstance(device, Battery) else None,
                "unlimited_kw": _unlimited_kw(site, device) if device.kind == "grid" else None,
            }
            for device, place in zip(site.devices, layout.devices, strict=True)
        ],
    }


def _law_on_a_site(name: str) -> str:
    if name == "none":
        return _UNCONTROLLED
    controller = CONTROLLERS[name]
    return f"{controller.description} {_OF_THE_PAPER}" if 1 in controller.formats else controller.description


def _build_of(line: SiteLine) -> str:
    """What a drawing would say of it."""
    parts = [
        f"{line.parallel} in parallel" if line.parallel > 1 else "",
        line.cable or "",
        f"{line.mm2:g} mm² {line.metal}" if line.mm2 else "",
        f"{line.length_m:g} m" if line.length_m else "",
        f"R {line.r_ohm:.3g} Ω, X {line.x_ohm:.3g} Ω" if line.r_ohm is not None else "",
        f"{line.fuse_a:g} A fuse" if line.fuse_a else "",
        f"vk {line.vk_percent:.3g}%" if line.vk_percent else "",
        f"tap {line.ratio:g}" if line.ratio else "",
    ]
    return ", ".join(filter(None, parts))


def _unlimited_kw(site: Site, mains: DevicePart) -> float:
    """The plant gives a mains without a limit a huge one. From this size on, a limit is that stand-in."""
    lines = zip(site.lines, site.capacities_kw, strict=True)
    lines_kva = sum(kva for line, kva in lines if mains.bus in (line.from_bus, line.to_bus))
    return 0.999 * max(BEYOND_ITS_LINES * lines_kva, LEAST_RANGE_KW)
