"""Who may read and write what. With Mosquitto, the broker itself enforces locality."""

import base64
import hashlib
import secrets
from collections.abc import Iterable, Mapping

from evengrid_broker.client.endpoint import Login
from evengrid_broker.protocol.topics import ANY, ROOT, Topics
from evengrid_grid.names import slug

PLANT = "plant"
OPERATOR = "operator"
_ROUNDS = 101
"""Mosquitto's own default. Passwords are 192 random bits, so stretching them would add nothing."""


def bus_user(bus: str) -> str:
    """Also the name of the bus's service and folder."""
    return f"bus-{slug(bus)}"


def new_login(username: str) -> Login:
    return Login(username=username, password=secrets.token_hex(24))


def password_file(logins: Iterable[Login]) -> str:
    """In the form that mosquitto_passwd writes, which would need each password on its command line."""
    rows = []
    for login in logins:
        salt = secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", login.password.encode(), salt=salt, iterations=_ROUNDS)
        salt_text = base64.b64encode(salt).decode()
        digest_text = base64.b64encode(digest).decode()
        rows.append(f"{login.username}:$7${_ROUNDS}${salt_text}${digest_text}")
    return "\n".join([*rows, ""])


def acl_file(grid: str, neighbours: Mapping[str, Iterable[str]]) -> str:
    """Rules before the first user are those of anonymous clients, where a listener admits them."""
    topics = Topics(grid)
    operator = [f"read {ROOT}/#", f"write {topics.command('#')}"]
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
    blocks = [
        _topic_rows(operator),
        f"user {OPERATOR}\n{_topic_rows(operator)}",
        f"user {PLANT}\n{_topic_rows(plant)}",
    ]
    for bus, others in neighbours.items():
        own = [f"read {topics.meter(bus)}", f"write {topics.setpoint(bus)}", f"write {topics.status(bus)}"]
        for other in others:
            own += [f"read {topics.link(other, bus)}", f"write {topics.link(bus, other)}"]
        blocks.append(f"user {bus_user(bus)}\n{_topic_rows(own)}")
    return "\n".join(blocks)


def _topic_rows(rules: Iterable[str]) -> str:
    return "".join(f"topic {rule}\n" for rule in rules)
