"""A run's frames in time: which of them are settled, and how long something lasted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

from evengrid.runs.stretches import Stretch
from evengrid_grid.state import State

SPIKE_S = 0.5
"""Whatever passes sooner is a spike."""


@dataclass(frozen=True, kw_only=True)
class Spell:
    """Frames in a row in which something held."""

    frames: range
    lasted_s: float
    is_spike: bool


@dataclass(frozen=True, kw_only=True)
class Timeline:
    plants: Sequence[State]
    stretches: Sequence[Stretch]
    pace: float
    """The seconds of the scenario's clock in one of the run."""

    @cached_property
    def is_settled(self) -> list[bool]:
        """By frame: the last before a change or the end, or within a ramp. The others may be transients."""
        settled = [True] * len(self.plants)
        for stretch in self.stretches:
            for frame in range(stretch.frames.start, stretch.last_frame):
                settled[frame] = False
        return settled

    @cached_property
    def steps_s(self) -> list[float]:
        """By frame: the time until the next."""
        plants = self.plants
        return [later.t_s - each.t_s for each, later in zip(plants, [*plants[1:], plants[-1]], strict=True)]

    def spells(self, holds: Sequence[bool], *, longest_s: float = float("inf")) -> list[Spell]:
        """`holds` is by frame. No spell is known to be longer than `longest_s`, however coarse the frames."""
        spells = []
        for held, group in groupby(range(len(holds)), key=holds.__getitem__):
            if held:
                members = list(group)
                frames = range(members[0], members[-1] + 1)
                lasted_s = min(round(sum([self.steps_s[each] for each in frames]), 6), longest_s)
                spells.append(
                    Spell(frames=frames, lasted_s=lasted_s, is_spike=self.is_spike(frames, lasted_s))
                )
        return spells

    def is_spike(self, frames: range, lasted_s: float) -> bool:
        """A profile's row is sped up, and stands for a longer time. A controller's reaction is not."""
        if len(self.plants) - 1 in frames:  # nobody saw it end
            return False
        is_of_the_profile = any(self.is_settled[each] for each in frames)
        return lasted_s * (self.pace if is_of_the_profile else 1.0) < SPIKE_S
