"""`evengrid deploy`: write a compose folder, or a bundle for each of several hosts."""

import re
import shutil
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from evengrid.cli import numbers
from evengrid.cli.grid_options import add_grid_options, grid_from, own_law_from
from evengrid.cli.grid_source import locating_errors, print_notes
from evengrid.cli.live_options import add_device_options, check_device_options
from evengrid.cli.ocpp_options import access_from, add_ocpp_option
from evengrid.configuring.gateway_configs import (
    NO_GATEWAYS,
    Gateways,
    for_devices,
    gateway_configs,
    sharing_no_host,
    unsafe_fallback,
)
from evengrid.deploy.compose import CHARGERS, GRID_YAML, compose_text, write_chargers_folder
from evengrid.deploy.hosts import STACK, write_hosts
from evengrid.deploy.image import image_files
from evengrid.deploy.partition import MOST_SINGLE_AGENTS, agents_per_process, connected_parts
from evengrid.deploy.services import ALERTS, TLS_PORT
from evengrid.deploy.staging import STAGE, staged
from evengrid.deploy.systemd import INSTALL
from evengrid_broker.client.endpoint import CA_FILE, LOGIN_FILE
from evengrid_broker.server.access import DEVICES, OPERATOR, REMOTE, gateway_user
from evengrid_gateway.ocpp.access import ACCESS_FILE
from evengrid_grid.errors import EvengridError, GridError
from evengrid_grid.files.grid_file import grid_yaml
from evengrid_grid.notes import listed
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.systems import command_text, is_reserved_name, on_windows
from evengrid_importers.options import ImportOptions
from evengrid_importers.sources import example_names, read_grid, read_with_notes


def _hosts(text: str) -> list[str]:
    hosts = [host.strip() for host in text.split(",")]
    for host in hosts:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]{0,62}(\.[A-Za-z0-9-]{1,63})*", host):
            raise ArgumentTypeError(f"{host!r} is not a host name or an IPv4 address")
        # Neither host names nor the folders of macOS and Windows tell case apart.
        if [each.lower() for each in hosts].count(host.lower()) > 1:
            raise ArgumentTypeError(f"{host!r} is named twice")
        if is_reserved_name(host):
            raise ArgumentTypeError(f"Windows allows no folder named {host!r}; give that host's address")
    return hosts


def add_arguments(parser: ArgumentParser) -> None:
    add_grid_options(parser)
    add_device_options(parser)
    add_ocpp_option(parser)
    text = "write a login with which other programs may set the mains' limits and batteries' schedules"
    parser.add_argument("--remote", action="store_true", help=text)
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="DIR")
    text = "spread the grid over these hosts, with TLS; the first runs the broker and the plant"
    parser.add_argument("--hosts", type=_hosts, metavar="A,B,C", help=text)
    text = f"default 1 for up to {MOST_SINGLE_AGENTS} buses on a host, then as many as suits"
    parser.add_argument("--agents-per-process", type=numbers.count, metavar="N", help=text)
    parser.add_argument("--no-dashboard", action="store_true", help="run no web page")
    parser.add_argument(
        "--force", action="store_true", help="replace files in DIR that differ; logins are kept"
    )


