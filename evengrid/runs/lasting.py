"""The recording of real devices, which may go on for years: by the wall clock, by day, and within a size."""

import math
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from evengrid.runs.day_folders import PART_FILES, archive_part, day_folder, held, prune, size_of
from evengrid.runs.day_profile import DayProfile, headings_of
from evengrid.runs.recording import writing
from evengrid.runs.run import Command, Frame, Run, RunFacts
from evengrid_broker.protocol.telemetry import Notice
from evengrid_grid.assess import Assessment, assess
from evengrid_grid.errors import EvengridError, GridError
from evengrid_grid.files.grid_file import grid_yaml
from evengrid_grid.network import Network
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.scenario import Scenario
from evengrid_grid.state import State
from evengrid_grid.totals import TimeStep, Totals

PARTS = 10
"""A part ends early once it fills one in this many of the bytes allowed, so that it can be deleted alone."""
QUIET_FRAME_S = 10.0
NOTABLE_LOADING = 0.02
NOTABLE_PU = 0.005
"""A state that differs from the last frame by this or by `NOTABLE_LOADING` is recorded at once."""
LONGEST_SILENCE_S = 60.0
"""After a longer time without a state, a new part begins. So nothing is made up for the time between."""
RETRY_S = 60.0
MOST_WAITING = 1000
"""The most events that wait for the next frame. Beyond that, the oldest are dropped."""


class Observation(NamedTuple):
    """The site at one instant."""

    moment: datetime
    """The wall clock's time, with its offset from UTC."""
    state: State
    estimates: Sequence[float | None]
    asleep: Set[str]
    messages: int = 0
    """The messages between neighbours since the last observation."""


class _Part:
    """An unbroken stretch of one day, which is a recorded run of its own."""

    def __init__(self, network: Network, folder: Path, start: datetime) -> None:
        self.start = self.latest = start
        self.size_bytes = 0
        facts = RunFacts(mode="live", controller=network.control.law, play_scenario=False)
        facts.started = start.isoformat(timespec="seconds")
        self.run = Run(network.grid, facts)
        self._network = network
        self._totals = Totals(network)
        self._profile = DayProfile(network, day_folder(folder, start))
        self._files = [folder / name for name in PART_FILES]
        self._earlier_profile_bytes = size_of(self._profile.path)
        self._saved: Assessment | None = None
        self._unsaved: Frame | None = None
        self._stack = ExitStack()
        self._save = self._stack.enter_context(writing(self.run, folder, forget=True))

    def continues_at(self, moment: datetime) -> bool:
        is_same_day = (moment.date(), moment.utcoffset()) == (self.start.date(), self.start.utcoffset())
        return is_same_day and 0 <= (moment - self.latest).total_seconds() <= LONGEST_SILENCE_S

    def add(self, seen: Observation, entries: list[Notice | Command]) -> None:
        """`entries` have happened since the last observation, and get the time of this one."""
        self.latest = seen.moment
        t_s = round((seen.moment - self.start).total_seconds(), 3)
        found = assess(self._network, replace(seen.state, t_s=t_s))
        self._count(found, seen.messages)
        self._profile.add(seen.moment, seen.state, seen.asleep)
        self.run.notices += [replace(each, t_s=t_s) for each in entries if isinstance(each, Notice)]
        self.run.commands += [replace(each, t_s=t_s) for each in entries if isinstance(each, Command)]
        before = self._unsaved
        self._unsaved = Frame(plant=found.state, estimates=list(seen.estimates))
        is_changed = not self._saved or _differs_notably(found, self._saved)
        if before and is_changed:  # else a step would be drawn as a slope from the last quiet frame
            self._write(before)
        if is_changed or entries or t_s >= self.run.end_s + QUIET_FRAME_S:
            self._write(self._unsaved)
            self._unsaved = None
            self._saved = found

    def _count(self, found: Assessment, messages: int) -> None:
        """Every state counts in the totals, also one that is too like the last to become a frame."""
        totals = self._totals
        totals.add(TimeStep.of(found), found.state.t_s - totals.t_s)
        facts = self.run.facts
        facts.messages += messages
        facts.peak = totals.peak
        facts.peak_loading = totals.peak_loading
        facts.overloaded_s = round(totals.overloaded_s, 3)
        facts.peak_uncontrollable_loading = totals.peak_uncontrollable_loading
        facts.uncontrollable_overloaded_s = round(totals.uncontrollable_overloaded_s, 3)
        facts.ac = totals.ac_totals()

    def _write(self, frame: Frame) -> None:
        self.run.frames.append(frame)
        self._save(self.run)
        self.size_bytes = size_of(*self._files, self._profile.path) - self._earlier_profile_bytes

    def close(self) -> None:
        with self._stack:
            if self._unsaved:
                self._write(self._unsaved)
            self._profile.flush()
            self.run.facts.duration_s = self.run.end_s or None
            self.run.facts.complete = True


