"""The option by which commands find the file with the chargers' address and passwords."""

from argparse import ArgumentParser, Namespace, _ArgumentGroup
from collections.abc import Iterable
from pathlib import Path

from evengrid.cli.grid_source import print_notes
from evengrid_gateway.ocpp.access import OcppAccess, new_access, read_access, write_access_file
from evengrid_gateway.point_map import ocpp_ids_of
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.errors import EvengridError


def access_path_of(site: str | Path) -> Path:
    return Path(site).with_name(f"{Path(site).stem}-ocpp.yaml")


def add_ocpp_option(parser: ArgumentParser | _ArgumentGroup) -> None:
    text = "the chargers' address and passwords; written anew if missing (default SITE-ocpp.yaml)"
    parser.add_argument("--ocpp", type=Path, metavar="FILE", help=text)


def access_from(args: Namespace, site: str, devices: Iterable[DevicePart]) -> OcppAccess | None:
    """Returns None for a site without OCPP chargers."""
    ids = ocpp_ids_of(devices)
    if not ids:
        if args.ocpp:
            raise EvengridError("--ocpp is for chargers that have an `ocpp` key, and the site has none")
        return None
    path = args.ocpp or access_path_of(site)
    if not path.exists():
        write_access_file(path, new_access(ids))
        print_notes([f"wrote {path}, with a new password for each charger; give it `listen` to let them in"])
    return read_access(path, ids)
