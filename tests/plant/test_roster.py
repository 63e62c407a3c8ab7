"""What the agents report of themselves reaches the operators' summary."""

from msgspec.structs import replace

from evengrid.live.view import summary_text
from evengrid_broker.protocol.telemetry import Status
from tests.harness import example
from tests.plant.support import started

WELL = Status(online=True, instance="one", ready=True, device_setpoint_kw=30.0)


def test_stuck_devices_and_loops_are_told_once_and_shown_while_they_last():
    plant = started(example("stall"))
    roster = plant.new_roster()
    for now_s in (0, 1):
        roster.hear(now_s, "A", replace(WELL, device_stuck=True))
        roster.hear(now_s, "B", replace(WELL, loop="B-D"))
        roster.hear(now_s, "D", replace(WELL, loop="B-D"))
    summary = summary_text(replace(plant.summary(), devices_stuck=roster.devices_stuck, loops=roster.loops))
    assert summary.split("; ")[1] == "NO CONTROL: a loop through B-D"
    assert "set-points NOT TAKEN at A" in summary
    for bus in "ABD":
        roster.hear(2, bus, WELL)
    assert (roster.devices_stuck, roster.loops) == ([], [])
    assert [notice.kind for notice in plant.notices] == ["fault", "fault", "recovery", "recovery"]
