"""The command that `evengrid up` suggests trying on the running grid."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

from evengrid_broker.client.endpoint import LOOPBACK, Endpoint
from evengrid_broker.protocol.topics import Topics
from evengrid_grid.devices.battery import Battery
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.devices.pv import Pv
from evengrid_grid.network import Network
from evengrid_grid.schema.grid import AnyGrid


class _Change(NamedTuple):
    purpose: str
    device: str
    key: str
    value_kw: float


def command_hint(grid: AnyGrid, endpoint: Endpoint, *, shared_broker: bool) -> str:
    """A command worth trying on the running grid, ready to paste into another terminal."""
    change = _device_change(Network(grid).devices)
    if not change:
        return f"Step a load: {_load_step_line(grid, endpoint)}"
    # As mosquitto_pub with JSON it would wrap in a terminal, and no longer paste.
    words = ["evengrid", "inject", change.device, f"{change.key}={float(f'{change.value_kw:.2g}'):g}"]
    is_plainly_local = endpoint.host == LOOPBACK and not endpoint.tls
    words += ["--port", str(endpoint.port)] if is_plainly_local else ["--broker", endpoint.url]
    if shared_broker:
        words += ["--grid", grid.name]
    if endpoint.ca_file:
        words += ["--ca-file", str(endpoint.ca_file)]
    if endpoint.login:
        words += ["--login", "FILE"]
    return f"{change.purpose}: {shlex.join(words)}"


def _device_change(devices: Sequence[DevicePart]) -> _Change | None:
    """A change to suggest for the largest PV, or else the largest other device. It switches nothing off."""
    for device in sorted(devices, key=lambda each: (each.role != "pv", -each.size_kva)):
        if isinstance(device, Pv):
            is_sunny = device.available_kw > device.rated_kva / 2
            sun_kw = device.rated_kva / 4 if is_sunny else device.rated_kva
            return _Change("Set the sun", device.id, key="available_kw", value_kw=sun_kw)
        if isinstance(device, FlexibleLoad) and device.demand_kw:
            return _Change("Set a demand", device.id, key="demand_kw", value_kw=device.demand_kw / 2)
        if isinstance(device, Battery) and device.min_kw:
            return _Change("Charge a battery", device.id, key="schedule_kw", value_kw=device.min_kw / 2)
    return None


def _load_step_line(grid: AnyGrid, endpoint: Endpoint) -> str:
    """A mosquitto_pub command for a load step worth watching: the scenario's largest, if it has one."""
    loads_kw = {bus.id: bus.load_kw for bus in grid.buses}
    steps = [
        (event.bus, event.load_kw)
        for event in grid.scenario.events
        if event.bus and event.load_kw is not None
    ]
    heaviest = max(loads_kw, key=loads_kw.__getitem__)
    steps = steps or [(heaviest, 1.2 * loads_kw[heaviest] or 1.0)]
    bus, load_kw = max(steps, key=lambda step: step[1] - loads_kw[step[0]])
    words = ["mosquitto_pub", "-h", endpoint.host, "-p", str(endpoint.port)]
    if endpoint.tls:
        words += ["--cafile", str(endpoint.ca_file)] if endpoint.ca_file else ["--tls-use-os-certs"]
    if endpoint.login:
        words += ["-u", endpoint.login.username, "-P", "PASSWORD"]
    return shlex.join([*words, "-t", Topics(grid.name).command("load", bus), "-m", f"{load_kw:g}"])
