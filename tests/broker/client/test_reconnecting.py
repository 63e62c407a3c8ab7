"""A real Mosquitto refuses, drops or loses the link."""

import asyncio
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from evengrid_broker.client import reconnect, session
from evengrid_broker.client.connection import Will
from evengrid_broker.client.endpoint import LOOPBACK, BrokerError, Endpoint, parse_endpoint
from tests.broker.client.relay import relay_to
from tests.broker.client.support import LOGIN, Watched, mosquitto
from tests.harness import eventually, needs_mosquitto

pytestmark = needs_mosquitto
CONNACK = b"\x20\x02\x00"
SUBACK = b"\x90\x03\x00\x01"


async def echoes(link):
    count = len(link.payloads)

    def has_come():
        link.publish("t", b"hello")
        return len(link.payloads) > count

    await eventually(has_come)


@asynccontextmanager
async def scripted(*scripts):
    """What Mosquitto never does. A connection answers each packet by its script, and hangs up at the next."""
    waiting = list(scripts)

    async def serve(reader, writer):
        for answer in waiting.pop(0) if len(waiting) > 1 else waiting[0]:
            await reader.read(1000)
            writer.write(answer)
        await reader.read(1000)
        writer.close()

    async with await asyncio.start_server(serve, LOOPBACK, 0) as server:
        yield Endpoint(LOOPBACK, server.sockets[0].getsockname()[1])


@pytest.mark.slow
async def test_a_refusal_is_final_only_before_the_first_success(tmp_path):
    with mosquitto(tmp_path) as broker:
        link = Watched(broker.endpoint)
        async with link.running():
            broker.admit()
            await eventually(lambda: link.serial >= 4)
            with pytest.raises(BrokerError, match="refused user 'site'; check the password"):
                await Watched(broker.endpoint).run()
            broker.admit(LOGIN)
            await echoes(link)
    assert link.events == ["broker_lost", "broker_refused", "broker_back"]
    assert LOGIN.password not in "".join(link.texts)


async def test_a_restarted_process_outlasts_a_first_refusal(tmp_path, monkeypatch):
    monkeypatch.setenv("EVENGRID_KEEP_TRYING", "1")
    with mosquitto(tmp_path) as broker:
        link = Watched(parse_endpoint(f"mqtt://site:later@{LOOPBACK}:{broker.port}"))
        task = asyncio.create_task(link.run())
        await eventually(lambda: link.events)
        broker.admit(replace(LOGIN, password="later"))
        await echoes(link)
        task.cancel()
        await asyncio.wait([task])
    assert link.events == ["broker_refused", "broker_back"]
    monkeypatch.setenv("EVENGRID_KEEP_TRYING", "yes")
    with pytest.raises(BrokerError, match="EVENGRID_KEEP_TRYING must be 0 or 1"):
        parse_endpoint(LOOPBACK)


async def test_a_subscription_that_is_refused_later_is_tried_again():
    welcome = [CONNACK + b"\0", SUBACK + b"\0"]
    async with scripted(welcome, [CONNACK + b"\0", SUBACK + b"\x80"], welcome) as endpoint:
        link = Watched(endpoint)
        async with link.running():
            link.publish("t", b"")
            await eventually(lambda: "broker_back" in link.events)
    assert "refused a subscription to t; retrying" in link.texts[1]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ([CONNACK + b"\2"], "refused this client's id"),
        ([CONNACK + b"\3"], "cannot reach .* it says that it is unavailable"),
        ([CONNACK + b"\0", SUBACK + b"\x80"], "refused a subscription to t"),
        ([CONNACK + b"\0"], "when asked to subscribe; likely its access rules forbid subscribing to t"),
        ([CONNACK + b"\1"], "does not speak MQTT 3.1.1"),
        ([], "closed the connection without answering the login"),
    ],
)
async def test_a_first_connection_that_fails_says_why(script, message, monkeypatch):
    monkeypatch.setattr("evengrid_broker.client.tls.CHECK_TIMEOUT_S", 0.1)
    async with scripted(script) as endpoint:
        with pytest.raises(BrokerError, match=message):
            await Watched(endpoint).run(patience_s=0)


