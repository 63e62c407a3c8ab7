"""A host's systemd units, and the script that installs them or replaces an earlier installation."""

import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from evengrid.deploy.folders import BROKER, GRID_FILE
from evengrid.deploy.services import DASHBOARD_PORT, GATEWAY_STOP_S
from evengrid_broker.client.endpoint import KEEP_TRYING_VARIABLE, LOOPBACK
from evengrid_broker.server.access import OPERATOR
from evengrid_broker.server.mosquitto import CHOOSE_CONF_SH
from evengrid_grid.files.text import write_text
from evengrid_grid.names import slug

UNITS = "systemd"
INSTALL = "install.sh"

_TARGET = """\
[Unit]
Description={prefix}: all of this host's services
Wants={units}

[Install]
WantedBy=multi-user.target
"""
_SERVICE = """\
[Unit]
Description={prefix}: {name}
PartOf={prefix}.target
Wants=network-online.target
After=network-online.target{after}
StartLimitIntervalSec=0

[Service]
{own}
User=evengrid
Restart=always
RestartSec=2
TimeoutStopSec={stop_s}
NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=read-only
PrivateTmp=yes
"""
_CLIENT = f"""\
Type=notify
WorkingDirectory=/opt/{{prefix}}
ExecStart=/opt/{{prefix}}/bin/evengrid {{words}}
Environment={KEEP_TRYING_VARIABLE}=1 OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
Environment=LISTEN={LOOPBACK} PORT={DASHBOARD_PORT}
EnvironmentFile=-/etc/default/{{prefix}}
StateDirectory={{prefix}}
WatchdogSec=60
WatchdogSignal=SIGKILL"""
_MOSQUITTO = """\
Type=exec
WorkingDirectory=/opt/{prefix}/broker
ExecStart=/opt/{prefix}/bin/mosquitto -c installed.conf"""
_INSTALL = """\
#!/bin/sh
# Installs this host's part of the grid as systemd services, or replaces the part that is installed.
# Run it as root. EVENGRID names the program, if that is not the one on the PATH.
set -eu
PATH=$PATH:/usr/sbin:/usr/local/sbin
home=${{DESTDIR:-}}/opt/{prefix} units=${{DESTDIR:-}}/etc/systemd/system
refuse() {{ echo "install.sh: $1; nothing was changed" >&2; rm -rf "$home.new"; exit 2; }}
program=$(command -v "${{EVENGRID:-evengrid}}") || refuse "there is no program ${{EVENGRID:-evengrid}}"
case $program in /*) ;; *) program=$PWD/$program ;; esac

# All that can be checked is checked while the old services still run.
id evengrid >/dev/null 2>&1 || useradd --system --user-group --shell /usr/sbin/nologin evengrid
if getent group dialout >/dev/null; then usermod -a -G dialout evengrid; fi # for serial ports
rm -rf "$home.new"
mkdir -p "$home.new/bin" "$units"
chmod 700 "$home.new"
cp -R "$(dirname "$0")/." "$home.new"
cd "$home.new"
ln -sf "$program" bin/evengrid
{broker}chmod -R u=rwX,go=rX ./*
for secret in ./*/login.json broker/passwords; do
  if [ -f "$secret" ]; then chown -R evengrid "${{secret%/*}}" && chmod 700 "${{secret%/*}}"; fi
done
chmod go= ./*/login.json broker/passwords broker/acl broker/broker.key 2>/dev/null || true
chmod go= ./*/ocpp.yaml ./*/ocpp.key 2>/dev/null || true
chmod 755 .
found=$(runuser -u evengrid -- bin/evengrid --version) || refuse "the user evengrid cannot run $program"
[ "$found" = "evengrid {version}" ] || refuse "this folder is for evengrid {version}, not $found"
cd /

# Gateways stop first, and leave the devices at their fallback, where they stay until control is back.
stop() {{
  for unit in "$home"/systemd/{prefix}-gateway-*.service "$home"/systemd/*; do
    if [ -f "$unit" ] && [ -f "$units/${{unit##*/}}" ]; then
      systemctl stop "${{unit##*/}}"
      rm "$units/${{unit##*/}}"
    fi
  done
}}
start() {{
  cp "$home"/systemd/* "$units" && systemctl daemon-reload && systemctl enable {prefix}.target &&
    systemctl start $(ls "$home/systemd") && sleep 3 || return 1
  for unit in $(ls "$home/systemd"); do systemctl is-active --quiet "$unit" || return 1; done
}}
trap '' INT HUP # a lost terminal must not leave the services stopped
stop
rm -rf "$home.old"
if [ -d "$home" ]; then mv "$home" "$home.old"; fi
mv "$home.new" "$home"
if start; then
  echo "{prefix} is running, and starts with this host. Its log: journalctl -u '{prefix}-*'"
  exit
fi
echo "install.sh: a service did not start; see journalctl -u '{prefix}-*'" >&2
if [ -d "$home.old" ]; then
  stop
  rm -rf "$home"
  mv "$home.old" "$home"
  start && echo "install.sh: the earlier installation is running again" >&2
fi
exit 1
"""
_LINK_BROKER = f"""\
mosquitto=$(command -v mosquitto) || refuse "Mosquitto is not installed"
ln -sf "$mosquitto" bin/mosquitto
{CHOOSE_CONF_SH}
ln -sf "$conf" broker/installed.conf
"""


