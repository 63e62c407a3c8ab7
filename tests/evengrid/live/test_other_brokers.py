"""A whole run outlasts what a broker that is not ours may do."""

import json
import logging
import os
import signal

import pytest

from evengrid.live.operator import Operator
from evengrid.live.view import TerminalView
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.telemetry import Status
from evengrid_broker.protocol.wire import Incoming, encode
from evengrid_grid.schema.building import build_grid
from evengrid_plant.roster import Roster
from tests.broker.client.support import LOGIN, mosquitto
from tests.harness import eventually, live_grid, needs_mosquitto, supplier


@pytest.mark.slow
@needs_mosquitto
async def test_a_run_outlasts_refused_logins_even_in_processes_that_restart_meanwhile(tmp_path):
    buses = [{"id": "A", "supplier": supplier(10)}, {"id": "B", "load_kw": 10}]
    grid = build_grid(
        {"buses": buses, "lines": [{"from": "A", "to": "B", "capacity_kw": 20, "coupling_kw": 2000}]}
    )
    with mosquitto(tmp_path) as broker:
        async with live_grid(grid, broker=broker.endpoint, port=None) as live:
            operator = live.operator
            before = dict(operator.statuses)

            def refusals(source):
                return sum(
                    line["source"] == source and line["event"] == "broker_refused" for line in live.lines
                )

            broker.admit()
            await eventually(lambda: refusals("A") and refusals("B") and refusals("plant"))
            os.kill(live.children["agent A"].pid, signal.SIGKILL)
            await eventually(lambda: refusals("A") == 2)
            broker.admit(LOGIN)
            await operator.until(
                lambda: (
                    operator.statuses["A"].instance != before["A"].instance
                    and operator.statuses["B"].connection > before["B"].connection
                    and not operator.state.agents_offline
                ),
                timeout_s=30,
            )
            assert operator.statuses["B"].instance == before["B"].instance


def test_the_late_will_of_a_replaced_connection_marks_nobody_offline():
    roster = Roster(["A"], heartbeat_s=1, notify=lambda kind, text: None)
    operator = Operator(Endpoint(), "grid")

    def is_online_after(**fields):
        status = Status(instance="one", **fields)
        roster.hear(0, "A", status)
        operator._on_messages([Incoming("evengrid/grid/status/A", encode(status), False)])
        assert operator.statuses["A"].online == (roster.offline == [])
        return roster.offline == []

    assert is_online_after(online=True, connection=1)
    assert is_online_after(online=True, connection=2)
    assert is_online_after(online=False, connection=1)
    assert not is_online_after(online=False, connection=2)


def test_the_view_shows_what_the_operators_own_link_logs(capsys):
    with TerminalView(as_json=True).shown():
        logging.getLogger("evengrid.watch").info("connected", extra={"event": "broker_back"})
    assert json.loads(capsys.readouterr().out)["event"] == "broker_back"
