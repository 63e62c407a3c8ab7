"""Finding Mosquitto, and the configuration that its version wants."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath

MAX_PACKET_BYTES = 4 * 2**20
MAX_QUEUED_MESSAGES = 20_000
"""The most messages that wait for one client. The embedded broker keeps this and the size limit too."""
OLDEST_VERSION = (2, 0)
PLUGINS_SINCE = (2, 1)
"""From this version on, passwords and access rules are plugins, and the options of 2.0 are deprecated."""
CONF_FILE = "mosquitto.conf"
PLUGIN_CONF_FILE = "mosquitto-2.1.conf"
PLUGIN_LINK = "plugins"
_PASSWORD_PLUGIN = "mosquitto_password_file.so"
_ACL_PLUGIN = "mosquitto_acl_file.so"
# Packages put the broker where a user's PATH often does not look.
_USUAL_PLACES = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin")
_PLUGIN_PLACES = ("lib*", "lib*/mosquitto", "lib/*-linux-*", "lib/*-linux-*/mosquitto")
"""Glob patterns for the plugins' folder, relative to the installation's prefix."""
_ANSWER_WITHIN_S = 5.0

CHOOSE_CONF_SH = f"""\
# Mosquitto 2.1 and later take passwords and access rules through plugins, which lie where its package chose.
conf={CONF_FILE} prefix=$(dirname "$(command -v mosquitto)")/..
case $(mosquitto -h 2>/dev/null) in *"version 1."* | *"version 2.0."*) ;; *)
  for plugins in {" ".join(f'"$prefix"/{place}' for place in _PLUGIN_PLACES)}; do
    [ -f "$plugins/{_PASSWORD_PLUGIN}" ] && [ -f "$plugins/{_ACL_PLUGIN}" ] &&
      ln -sfn "$plugins" broker/{PLUGIN_LINK} && conf={PLUGIN_CONF_FILE} && break
  done
esac"""
"""Shell code that does what `find_plugins` does and sets $conf, on a host that has the folder `broker`."""


@dataclass(frozen=True)
class Listener:
    """A listener either admits anonymous operators in the clear, or demands TLS and a password."""

    port: int
    address: str = ""
    secured: bool = False


def find_mosquitto() -> str | None:
    return shutil.which("mosquitto") or shutil.which("mosquitto", path=os.pathsep.join(_USUAL_PLACES))


def version_of(program: str) -> tuple[int, int] | None:
    """The major and minor version of a Mosquitto program, or None if it does not tell them."""
    try:
        usage = subprocess.run(
            [program, "-h"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_ANSWER_WITHIN_S,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    found = re.search(rb"mosquitto version (\d+)\.(\d+)", usage.stdout)
    return (int(found[1]), int(found[2])) if found else None


def find_plugins(program: str, version: tuple[int, int] | None) -> Path | None:
    """The folder with Mosquitto's password and ACL plugins, or None if it needs or has none."""
    if version and version < PLUGINS_SINCE:
        return None
    prefix = Path(program).resolve().parent.parent
    for place in _PLUGIN_PLACES:
        for plugin in sorted(prefix.glob(f"{place}/{_ACL_PLUGIN}")):
            if plugin.with_name(_PASSWORD_PLUGIN).is_file():
                return plugin.parent
    return None


def mosquitto_conf(
    folder: PurePath,
    listeners: Sequence[Listener],
    *,
    stay_root: bool = False,
    plugins: PurePath | None = None,
) -> str:
    """The text of mosquitto.conf.

    `folder` holds passwords and acl, and broker.pem and broker.key if a listener is secured. With the folder
    of its `plugins` this is for Mosquitto 2.1 and later, else for 2.x. A version that does not know an
    option, or cannot load a plugin, does not start. So none runs without the access rules.
    """
    passwords = folder / "passwords"
    acl = folder / "acl"
    if plugins:
        rows = [
            f"global_plugin {plugins / _PASSWORD_PLUGIN}",
            f"plugin_opt_password_file {passwords}",
            f"global_plugin {plugins / _ACL_PLUGIN}",
            f"plugin_opt_acl_file {acl}",
        ]
    else:
        rows = ["per_listener_settings true"]
    rows += [
        "persistence false",
        "# Without this, the second of two messages in a row waits 40 ms.",
        "set_tcp_nodelay true",
        f"max_packet_size {MAX_PACKET_BYTES}",
        f"max_queued_messages {MAX_QUEUED_MESSAGES}",
        "log_dest stderr",
        "log_type error",
        "log_type warning",
    ]
    if stay_root:  # else it would become a user that cannot read the private folder
        rows.append("user root")
    for listener in listeners:
        anonymous = "false" if listener.secured else "true"
        rows += ["", f"listener {listener.port} {listener.address}".rstrip()]
        if plugins:
            rows.append(f"listener_allow_anonymous {anonymous}")
        else:
            rows += [f"allow_anonymous {anonymous}", f"password_file {passwords}", f"acl_file {acl}"]
        if listener.secured:
            rows += [f"certfile {folder / 'broker.pem'}", f"keyfile {folder / 'broker.key'}"]
    return "\n".join([*rows, ""])
