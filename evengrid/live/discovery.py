"""Which running grid an operator's command means, when no flag names a broker.

This user's own come first: those with a record, and those under compose. Only without one of them is it
whatever runs on the default port. No other port is tried.
"""

import asyncio
import logging
import math
import os
import shlex
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from evengrid.live.operator import LISTEN_S, NameListener, Operator, the_one_grid
from evengrid.live.running_grids import Docker, RunningGrid, only_folder, recorded_grids
from evengrid_broker.client.endpoint import LOOPBACK, BrokerError, Endpoint, Login, parse_endpoint
from evengrid_grid.errors import EvengridError, printable
from evengrid_grid.notes import listed

PATIENCE_S = 3.0
POLL_S = 0.5
STARTING_S = 90.0
"""How long a grid may take to start. Its plant waits a minute for the agents."""
SILENT_S = 2.0
_silent_log = logging.Logger("default port", logging.CRITICAL)


@dataclass
class GridSearch:
    """The search for a running grid, narrowed by what the command's flags say."""

    default: Endpoint
    tell: Callable[[str], None]
    """Shows a note to the user."""
    name: str | None = None
    login_file: Path | None = None
    """The file that --login names. `default` holds the login that was read from it."""
    ca_file: Path | None = None
    _docker: Docker = field(default_factory=Docker)

    async def find(self, *, patience_s: float) -> RunningGrid:
        """Return a grid that is running, or that is started within `patience_s`."""
        began_s = time.monotonic()
        is_waiting = False
        async with self._listening() as at_default:
            while True:
                listening = asyncio.create_task(asyncio.sleep(LISTEN_S))
                if own := await self.own_choice():
                    if not (self.name or self._is_at_default(own)):
                        await listening
                        self._note_other_grids(own, at_default.names)
                    return own
                if at_default.names:
                    await listening  # for any other that shares the broker
                    name = the_one_grid(at_default.names, self.default)
                    return RunningGrid(name=name, url=self.default.url, origin="the default port")
                waited_s = time.monotonic() - began_s
                if waited_s > patience_s:
                    raise EvengridError(await self._not_found_text(at_default.error_text))
                if not is_waiting and waited_s > PATIENCE_S:
                    is_waiting = True
                    self.tell(f"{self._no_grid} is running yet; waiting for one")
                await listening

    async def own_choice(self) -> RunningGrid | None:
        """Return the grid of this user that is meant, once it has started. None if there is none."""
        grids = await self._candidates()
        if not grids:
            return None
        chosen = self._choose(grids)
        if chosen.is_starting:
            self.tell(f"{chosen.name} is starting; waiting for it")
        deadline_s = time.monotonic() + STARTING_S
        while chosen.is_starting and time.monotonic() < deadline_s:
            await asyncio.sleep(POLL_S)
            later = [each for each in await self.own_grids() if each.origin == chosen.origin]
            still = next((each for each in later if each.url == chosen.url), None)
            if still is None:
                raise EvengridError(f"{chosen.name} ({chosen.origin}) ended before it had started")
            chosen = still
        return chosen

    async def successor(self, operator: Operator, url: str, *, any_name: bool = False) -> RunningGrid:
        """Wait for the grid that this user starts in place of the one that `operator` follows at `url`.

        Where the default port is taken, each start has another. With `any_name`, a grid of another name will
        do until the operator has heard one.
        """
        name = operator.topics.grid
        earlier: list[RunningGrid] | None = None
        while True:
            await asyncio.sleep(POLL_S)
            age_s = time.monotonic() - operator.heard_s.get("state", -math.inf)
            if operator.link.connected.is_set() and age_s < SILENT_S:
                earlier = None
                continue
            grids = [each for each in await self._candidates() if not each.is_starting]
            if earlier is None:
                earlier = grids if operator.state else []
            if any((each.name, each.url) == (name, url) for each in grids):
                continue  # it is only silent, and that must show
            takes_any = any_name and not operator.state
            successors = [each for each in grids if each not in earlier and (takes_any or each.name == name)]
            if len(successors) == 1:
                return successors[0]

    def endpoint_of(self, grid: RunningGrid) -> Endpoint:
        if grid.url == self.default.url and not grid.username:
            return self.default
        ca_file = self.ca_file or (Path(grid.ca_file) if grid.ca_file else None)
        if self.login_file:  # it may be a pipe, and has been read already
            return parse_endpoint(grid.url, ca_file=ca_file).signed_in(self.default.login)
        login_file = Path(grid.login_file) if grid.login_file else None
        endpoint = parse_endpoint(grid.url, ca_file=ca_file, login_file=login_file)
        if endpoint.login or not grid.username:
            return endpoint
        password = os.environ.get("EVENGRID_PASSWORD")
        if password is None:
            self.tell(
                f"{grid.name} signs in to {grid.url} as {grid.username!r}; "
                "for its password, set EVENGRID_PASSWORD or give --login"
            )
        return endpoint.signed_in(Login(username=grid.username, password=password or ""))

    async def own_grids(self) -> list[RunningGrid]:
        composed = [] if only_folder() else await asyncio.to_thread(self._docker.grids)
        return [*recorded_grids(), *composed]

    async def _candidates(self) -> list[RunningGrid]:
        """This user's grids that fit the flags. Whoever gives a login means a broker that wants one."""
        return [
            grid
            for grid in await self.own_grids()
            if self.name in (None, grid.name) and (grid.username or grid.takes_login or not self.login_file)
        ]

    def _choose(self, grids: Sequence[RunningGrid]) -> RunningGrid:
        if len(grids) == 1:
            return grids[0]
        # Scripts count on the default port, whatever else their user has started.
        at_default = [grid for grid in grids if self._is_at_default(grid)]
        if len(at_default) != 1:
            raise EvengridError(
                "\n".join(["several grids of yours are running; choose one:", *_choices(grids)])
            )
        self.tell(f"taking {at_default[0].name} on the default port, of several grids of yours:")
        for row in _choices(grids):
            self.tell(row)
        return at_default[0]

    def _is_at_default(self, grid: RunningGrid) -> bool:
        endpoint = parse_endpoint(grid.url)
        return endpoint.host in (LOOPBACK, "localhost", "::1") and endpoint.port == self.default.port

    def _note_other_grids(self, own: RunningGrid, names: set[str]) -> None:
        if names:
            self.tell(
                f"taking your {own.name} on {own.url}; "
                f"for {listed(sorted(names))} on the default port, give --broker {self.default.url}"
            )

    @property
    def _no_grid(self) -> str:
        return f"no grid named {self.name!r}" if self.name else "no grid"

    async def _not_found_text(self, error_text: str | None) -> str:
        if others := await self.own_grids():
            kind = " that takes --login" if self.login_file else ""
            rows = [f"{self._no_grid}{kind} is running; yours are:", *_choices(others)]
        else:
            rows = [
                f"{self._no_grid} is running; start one with `evengrid up`, or name a broker with --broker"
            ]
        return "\n".join([*rows, *(f"  ({each})" for each in (error_text, self._docker.error_text) if each)])

    @asynccontextmanager
    async def _listening(self) -> AsyncIterator[NameListener]:
        """Listen for grids on the default port. A failure there matters only if no other grid is found."""
        listener = NameListener(self.default, name=self.name, log=_silent_log)

        async def listen() -> None:
            try:
                if not only_folder():
                    await listener.link.run()
            except BrokerError as error:
                listener.error_text = str(error)

        task = asyncio.create_task(listen())
        try:
            yield listener
        finally:
            task.cancel()
            await asyncio.wait([task])


def _choices(grids: Sequence[RunningGrid]) -> list[str]:
    """A row of text for each grid, with the flags that pick it."""
    flags = {}
    for grid in sorted(grids, key=lambda grid: (grid.name, grid.url)):
        is_unique = [each.name for each in grids].count(grid.name) == 1
        flags[grid] = shlex.join(["--grid", grid.name, *([] if is_unique else ["--broker", grid.url])])
    width = max(map(len, flags.values()))
    return [printable(f"  {flags[grid]:<{width}}  ({grid.origin})") for grid in flags]