def run(args: Namespace) -> int:
    if own_law_from(args):
        raise EvengridError(
            "a law of your own is not in the image; start its agents with `evengrid agent --controller`"
        )
    check_device_options(args)
    grid = grid_from(args)
    site, gateways = _with_gateways(grid, args) if args.devices else (grid, NO_GATEWAYS)
    out = args.out
    files = image_files() | {ALERTS.name: ALERTS.read_bytes()}
    if args.hosts:
        if (out / "hosts").exists() or (out / STACK).exists():
            _need_force(out / STACK, args)
        private = ["hosts", OPERATOR, *[DEVICES] * args.devices, *[REMOTE] * args.remote]
        files[".gitignore"] = "".join(f"{name}/\n" for name in [*private, STAGE]).encode()
        with _writing(out, files, args, kept=private) as new:
            parts = write_hosts(
                site, new, args.hosts, args.agents_per_process, gateways, dashboard=not args.no_dashboard
            )
        for host, buses in parts.items():
            print(f"{out / 'hosts' / host}: {len(buses)} buses ({listed(buses, 6)})")
        _print_gateways(gateways)
        start = "run `sh run.sh` in it" if on_windows() else "start its run.sh"  # no file is executable there
        print(f"Copy each folder to its host and {start}, or deploy {out / STACK} on a Swarm.")
        print(f"For lasting use, `sh {INSTALL}` as root makes systemd services of a host's folder.")
        if args.remote:
            print(f"Outside programs command the devices with the login in {out / REMOTE}.")
        operator = out / "operator"
        url = f"mqtts://{args.hosts[0]}:{TLS_PORT}"
        watch = ["--broker", url, "--login", str(operator / LOGIN_FILE), "--ca-file", str(operator / CA_FILE)]
        print(f"The folders hold secrets. To follow the grid: evengrid watch {command_text(watch)}")
        return 0
    is_example = (
        args.grid in example_names() and not Path(args.grid).exists() and grid == read_grid(args.grid)
    )
    per_process = agents_per_process(len(grid.buses), args.agents_per_process)
    example = args.grid if is_example else None
    compose = compose_text(
        grid, example=example, per_process=per_process, dashboard=not args.no_dashboard, gateways=gateways
    )
    files["docker-compose.yml"] = compose.encode()
    if not is_example and not _holds(out / GRID_YAML, grid):
        files[GRID_YAML] = grid_yaml(grid).encode()
    if gateways.ocpp:
        files[".gitignore"] = f"{CHARGERS}/\n{STAGE}/\n".encode()
        if (out / CHARGERS).exists() and not (out / CHARGERS / ACCESS_FILE).exists():
            _need_force(out / CHARGERS, args)
    with _writing(out, files, args) as new:
        if gateways.ocpp:
            write_chargers_folder(new, gateways.ocpp)
    share = "one container each" if per_process == 1 else f"up to {per_process} to a container"
    print(f"Wrote {out / 'docker-compose.yml'}: {len(grid.buses)} agents, {share}.")
    _print_gateways(gateways)
    print(f"Start it with: {_compose_command(out)}")
    return 0


def _compose_command(out: Path) -> str:
    if on_windows():  # whose PowerShell has no &&
        return command_text(["docker", "compose", "-f", str(out / "docker-compose.yml"), "up"])
    return f"{command_text(['cd', str(out)])} && docker compose up"


def _with_gateways(grid: AnyGrid, args: Namespace) -> tuple[AnyGrid, Gateways]:
    """The site as real devices need it, and a gateway beside each host's agents."""
    with locating_errors(args.grid):
        site = for_devices(grid)
        print_notes(unsafe_fallback(site))
        groups = sharing_no_host(site, connected_parts(site, len(args.hosts))) if args.hosts else []
        configs = gateway_configs(site, [each for each in groups if each])
    ocpp = access_from(args, args.grid, site.devices)
    return site, Gateways(configs, writes=args.write, remote=args.remote, ocpp=ocpp)


def _print_gateways(gateways: Gateways) -> None:
    mode = "WRITES to" if gateways.writes else "only reads"
    for config in gateways.configs:
        print(f"{gateway_user(config.name)} {mode} the devices at {listed(config.bus_ids, 6)}.")
    if gateways.ocpp and gateways.central:
        reach = ", where no other machine reaches it" if gateways.ocpp.is_on_loopback else ""
        print(
            f"The chargers dial in to {gateway_user(gateways.central.name)} at {gateways.ocpp.url}ID{reach}."
        )


def _holds(path: Path, grid: AnyGrid) -> bool:
    """Whether the file holds this grid and needs no other files, so that it can stay, with its comments."""
    try:
        return (
            not (grid.scenario.profiles or grid.scenario.sessions)
            and read_with_notes(path, ImportOptions()).grid == grid
            and "name:" in path.read_text(encoding="utf-8", errors="replace")
        )
    except GridError:
        return False


def _need_force(path: Path, args: Namespace) -> None:
    if not args.force:
        raise GridError(
            "exists already and would change; choose another folder, or add --force", file=str(path)
        )


@contextmanager
def _writing(out: Path, files: dict[str, bytes], args: Namespace, kept: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a folder with these files and copies of the `kept` folders. It goes into `out` whole, or not."""
    for name, content in files.items():
        if (out / name).exists() and (out / name).read_bytes() != content:
            _need_force(out / name, args)
    with staged(out, ["image", *kept]) as new:
        for stale in new.glob("image/evengrid*"):
            shutil.rmtree(stale)
        for name, content in files.items():
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).write_bytes(content)
            (new / name).chmod(0o644)  # the containers' user is not the owner
        yield new
