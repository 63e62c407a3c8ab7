"""Who may read and write what. With Mosquitto, the broker itself enforces locality."""

import base64
import hashlib
import secrets
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from evengrid_broker.client.endpoint import Login
from evengrid_broker.protocol.topics import ANY, ROOT, Topics
from evengrid_grid.names import slug

PLANT = "plant"
OPERATOR = "operator"
DEVICES = "devices"
"""The user name of real devices that speak MQTT."""
REMOTE = "remote"
"""The user name of outside programs that command real devices."""
_ROUNDS = 101
"""Mosquitto's default rounds of PBKDF2. Passwords are 192 random bits, so more would add nothing."""


def bus_user(bus: str) -> str:
    """The broker's user name for a bus's agent, which also names its service and folder."""
    return f"bus-{slug(bus)}"


def gateway_user(first_bus: str) -> str:
    """The broker's user name for a gateway, which also names its service and folder."""
    return f"gateway-{slug(first_bus)}"


class GatewayRights(NamedTuple):
    """What one gateway needs access to. The topics are those of devices on the grid's own broker."""

    buses: Sequence[str]
    """The buses that it serves. The first gives it its name."""
    heard_topics: Sequence[str]
    sent_topics: Sequence[str]


def new_login(username: str) -> Login:
    return Login(username=username, password=secrets.token_hex(24))


def password_file(logins: Iterable[Login]) -> str:
    """The text that mosquitto_passwd would write, without putting a password on a command line."""
    rows = []
    for login in logins:
        salt = secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", login.password.encode(), salt=salt, iterations=_ROUNDS)
        salt_text = base64.b64encode(salt).decode()
        digest_text = base64.b64encode(digest).decode()
        rows.append(f"{login.username}:$7${_ROUNDS}${salt_text}${digest_text}")
    return "\n".join([*rows, ""])


def acl_file(
    grid: str,
    neighbours: Mapping[str, Iterable[str]],
    gateways: Sequence[GatewayRights] = (),
    *,
    remote: bool = False,
) -> str:
    """The text of Mosquitto's access rules. Those before the first user are for anonymous clients.

    With `remote`, real devices take commands, and only the user `REMOTE` may send them.
    """
    topics = Topics(grid)
    operator = [f"read {ROOT}/#", f"write {topics.command('#')}"]
    if remote:
        operator.append(f"deny {topics.command('device', '#')}")
    plant = [
        f"read {topics.setpoint(ANY)}",
        f"read {topics.status(ANY)}",
        f"read {topics.command('#')}",
        f"write {topics.meter(ANY)}",
        f"write {topics.snapshot}",
        f"write {topics.event}",
        f"write {topics.reply}",
        f"readwrite {topics.state}",
    ]
    if gateways:  # the plant only watches, and so must not pass for a meter
        plant.remove(f"write {topics.meter(ANY)}")
        plant += [f"read {topics.gateway(ANY)}", f"write {topics.override(ANY)}"]
    devices = [f"write {topic}" for each in gateways for topic in each.heard_topics]
    devices += [f"read {topic}" for each in gateways for topic in each.sent_topics]
    blocks = [
        _topic_rows(operator + devices),
        f"user {OPERATOR}\n{_topic_rows(operator)}",
        f"user {PLANT}\n{_topic_rows(plant)}",
    ]
    for bus, others in neighbours.items():
        own = [f"read {topics.meter(bus)}", f"write {topics.setpoint(bus)}", f"write {topics.status(bus)}"]
        for other in others:
            own += [f"read {topics.link(other, bus)}", f"write {topics.link(bus, other)}"]
        blocks.append(f"user {bus_user(bus)}\n{_topic_rows(own)}")
    for gateway in gateways:
        rules = _gateway_rules(topics, gateway, neighbours)
        blocks.append(f"user {gateway_user(gateway.buses[0])}\n{_topic_rows(rules)}")
    if remote:
        rules = [f"read {topics.state}", f"read {topics.reply}", f"write {topics.command('#')}"]
        blocks.append(f"user {REMOTE}\n{_topic_rows(rules)}")
    if devices:
        blocks.append(f"user {DEVICES}\n{_topic_rows(devices)}")
    return "\n".join(blocks)


def _gateway_rules(
    topics: Topics, gateway: GatewayRights, neighbours: Mapping[str, Iterable[str]]
) -> list[str]:
    rules = [f"write {topics.gateway(gateway.buses[0])}"]
    for bus in gateway.buses:
        rules += [
            f"readwrite {topics.meter(bus)}",
            f"read {topics.setpoint(bus)}",
            f"read {topics.status(bus)}",
            f"read {topics.override(bus)}",
        ]
        for other in sorted(set(neighbours[bus]).difference(gateway.buses)):
            rules += [f"read {topics.border(other, bus)}", f"write {topics.border(bus, other)}"]
    rules += [f"read {topic}" for topic in gateway.heard_topics]
    return rules + [f"readwrite {topic}" for topic in gateway.sent_topics]


def _topic_rows(rules: Iterable[str]) -> str:
    return "".join(f"topic {rule}\n" for rule in rules)
