"""What `simulate` and `compare` share: the network's flags."""

from argparse import ArgumentParser, Namespace

from evengrid.cli import numbers
from evengrid.configuring.settings import with_settings
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.scenario import Communication


def add_simulation_options(parser: ArgumentParser) -> None:
    parser.add_argument("--duration", type=numbers.positive, metavar="S", help="default: the scenario's")
    parser.add_argument("--seed", type=int, metavar="N", help="of the network's chance events (default 0)")
    parser.add_argument("--sample", type=numbers.positive, metavar="S", help="time between recorded frames")
    group = parser.add_argument_group("the network between neighbours; these override the scenario's")
    for flag, kind, metavar, text in (
        ("--delay-ms", numbers.non_negative, "MS", "per hop (default 1)"),
        ("--jitter-ms", numbers.non_negative, "MS", "the delay varies by up to this either way"),
        ("--loss", numbers.probability, "P", "the share of messages lost"),
        ("--duplication", numbers.probability, "P", "the share that arrive twice"),
        (
            "--reordering",
            numbers.probability,
            "P",
            "the share that are held back, so that later ones overtake",
        ),
        ("--meter-noise-kw", numbers.non_negative, "KW", "the standard deviation of each power reading"),
        ("--meter-noise", numbers.probability, "SHARE", "that of every reading: 0.01 is 1%% of it"),
        ("--meter-skew-s", numbers.non_negative, "S", "each bus's readings come late by up to this"),
        ("--impedance-error", numbers.probability, "SHARE", "on a site, how wrong the agents' cable data is"),
    ):
        group.add_argument(flag, type=kind, metavar=metavar, help=text)


def network_applied(grid: AnyGrid, args: Namespace) -> AnyGrid:
    return with_settings(grid, network={name: getattr(args, name) for name in Communication.model_fields})