def _differs_notably(new: Assessment, old: Assessment) -> bool:
    loadings = zip(new.loadings, old.loadings, strict=True)
    voltages_pu = zip(new.state.voltages_pu, old.state.voltages_pu, strict=True)
    return (
        (new.verdicts, new.state.gaps) != (old.verdicts, old.state.gaps)
        or any(abs(a - b) > NOTABLE_LOADING for a, b in loadings)
        or any(abs(a - b) > NOTABLE_PU for a, b in voltages_pu)
    )


class LastingRecording:
    """Takes observations and events. A disk that fails is reported through `warn`, and tried again."""

    def __init__(self, grid: AnyGrid, folder: Path, *, keep_mb: float, warn: Callable[[str], None]) -> None:
        # The file's scenario is not played on real devices, and may be a year of profiles.
        self.network = Network(grid.model_copy(update={"scenario": Scenario()}))
        day_bytes = 24 * 60 * (25 + 9 * len(headings_of(self.network))) + len(grid_yaml(self.network.grid))
        if keep_mb < (least_mb := math.ceil(PARTS * day_bytes / 1e6)):
            raise EvengridError(f"a recording of this site needs --keep-mb {least_mb} or more")
        self._folder = folder
        self._part_bytes = int(keep_mb * 1e6 / PARTS)
        self._warn = warn
        self._part: _Part | None = None
        self._entries: list[Notice | Command] = []
        self._failed_at: datetime | None = None

    @contextmanager
    def opened(self) -> Iterator["LastingRecording"]:
        with held(self._folder):
            try:
                yield self
            finally:
                self._end_part()

    def note(self, entry: Notice | Command) -> None:
        self._entries = [*self._entries[1 - MOST_WAITING :], entry]

    def add(self, seen: Observation) -> None:
        if self._failed_at and abs((seen.moment - self._failed_at).total_seconds()) < RETRY_S:
            return
        try:
            part = self._part
            if not (part and part.continues_at(seen.moment) and part.size_bytes < self._part_bytes):
                part = self._begin_part(seen.moment)
            part.add(seen, self._entries)
        except (OSError, GridError) as error:  # a full disk must not stop the control
            if not self._failed_at:
                self._warn(f"NOT RECORDING, and trying again every minute: {error}")
            self._failed_at = seen.moment
            with suppress(OSError, GridError):
                self._end_part()
        else:
            if self._failed_at:
                self._warn("recording again")
            self._failed_at = None
            self._entries = []

    def _begin_part(self, moment: datetime) -> _Part:
        self._end_part()
        archive_part(self._folder)
        # Room is left for the new part, and for the frames by which it passes its size.
        prune(self._folder, (PARTS - 2) * self._part_bytes)
        self._part = _Part(self.network, self._folder, moment.replace(microsecond=0))
        return self._part

    def _end_part(self) -> None:
        part = self._part
        self._part = None
        if part:
            part.close()
