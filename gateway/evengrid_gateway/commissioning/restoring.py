"""Putting a device's control points back as they were found, register by register."""

import math
from collections.abc import Iterator

from evengrid_gateway.commands import DeviceCommand
from evengrid_gateway.commissioning.bench import Bench
from evengrid_gateway.control_points import ControlPoint, ControlPoints, PointWrite, WritablePoint
from evengrid_gateway.modbus.port import ModbusErrorResponse
from evengrid_gateway.modbus.registers import nearest_count
from evengrid_gateway.readings import DeviceError
from evengrid_gateway.writer import SetPointWriter
from evengrid_grid.notes import listed
from evengrid_grid.state import DeviceSetPoint

WITHIN_S = 10.0
"""The time for each of the two stages. A device that is out of reach for longer is given up."""


async def restore(
    bench: Bench, writer: SetPointWriter, found: ControlPoints, setpoint: DeviceSetPoint
) -> str | None:
    """Returns why the device is not as it was found, or None if it is.

    The writer first brings back the set-point, since it knows how each make takes one.
    """
    writer.command = DeviceCommand(setpoint, is_fallback=True)
    until_s = bench.clock() + WITHIN_S
    await writer.sync()
    while (writer.is_pending or writer.failure) and bench.clock() < until_s:
        await bench.pause()
        await writer.sync()
    if not found and (writer.is_pending or writer.failure):
        return str(writer.failure or next(iter(writer.refusals.values()), "it does not keep what is written"))
    until_s = bench.clock() + WITHIN_S
    while (fault := await _write_back(writer, found)) and bench.clock() < until_s:
        for _ in range(4):  # some devices are slow to show a write
            await bench.pause()
    return fault


async def _write_back(writer: SetPointWriter, found: ControlPoints) -> str | None:
    adapter = writer.adapter
    try:
        refusal = None
        for request in _differences(found, await adapter.read_control_points()):
            try:
                await adapter.write(request)
            except ModbusErrorResponse as error:
                refusal = error
        left = [write for each in _differences(found, await adapter.read_control_points()) for write in each]
    except DeviceError as error:
        return str(error)
    wanted = listed([f"{each.point.name}={each.number:g}" for each in left], 6)
    return f"it does not take {wanted}{f' ({refusal})' if refusal else ''}" if left else None


def _differences(found: ControlPoints, now: ControlPoints) -> Iterator[list[PointWrite]]:
    """Yields the requests that bring back each point that could be read. Scale factors may have changed."""
    for action in (each for each in found if each in now):
        present = {point.name: point for points in _points(now[action], found[action]) for point in points}
        for points in _points(found[action], found[action]):
            known = [each for each in points if each.readback is not None and each.name in present]
            request = [_write_of(each, present[each.name]) for each in known]
            if not all(each.is_confirmed for each in request):
                yield request


def _write_of(found: WritablePoint, present: WritablePoint) -> PointWrite:
    count = found.readback or 0.0
    if not math.isclose(found.scale, present.scale):
        count = nearest_count(count * found.scale / present.scale, present.kind)
    return PointWrite(present, count, "value")


def _points(control: ControlPoint, found: ControlPoint) -> list[list[WritablePoint]]:
    """The points by request, in the order of writing. What was switched off is first switched off again."""
    switches: list[list[WritablePoint | None]] = [[control.enable]]
    for mode in control.modes:
        switches.append([mode.point])
    values: list[list[WritablePoint | None]] = [
        [control.timer],
        [control.fallback_enable],
        [control.fallback],
        [control.direction.point if control.direction else None],
        [control.charging],
        [control.value, control.mirror],
    ]
    requests = switches + values if found.applied_value is None else values + switches
    return [points for each in requests if (points := [point for point in each if point])]
