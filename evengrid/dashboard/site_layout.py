"""Where a site's buses and devices go in the diagram. A device is a feeder of its own off its busbar."""

from typing import NamedTuple

from evengrid.views.tree_layout import tree_layout
from evengrid_grid.schema.buses import SiteBus
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.site import Site

STUB = 0.4
"""From a busbar to its devices, in columns. The rest of the column is for their text."""


class Place(NamedTuple):
    along: float
    across: float


class SiteLayout(NamedTuple):
    buses: list[Place]
    devices: list[Place]


def site_layout(site: Site) -> SiteLayout:
    """An island grows from its mains if it has one, so that the supply comes in from one side."""
    places = {name: Place(*place) for name, place in tree_layout(_with_devices_as_buses(site)).items()}
    devices = []
    for device in site.devices:
        place = places[_terminal(device.id)]
        bus = places[device.bus]
        devices.append(place._replace(along=bus.along + STUB) if place.along > bus.along else place)
    return SiteLayout(buses=[places[bus.id] for bus in site.buses], devices=devices)


def _terminal(device: str) -> str:
    return f"device/{device}"  # no bus has a slash in its id


def _with_devices_as_buses(site: Site) -> Site:
    """For its shape only, so it goes unchecked."""
    mains: list[SiteBus] = []
    others: list[SiteBus] = []
    stubs = []
    for device in site.devices:
        terminal = SiteBus.model_construct(id=_terminal(device.id))
        (mains if device.kind == "grid" else others).append(terminal)
        stubs.append(SiteLine.model_construct(from_bus=device.bus, to_bus=terminal.id))
    return site.model_copy(
        update={
            "buses": (*mains, *site.buses, *others),
            "lines": (*site.lines, *stubs),
            "devices": tuple(each.model_copy(update={"bus": _terminal(each.id)}) for each in site.devices),
        }
    )
