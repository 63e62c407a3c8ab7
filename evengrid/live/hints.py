"""A command worth trying on a running grid, ready to paste into another terminal."""

import json
import shlex
from typing import NamedTuple

from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.topics import Topics
from evengrid_grid.model.formats import AnyGrid
from evengrid_grid.model.site.devices import Battery, FlexibleLoad, Pv
from evengrid_grid.model.site.site import Site


class _Change(NamedTuple):
    purpose: str
    kind: str
    name: str
    payload: str


def command_hint(grid: AnyGrid, endpoint: Endpoint) -> str:
    change = (_device_change(grid) if isinstance(grid, Site) else None) or _load_step(grid)
    words = ["mosquitto_pub", "-h", endpoint.host, "-p", str(endpoint.port)]
    if endpoint.tls:
        words += ["--cafile", str(endpoint.ca_file)] if endpoint.ca_file else ["--tls-use-os-certs"]
    if endpoint.login:
        words += ["-u", endpoint.login.username, "-P", "PASSWORD"]
    words += ["-t", Topics(grid.name).command(change.kind, change.name), "-m", change.payload]
    return f"{change.purpose}: {shlex.join(words)}"


def _load_step(grid: AnyGrid) -> _Change:
    """The scenario's largest, if it has one."""
    loads_kw = {bus.id: bus.load_kw for bus in grid.buses}
    steps = [
        (event.bus, event.load_kw)
        for event in grid.scenario.events
        if event.bus and event.load_kw is not None
    ]
    heaviest = max(loads_kw, key=loads_kw.__getitem__)
    steps = steps or [(heaviest, 1.2 * loads_kw[heaviest] or 1.0)]
    bus, load_kw = max(steps, key=lambda step: step[1] - loads_kw[step[0]])
    return _Change(purpose="Step a load", kind="load", name=bus, payload=f"{load_kw:g}")


def _device_change(site: Site) -> _Change | None:
    """Of the largest device that has one to show. Nothing is switched off, so it is safe to paste."""
    for device in sorted(site.devices, key=lambda each: (not isinstance(each, Pv), -each.size_kva)):
        if isinstance(device, Pv):
            is_sunny = device.available_kw > device.rated_kva / 2
            sun_kw = device.rated_kva / 4 if is_sunny else device.rated_kva
            return _setting("Set the sun", device.id, key="available_kw", value_kw=sun_kw)
        if isinstance(device, FlexibleLoad) and device.demand_kw:
            return _setting("Set a demand", device.id, key="demand_kw", value_kw=device.demand_kw / 2)
        if isinstance(device, Battery) and device.min_kw:
            return _setting("Charge a battery", device.id, key="schedule_kw", value_kw=device.min_kw / 2)
    return None


def _setting(purpose: str, device: str, *, key: str, value_kw: float) -> _Change:
    payload = json.dumps({key: float(f"{value_kw:.2g}")})
    return _Change(purpose=purpose, kind="device", name=device, payload=payload)
