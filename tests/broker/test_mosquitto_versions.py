"""Which configuration each version of Mosquitto gets, here and on a host. The programs are stand-ins."""

import os
import subprocess
from pathlib import Path, PurePosixPath

import pytest

from evengrid.deploy.services import MOSQUITTO_IMAGE
from evengrid_broker.server.mosquitto import (
    CHOOSE_CONF_SH,
    PLUGINS_SINCE,
    Listener,
    find_plugins,
    mosquitto_conf,
    version_of,
)

PLUGINS = ("mosquitto_password_file.so", "mosquitto_acl_file.so")


@pytest.mark.parametrize(
    ("version", "place", "files", "uses_plugins"),
    [
        ("2.0.11", "lib", PLUGINS, False),  # left by another version
        ("2.1.2", "lib/x86_64-linux-gnu/mosquitto", PLUGINS, True),
        ("2.1.0", "lib/arm-linux-gnueabihf", PLUGINS, True),
        ("2.10.1", "lib64", PLUGINS, True),
        ("3.0.0", "lib", PLUGINS, True),
        ("2.1.2", "lib", PLUGINS[:1], False),
        ("2.1.2", "lib", PLUGINS[1:], False),
        ("2.1.2", "elsewhere", PLUGINS, False),
    ],
)
def test_python_and_a_host_s_script_choose_alike(tmp_path, version, place, files, uses_plugins):
    prefix = tmp_path / "my apps"
    program = prefix / "sbin" / "mosquitto"
    for folder in (program.parent, prefix / place, tmp_path / "broker"):
        folder.mkdir(parents=True)
    program.write_text(f"#!/bin/sh\necho mosquitto version {version}\nexit 3\n")
    program.chmod(0o755)
    for name in files:
        (prefix / place / name).touch()
    assert find_plugins(str(program), version_of(str(program))) == (prefix / place if uses_plugins else None)

    env = {"PATH": f"{program.parent}{os.pathsep}{os.environ['PATH']}"}
    for _ in range(2):  # the second start finds the link of the first
        chosen = subprocess.check_output(["sh", "-c", f"{CHOOSE_CONF_SH}\necho $conf"], cwd=tmp_path, env=env)
        assert chosen == (b"mosquitto-2.1.conf\n" if uses_plugins else b"mosquitto.conf\n")
    linked = {path.name for path in tmp_path.glob("broker/plugins/*")}
    assert linked == (set(PLUGINS) if uses_plugins else set())


def test_the_configuration_for_plugins_guards_every_listener_with_no_deprecated_option():
    listeners = [Listener(8883, secured=True), Listener(1883, "127.0.0.1")]
    shared, secured, plain = mosquitto_conf(PurePosixPath("/b"), listeners, plugins=Path("/p")).split("\n\n")
    assert shared.splitlines()[:4] == [
        "global_plugin /p/mosquitto_password_file.so",
        "plugin_opt_password_file /b/passwords",
        "global_plugin /p/mosquitto_acl_file.so",
        "plugin_opt_acl_file /b/acl",
    ]
    assert secured.startswith("listener 8883\nlistener_allow_anonymous false\ncertfile")
    assert plain == "listener 1883 127.0.0.1\nlistener_allow_anonymous true\n"
    options = {row.split()[0] for row in f"{shared}\n{secured}".splitlines()}
    assert not options & {"per_listener_settings", "password_file", "acl_file", "allow_anonymous"}


def test_the_containers_image_is_a_version_that_wants_the_configuration_without_plugins():
    assert tuple(map(int, MOSQUITTO_IMAGE.split(":")[1].split("."))) < PLUGINS_SINCE
