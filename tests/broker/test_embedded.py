"""The embedded broker. Where a test takes `port`, Mosquitto must pass it too, and so referees it."""

import asyncio
import random
import shutil
import socket
import subprocess
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from types import SimpleNamespace

import aiomqtt
import psutil
import pytest

from benchmarks.brokers import embedded_on, free_port, open_mosquitto
from evengrid.live.children import PYTHON_MODULE
from evengrid_broker.client.process import allow_connections
from evengrid_broker.server.embedded import MAX_BACKLOG_BYTES
from evengrid_broker.server.mosquitto import MAX_PACKET_BYTES, MAX_QUEUED_MESSAGES
from evengrid_broker.server.packets import Message
from evengrid_broker.server.routing import ClientSession
from tests.harness import IN_CI, needs_mosquitto

HOST = "127.0.0.1"
ACCEPTED = b"\x20\x02\x00\x00"
RESUMED = b"\x20\x02\x01\x00"
PING = b"\xc0\x00"
PONG = b"\xd0\x00"
GOODBYE = b"\xe0\x00"


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    log = tmp_path_factory.mktemp("embedded") / "log"
    port = free_port()
    allow_connections(2000)
    with embedded_on(port, log) as pid:
        yield SimpleNamespace(port=port, pid=pid)
    assert log.read_text() == ""


@pytest.fixture(scope="module", params=["embedded", pytest.param("mosquitto", marks=needs_mosquitto)])
def port(request):
    if request.param == "embedded":
        yield request.getfixturevalue("embedded").port
    else:
        with open_mosquitto() as endpoint:
            yield endpoint.port


def text(value):
    return len(value.encode()).to_bytes(2) + value.encode()


def short(first_byte, body):
    assert len(body) < 128
    return bytes([first_byte, len(body)]) + body


def connect(client_id="", *, clean=True, keepalive_s=0, will=None, version=4):
    head = text("MQTT") + bytes([version, clean << 1 | bool(will) << 2]) + keepalive_s.to_bytes(2)
    return short(0x10, head + text(client_id) + (text(will) + text("gone") if will else b""))


def subscribe(topic, qos=0):
    return short(0x82, b"\x00\x01" + text(topic) + bytes([qos]))


@asynccontextmanager
async def raw(port, first):
    """A client that says and expects bytes."""
    reader, writer = await asyncio.open_connection(HOST, port)

    async def expect(data):
        assert await reader.readexactly(len(data)) == data

    async def rest():
        with suppress(ConnectionResetError):
            return await reader.read()
        return b""

    try:
        async with asyncio.timeout(30):
            writer.write(first)
            yield SimpleNamespace(say=writer.write, expect=expect, rest=rest, reader=reader)
    finally:
        writer.close()


@asynccontextmanager
async def client(port, *filters, qos=0):
    async with asyncio.timeout(30), aiomqtt.Client(HOST, port, timeout=30) as connected:
        for each in filters:
            await connected.subscribe(each, qos)
        yield connected


async def heard(listener):
    await listener.unsubscribe("barrier")  # its answer comes after all that was delivered before
    return [await anext(listener.messages) for _ in range(len(listener.messages))]


async def topics_heard(listener):
    return [message.topic.value for message in await heard(listener)]


def test_it_opens_one_port_and_on_loopback_alone(embedded):
    sockets = psutil.Process(embedded.pid).net_connections("inet")
    assert [tuple(each.laddr) for each in sockets if not each.raddr] == [(HOST, embedded.port)]


