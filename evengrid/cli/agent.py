"""`evengrid agent`: run the agent of one bus, or of several."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from msgspec.structs import replace

from evengrid.cli.live_options import (
    add_broker_options,
    add_health_option,
    add_log_option,
    endpoint_from,
    run_until_signal,
)
from evengrid.live.logs import add_verbose_option, log_to_stdout
from evengrid_agents.config import AGENT_FILE, read_config
from evengrid_agents.laws.law import find_law
from evengrid_agents.shell import AgentShell, BusTaken
from evengrid_broker.client.process import HealthFile, allow_connections, task_group
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.errors import GridError, suggestion


def add_arguments(parser: ArgumentParser) -> None:
    text = f"a bus's folder from `evengrid deploy`, or its {AGENT_FILE}; a login and a CA beside it are used"
    parser.add_argument("configs", nargs="+", type=Path, metavar="BUS_FOLDER", help=text)
    parser.add_argument(
        "--controller", metavar="C", help="a law other than the configured one, such as module:Class"
    )
    add_broker_options(parser)
    add_log_option(parser)
    add_verbose_option(parser)
    add_health_option(parser)


def run(args: Namespace) -> int:
    shells = []
    health = HealthFile(args.health_file)
    for given in args.configs:
        path = given / AGENT_FILE if given.is_dir() else given
        config = read_config(path)
        if config.law not in CONTROLLERS:
            raise GridError(
                f"unknown law {config.law!r}{suggestion(config.law, CONTROLLERS)}", ("law",), str(path)
            )
        config = replace(config, law=args.controller or config.law)
        law = find_law(config.law)
        shells.append(AgentShell(config, law, endpoint_from(args, path.parent), health, verbose=args.verbose))
    allow_connections(len(shells))
    log_to_stdout(args.log_json)
    return run_until_signal(_host(shells))


async def _host(shells: list[AgentShell]) -> None:
    """Run the agents. One whose bus is taken stops alone, unless it is the last."""
    running = len(shells)

    async def host(shell: AgentShell) -> None:
        nonlocal running
        try:
            await shell.run()
        except BusTaken as error:
            if not (running := running - 1):
                raise
            logging.getLogger("evengrid.agent").error(str(error), extra={"event": "bus_taken"})

    async with task_group() as tasks:
        for shell in shells:
            tasks.create_task(host(shell))