class Client(NamedTuple):
    """One of evengrid's processes on a host."""

    name: str
    words: list[str]
    """Its command, without the program and the broker. No word needs quoting, as all are slugs or flags."""


def prefix_of(grid: str) -> str:
    """The start of the units' names. A plain name stays as it is, since people type these."""
    return f"evengrid-{grid if re.fullmatch('[a-z0-9-]{1,40}', grid) else slug(grid)}"


def observers(grid: str, *, dashboard: bool, records: bool) -> list[Client]:
    """The page with its metrics, and the recorder of real devices. They run beside the broker."""
    file = f"{OPERATOR}/{GRID_FILE}"
    page = Client("dashboard", ["dashboard", file, "--listen", "${LISTEN}", "--port", "${PORT}"])
    out = f"%S/{prefix_of(grid)}/recording"
    recorder = Client("record", ["record", file, "--out", out, "$RECORD_FLAGS"])
    return [page] * dashboard + [recorder] * records


def write_units(folder: Path, grid: str, clients: Sequence[Client], *, broker_url: str) -> None:
    """Write the units and their installer into a host's bundle, which may hold the broker's folder."""
    prefix = prefix_of(grid)
    has_broker = (folder / BROKER).is_dir()
    own_rows = {BROKER: _MOSQUITTO.format(prefix=prefix)} if has_broker else {}
    for name, words in clients:
        own_rows[name] = _CLIENT.format(prefix=prefix, words=" ".join([*words, "--broker", broker_url]))
    units = {}
    for name, own in own_rows.items():
        # Units stop in the reverse order, and a gateway may need the broker to reach a device.
        after = f" {prefix}-{BROKER}.service" if has_broker and name != BROKER else ""
        text = _SERVICE.format(prefix=prefix, name=name, after=after, own=own, stop_s=GATEWAY_STOP_S)
        units[f"{prefix}-{name}.service"] = text
    units[f"{prefix}.target"] = _TARGET.format(prefix=prefix, units=" ".join(units))
    (folder / UNITS).mkdir()
    for name, text in units.items():
        write_text(folder / UNITS / name, text)
    version = metadata.version("evengrid")
    script = _INSTALL.format(prefix=prefix, version=version, broker=_LINK_BROKER if has_broker else "")
    write_text(folder / INSTALL, script)
    (folder / INSTALL).chmod(0o755)