def test_a_taken_port_is_one_line(embedded):
    command = [*PYTHON_MODULE, "evengrid_broker.server.embedded", str(embedded.port)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert result.returncode
    assert result.stderr == f"cannot listen on {HOST}:{embedded.port}: Address already in use\n"


TOPICS = ["a", "a/b", "a/", "a/b/c", "/a", "Süd/Bus 1.2", "ärger/b", "$own/b"]


@pytest.mark.parametrize(
    ("topic_filter", "matches"),
    [
        ("a/b", ["a/b"]),
        ("a/#", ["a", "a/b", "a/", "a/b/c"]),
        ("a/+", ["a/b", "a/"]),
        ("+/b", ["a/b", "ärger/b"]),
        ("+", ["a"]),
        ("Süd/Bus 1.2", ["Süd/Bus 1.2"]),
        ("#", TOPICS[:-1]),
    ],
)
async def test_a_filter_holds_from_subscribing_to_unsubscribing(port, topic_filter, matches):
    async with client(port) as listener, client(port) as speaker:

        async def all_topics():
            for topic in TOPICS:
                await speaker.publish(topic, b"x", qos=1)
            return await topics_heard(listener)

        assert await all_topics() == []
        await listener.subscribe(topic_filter)
        assert await all_topics() == matches
        await listener.unsubscribe(topic_filter)
        assert await all_topics() == []


async def test_only_a_stored_message_is_marked_as_retained_and_an_empty_one_clears_it(port):
    async with client(port, "kept/#") as early:
        for topic, payload in (("kept/a", b"1"), ("kept/a", b"2"), ("kept/b", b"3"), ("kept/b", b"")):
            await early.publish(topic, payload, qos=1, retain=True)
        assert [message.retain for message in await heard(early)] == [False] * 4
        async with client(port, "kept/+") as late:
            assert [(each.payload, each.retain, each.qos) for each in await heard(late)] == [(b"2", True, 0)]
        await early.publish("kept/a", b"", qos=1, retain=True)


@pytest.mark.parametrize(("granted", "expected"), [(0, [0, 0, 0]), (1, [0, 1, 1])])
async def test_a_message_travels_at_the_lower_qos(port, granted, expected):
    async with client(port, "q", qos=granted) as listener:
        for qos in (0, 1, 2):
            await listener.publish("q", b"x", qos=qos)
        assert [message.qos for message in await heard(listener)] == expected


async def test_a_repeated_qos_2_message_is_passed_on_once(port):
    body = text("once") + b"\x00\x07x"
    async with client(port, "once") as listener, raw(port, connect()) as speaker:
        await speaker.expect(ACCEPTED)
        for _ in range(2):
            for first_byte in (0x34, 0x3C):
                speaker.say(short(first_byte, body))
                await speaker.expect(b"\x50\x02\x00\x07")
            speaker.say(b"\x62\x02\x00\x07")
            await speaker.expect(b"\x70\x02\x00\x07")
            assert await topics_heard(listener) == ["once"]


async def test_a_lasting_session_gets_what_it_missed_until_it_acknowledges(port):
    async def visit(answer, *, clean=False, words=b""):
        async with raw(port, connect("keeper", clean=clean) + words + PING) as keeper:
            await keeper.expect(answer)
            got = await keeper.reader.readuntil(PONG)
            keeper.say(GOODBYE)
            await keeper.rest()
        return got

    await visit(ACCEPTED, words=subscribe("missed", qos=1))
    async with client(port) as speaker:
        await speaker.publish("missed", b"at 0")
        await speaker.publish("missed", b"at 1", qos=1)
        for _ in range(2):
            assert (await visit(RESUMED))[2:] == text("missed") + b"\x00\x01at 1" + PONG
        await visit(RESUMED, words=b"\x40\x02\x00\x01")
        assert await visit(RESUMED) == PONG
        await visit(ACCEPTED, clean=True)
        await speaker.publish("missed", b"forgotten", qos=1)
        assert await visit(ACCEPTED) == PONG


def test_packet_ids_wrap_round_those_in_use_and_the_queue_has_an_end():
    session = ClientSession(client_id="away", clean=False)
    message = Message("a", b"", qos=1, retain=False)
    session.deliver(message)
    for _ in range(2**16 - 2):
        session.deliver(message)
        session.unacknowledged.popitem()
    for _ in range(MAX_QUEUED_MESSAGES + 5):
        session.deliver(message)
    assert list(session.unacknowledged) == list(range(1, MAX_QUEUED_MESSAGES + 1))


async def test_a_will_is_sent_unless_the_client_says_goodbye(port):
    async with client(port, "will/+") as witness:
        async with raw(port, connect(will="will/polite") + GOODBYE) as polite:
            await polite.rest()
        async with raw(port, connect(will="will/killed")) as killed:
            await killed.expect(ACCEPTED)
        will = await anext(witness.messages)
        assert (will.topic.value, will.payload) == ("will/killed", b"gone")


async def test_a_second_connection_under_one_id_ends_the_first(port):
    async with client(port, "will/+") as witness, raw(port, connect("twin", will="will/twin")) as first:
        await first.expect(ACCEPTED)
        async with raw(port, connect("twin")) as second:
            await second.expect(ACCEPTED)
            assert await first.rest() == b""
            second.say(PING)
            await second.expect(PONG)
        assert await topics_heard(witness) == ["will/twin"]


@pytest.mark.slow
async def test_a_frozen_client_is_given_up_and_one_that_pings_is_not(embedded):
    async with (
        client(embedded.port, "will/+") as witness,
        raw(embedded.port, connect(keepalive_s=1, will="will/awake")) as awake,
        raw(embedded.port, connect(keepalive_s=1, will="will/frozen")),
    ):
        await awake.expect(ACCEPTED)
        while not len(witness.messages):
            awake.say(PING)
            await awake.expect(PONG)
            await asyncio.sleep(0.05)
        assert await topics_heard(witness) == ["will/frozen"]


async def test_payloads_of_every_length_field_arrive_whole_and_in_order(port):
    # With the topic's 3 bytes, these lie on both sides of where the length takes another byte.
    sizes = [0, 124, 125, 16380, 16381, 2**21 - 4, 2**21 - 3, 1]
    payloads = [random.Random(size).randbytes(size) for size in sizes]
    async with client(port, "p") as listener:
        for payload in payloads:
            await listener.publish("p", payload)
        assert [(await anext(listener.messages)).payload for _ in payloads] == payloads


async def test_packets_may_arrive_a_byte_at_a_time(port):
    message = short(0x30, text("slow") + b"x")
    async with raw(port, b"") as slow:
        for byte in connect() + subscribe("slow") + message:
            slow.say(bytes([byte]))
            await asyncio.sleep(0.001)
        await slow.expect(ACCEPTED + b"\x90\x03\x00\x01\x00" + message)


@pytest.mark.slow
async def test_a_thousand_clients_each_get_their_own_message(embedded):
    def message(number):
        return short(0x30, text(f"many/{number}") + b"x")

    async with AsyncExitStack() as stack:
        clients = [
            await stack.enter_async_context(raw(embedded.port, connect() + subscribe(f"many/{number}")))
            for number in range(1000)
        ]
        for each in clients:
            await each.expect(ACCEPTED + b"\x90\x03\x00\x01\x00")
        clients[0].say(b"".join(map(message, range(1000))))
        for number, each in enumerate(clients):
            await each.expect(message(number))


async def test_a_client_that_reads_nothing_holds_up_nobody_and_fills_no_memory(embedded):
    process = psutil.Process(embedded.pid)
    with socket.create_connection((HOST, embedded.port), timeout=30) as stuck:
        stuck.sendall(connect() + subscribe("flood"))
        assert len(stuck.recv(9, socket.MSG_PEEK)) > 0
        before = process.memory_info().rss
        async with client(embedded.port, "flood") as listener:
            for _ in range(10 * MAX_BACKLOG_BYTES // 2**19):
                await listener.publish("flood", bytes(2**19))
                await anext(listener.messages)
        assert process.memory_info().rss - before < 4 * MAX_BACKLOG_BYTES


FAULTS = {
    "a web request": b"GET / HTTP/1.1\r\n",
    "no CONNECT": PING,
    "a second CONNECT": connect() + connect(),
    "a cut-off field": connect() + b"\x30\x03\x00\x09a",
    "a wildcard in a topic": connect() + short(0x30, text("a/#")),
    "an empty topic": connect() + short(0x30, text("")),
    "a topic that is not UTF-8": connect() + short(0x30, b"\x00\x01\xff"),
    "a null in a topic": connect() + short(0x30, text("a\0")),
    "QoS 3": connect() + short(0x36, text("a") + b"\x00\x01"),
    "a # in the middle": connect() + subscribe("a/#/b"),
    "a + within a level": connect() + subscribe("a+"),
    "no filter": connect() + b"\x82\x02\x00\x01",
    "an endless length": connect() + b"\x30\x80\x80\x80\x80\x01",
}


@pytest.mark.parametrize("fault", FAULTS)
async def test_a_broken_packet_ends_that_connection_alone(port, fault):
    async with client(port, "a") as bystander, raw(port, FAULTS[fault]) as culprit:
        assert await culprit.rest() in (b"", ACCEPTED)
        await bystander.publish("a", b"x")
        assert await topics_heard(bystander) == ["a"]


@pytest.mark.parametrize(
    ("words", "answer"),
    [
        (connect(version=5), b"\x20\x02\x00\x01"),
        (connect(clean=False), b"\x20\x02\x00\x02"),
        (connect() + b"\x30\x81\x80\x80" + bytes([MAX_PACKET_BYTES >> 21]), ACCEPTED),
    ],
    ids=["MQTT 5", "a lasting session without an id", "too large"],
)
async def test_what_it_cannot_serve_is_turned_away(embedded, words, answer):
    async with raw(embedded.port, words) as asking:
        assert await asking.rest() == answer


async def test_damaged_conversations_never_harm_it(embedded):
    """Any traceback would be in its log, which the fixture checks."""
    whole = connect("x", will="w") + subscribe("a/+", qos=2) + short(0x35, text("a/b") + b"\x00\x01") + PING
    chance = random.Random(1)
    for _ in range(300):
        words = bytearray(whole)
        words[chance.randrange(len(words))] = chance.randrange(256)
        with socket.create_connection((HOST, embedded.port), timeout=30) as connection, suppress(OSError):
            connection.sendall(words)
            connection.shutdown(socket.SHUT_WR)
            while connection.recv(1024):
                pass
    async with client(embedded.port, "#") as listener:
        for leftover in await heard(listener):
            await listener.publish(leftover.topic.value, b"", retain=True)
        await listener.publish("after", b"x")
        assert (await topics_heard(listener))[-1] == "after"


@pytest.mark.skipif(not shutil.which("mosquitto_pub") and not IN_CI, reason="no Mosquitto clients")
@pytest.mark.parametrize(("version", "qos"), [("mqttv311", 0), ("mqttv311", 2), ("mqttv31", 1)])
def test_mosquitto_s_own_clients_work_on_it(embedded, version, qos):
    def run(program, *words):
        shared = ["-h", HOST, "-p", str(embedded.port), "-V", version, "-q", str(qos), "-t", "tool"]
        return subprocess.run([program, *shared, *words], capture_output=True, timeout=30, check=True).stdout

    run("mosquitto_pub", "-r", "-m", "19", "-u", "anybody", "-P", "anything")
    assert run("mosquitto_sub", "-C", "1") == b"19\n"
    run("mosquitto_pub", "-r", "-n")