@pytest.mark.slow
async def test_a_connection_that_is_lost_in_silence_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "SIGN_IN_S", 0.5)
    with mosquitto(tmp_path) as broker:
        async with relay_to(broker.port) as relay:
            link = Watched(replace(broker.endpoint, port=relay.port), heartbeat_s=0.1)
            async with link.running():
                relay.is_down = True
                relay.lose_all()
                await eventually(lambda: len(relay.pipes) > 1, timeout_s=15)  # the keep-alive takes 40 s
                assert not link.connected.is_set()
                relay.is_down = False
                await echoes(link)
    assert link.events == ["broker_lost", "broker_back"]
    assert "it has stopped answering" in link.texts[0]


@pytest.mark.slow
async def test_neither_quiet_nor_a_stalled_process_ends_a_sound_connection(tmp_path):
    with mosquitto(tmp_path, "log_type all") as broker:
        link = Watched(broker.endpoint, heartbeat_s=0.4)
        async with link.running():
            await eventually(lambda: "PINGRESP" in broker.log.read_text())
            # The whole machine stands still, with a ping on its way.
            broker.process.suspend()
            await asyncio.sleep(0.55)
            time.sleep(1.0)
            await asyncio.sleep(0.01)
            broker.process.resume()
            await echoes(link)
    assert (link.serial, link.events) == (1, [])


@pytest.mark.slow
async def test_the_will_of_a_lost_connection_comes_before_what_the_next_one_says(tmp_path):
    with mosquitto(tmp_path) as broker:
        async with relay_to(broker.port) as relay:
            link = Watched(
                replace(broker.endpoint, port=relay.port),
                heartbeat_s=0.1,
                will=lambda: Will(topic="t", payload=b"gone %d" % link.serial),
                on_connected=lambda: link.publish("t", b"here %d" % link.serial),
            )
            witness = Watched(broker.endpoint)
            async with witness.running(), link.running():
                await eventually(lambda: witness.payloads)
                relay.lose_all()
                await eventually(lambda: b"here 2" in witness.payloads)
                relay.pipes[0].to_broker.close()
                await echoes(witness)
    assert [each for each in witness.payloads if each != b"hello"] == [b"here 1", b"gone 1", b"here 2"]


@pytest.mark.slow
async def test_a_message_that_is_too_large_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("evengrid_broker.client.connection.STEADY_S", 0.5)

    def send():
        link.publish("small", b"x")
        link.publish("large", b"x" * (5000 if link.serial <= 3 else 5))

    with mosquitto(tmp_path, "max_packet_size 2000") as broker:
        link = Watched(broker.endpoint, on_connected=send)
        async with link.running():
            await eventually(lambda: len(link.events) == 6)
    assert link.events == ["broker_lost", "broker_back"] * 2 + ["broker_unsteady", "broker_back"]
    assert "likely 5,000 bytes on large are over its limit" in link.texts[4]


async def test_a_rule_that_disconnects_is_named():
    async with scripted([CONNACK + b"\0", SUBACK + b"\0"]) as endpoint:
        link = Watched(endpoint, on_connected=lambda: link.publish("forbidden", b"x"))
        async with link.running():
            await eventually(lambda: "broker_unsteady" in link.events)
    assert "likely its access rules forbid publishing on forbidden" in link.texts[-1]


async def test_clients_that_evict_each_other_say_so(tmp_path):
    with mosquitto(tmp_path, "use_username_as_clientid true") as broker:
        one = Watched(broker.endpoint)
        other = Watched(broker.endpoint)
        async with one.running(), other.running():
            await eventually(lambda: "broker_unsteady" in one.events)
    assert reconnect.DEFAULT_CAUSE in one.texts[-1]
