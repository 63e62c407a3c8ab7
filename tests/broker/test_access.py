"""The generated access rules, logins and certificates, on the test's own Mosquitto."""

import asyncio
import os
import ssl
from contextlib import asynccontextmanager
from types import SimpleNamespace

import aiomqtt
import pytest

from benchmarks.brokers import free_port, mosquitto_with
from evengrid.deploy.folders import write_access, write_certificates, write_inputs
from evengrid_broker.client.endpoint import Login, write_login
from evengrid_broker.server.certificates import new_certificates
from evengrid_broker.server.mosquitto import Listener, find_mosquitto, find_plugins, version_of
from tests.harness import evengrid, example, needs_mosquitto

pytestmark = needs_mosquitto
PAIRS = [("A", "B"), ("A", "C"), ("B", "D"), ("D", "E")]
LINKS = [f"link/{a}/{b}" for pair in PAIRS for a, b in (pair, pair[::-1])]
TOPICS = [*LINKS, *(f"{kind}/{bus}" for kind in ("meter", "setpoint", "status") for bus in "ABCDE")]
TOPICS += ["state", "reply", "cmd/load/C"]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    grid = example("stall")
    plain = free_port()
    secured = free_port()
    listeners = [Listener(plain, "127.0.0.1"), Listener(secured, "127.0.0.1", secured=True)]
    write_inputs(grid, folder.joinpath)
    program = find_mosquitto()
    plugins = find_plugins(program, version_of(program))
    logins = write_access(grid, folder.joinpath, listeners, stay_root=os.geteuid() == 0, plugins=plugins)
    write_certificates(grid, folder.joinpath, ["127.0.0.1"])
    with mosquitto_with(folder / "broker" / "mosquitto.conf", secured, folder / "log"):
        yield SimpleNamespace(folder=folder, plain=plain, secured=secured, logins=logins)


@asynccontextmanager
async def client(broker, user):
    """Subscribed to everything. No user is an anonymous client on the plain port."""
    options = {"port": broker.plain}
    if user:
        context = ssl.create_default_context(cafile=broker.folder / user / "ca.pem")
        options = {
            "port": broker.secured,
            "username": user,
            "password": broker.logins[user].password,
            "tls_context": context,
        }
    async with aiomqtt.Client("127.0.0.1", **options) as connected:
        await connected.subscribe("#")
        yield connected


async def say_everything(speaker):
    for topic in TOPICS:
        await speaker.publish(f"evengrid/stall/{topic}", b"x", qos=1)


async def all_heard(listener):
    await listener.subscribe("barrier")  # its answer comes after all that was delivered before
    messages = [await anext(listener.messages) for _ in range(len(listener.messages))]
    return {message.topic.value.removeprefix("evengrid/stall/") for message in messages}


@pytest.mark.parametrize(
    ("user", "allowed"),
    [
        ("bus-b", {"link/B/A", "link/B/D", "setpoint/B", "status/B"}),
        ("plant", {"state", "reply", *(f"meter/{bus}" for bus in "ABCDE")}),
        ("operator", {"cmd/load/C"}),
        (None, {"cmd/load/C"}),
    ],
)
async def test_each_client_writes_its_own_topics_alone(broker, user, allowed):
    async with client(broker, None) as witness, client(broker, user) as speaker:
        await say_everything(speaker)
        assert await all_heard(witness) == allowed


async def test_a_bus_reads_its_meter_and_its_incoming_links_alone(broker):
    async with client(broker, "bus-b") as bus, client(broker, None) as witness:
        for user in broker.logins:
            async with client(broker, user) as speaker:
                await say_everything(speaker)
        assert await all_heard(witness) == set(TOPICS)
        assert await all_heard(bus) == {"meter/B", "link/A/B", "link/D/B"}


def test_secrets_are_for_their_owner_alone(broker):
    secrets = [
        *broker.folder.glob("*/login.json"),
        *(broker.folder / "broker" / name for name in ("passwords", "broker.key")),
    ]
    assert {path.stat().st_mode & 0o777 for path in secrets} == {0o600}
    assert len({login.password for login in broker.logins.values()}) == 7


@pytest.mark.slow
async def test_a_wrong_password_certificate_or_login_gives_a_clear_error(broker, tmp_path):
    write_login(tmp_path / "wrong.json", Login("bus-a", "not-the-password"))
    (tmp_path / "other.pem").write_text(new_certificates(["127.0.0.1"]).authority)
    agent = ["agent", broker.folder / "bus-a"]
    url = f"mqtts://127.0.0.1:{broker.secured}"
    cases = {
        "refused user 'bus-a'; check the password": [
            *agent,
            "--broker",
            url,
            "--login",
            tmp_path / "wrong.json",
        ],
        "is not trusted": [*agent, "--broker", url, "--ca-file", tmp_path / "other.pem"],
        "not valid for 'localhost'": [*agent, "--broker", url.replace("127.0.0.1", "localhost")],
        "not a readable CA": [*agent, "--broker", url, "--ca-file", tmp_path / "wrong.json"],
        "refused an anonymous client": [
            "watch",
            "--broker",
            url,
            "--ca-file",
            broker.folder / "bus-a" / "ca.pem",
        ],
        # An operator may subscribe to all that a plant does, and the broker drops its publishes in silence.
        "does not let this client publish": [
            "plant",
            broker.folder / "operator" / "grid.json",
            "--broker",
            url,
        ],
    }
    results = await asyncio.gather(*(asyncio.to_thread(evengrid, *words) for words in cases.values()))
    for message, result in zip(cases, results, strict=True):
        assert (result.returncode, result.stderr.count("\n")) == (2, 1)
        assert message in result.stderr
        assert "not-the-password" not in result.stdout + result.stderr
