"""Commands and messages that must be answered or dropped, and change nothing."""

import logging

import pytest

from evengrid_broker.client.endpoint import BrokerError, parse_endpoint
from evengrid_broker.protocol.messages import Link, SetPoint
from evengrid_broker.protocol.wire import Gate, Incoming, encode
from evengrid_plant.commands import obey
from evengrid_plant.core import Plant
from tests.harness import example


def command(plant, topic, payload, retained=False):
    return obey(plant, Incoming(f"evengrid/stall/cmd{topic}", payload, retained))


@pytest.mark.parametrize("payload", [b"19", b" 19.0\n", b'{"load_kw": 19}', b'{"load_kw": 1.9e1, "id": "x"}'])
def test_a_load_command(payload):
    plant = Plant(example("stall"))
    reply = command(plant, "/load/C", payload)
    assert (reply.accepted, reply.reason) == (True, "C: load 35 -> 19 kW")
    assert plant.snapshot().loads_kw[2] == 19


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("/load/c", b"1", "unknown bus 'c'; did you mean 'C'?"),
        ("/load/C", b"", "not JSON"),
        ("/load/C", b"lots", "not JSON"),
        ("/load/C", b"\xff\xfe\x00", "not JSON"),
        ("/load/C", b"[" * 3000, "not JSON"),
        ("/load/C", b"1" * 5000, "over 4096 bytes"),
        ("/load/C", b"NaN", "finite"),
        ("/load/C", b"1e999", "finite"),
        ("/load/C", b"1e300", "less than"),
        ("/load/C", b"true", "must be like"),
        ("/load/C", b'"19"', "must be like"),
        ("/load/C", b"{}", "nothing to do"),
        ("/load/C", b'{"load_kw": null}', "must be a number"),
        ("/load/C", b'{"load": 1}', "did you mean 'load_kw'?"),
        ("/load/C", b'{"load_kw": 1, "ramp_s": -1}', "ramp_s"),
        ("/load/C", b'{"id": "\\ud800", "\\ud800": 1}', "unknown key"),
        ("/load", b"1", "unknown command"),
        ("", b"1", "unknown command"),
        ("/lod/C", b"1", "unknown command"),
        ("/supplier/C", b'{"online": false}', "has no supplier"),
        ("/supplier/A", b'{"online": false, "max_kw": 1}', "would be above"),
        ("/line/A/E", b'{"closed": false}', "no line joins"),
        ("/line/A/B", b'{"closed": 0}', "true or false"),
        ("/scenario", b'{"replay": false}', "nothing to do"),
    ],
)
def test_a_bad_command_is_answered_and_changes_nothing(topic, payload, reason):
    plant = Plant(example("stall"))
    before = plant.snapshot()
    reply = command(plant, topic, payload)
    assert not reply.accepted
    assert reason in reply.reason
    assert b'"accepted":false' in encode(reply)
    assert plant.snapshot() == before


def test_a_retained_command_is_refused():
    assert "retained" in command(Plant(example("stall")), "/load/C", b"1", retained=True).reason


GOOD = encode(Link(1, 1, 1, 1, True, True, 0.5))


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "malformed"),
        (b"\xff", "malformed"),
        (b"[]", "malformed"),
        (b'{"x":' + b"[" * 100_000, "malformed"),
        (GOOD.replace(b"0.5", b"NaN"), "malformed"),
        (GOOD.replace(b"0.5", b"1e999"), "malformed"),
        (GOOD.replace(b"0.5", b"1e308"), "malformed"),
        (GOOD.replace(b"0.5", b"null"), "malformed"),
        (GOOD.replace(b'"v":1', b'"v":2'), "wrong version"),
        (GOOD + b" " * 2**20, "oversized"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_dropped_and_counted(payload, reason):
    gate = Gate(logging.getLogger("gate"))
    assert gate.admit(0, Incoming("t", GOOD, False), Link)
    assert gate.admit(0, Incoming("t", payload, False), Link) is None
    assert gate.dropped == {reason: 1}


def test_drops_are_logged_at_a_bounded_rate(caplog):
    gate = Gate(logging.getLogger("gate"))
    for step in range(2500):
        gate.admit(step / 100, Incoming("t", encode(SetPoint(1, 1, step, 1.0)), True), SetPoint)
    assert (gate.dropped, len(caplog.records)) == ({"retained": 2500}, 3)


def test_a_password_in_a_url_is_never_shown():
    endpoint = parse_endpoint("mqtts://me:s%40cret@localhost")
    assert (endpoint.url, endpoint.login.password) == ("mqtts://localhost:8883", "s@cret")
    assert "cret" not in repr(endpoint)
    with pytest.raises(BrokerError) as refusal:
        parse_endpoint("http://me:secret@localhost")
    assert "secret" not in str(refusal.value)
