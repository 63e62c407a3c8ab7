"""Any law's steady states, found by simulating its agents and their messages until the devices rest."""

import math
from collections.abc import Mapping

import numpy as np

from evengrid.configuring.settings import with_settings
from evengrid.simulation.world import World
from evengrid.studying.plant_steps import impose_step, read_step
from evengrid.studying.time_steps import StepResults, TimeSteps
from evengrid_agents.laws.law import Law
from evengrid_grid.arrays import Vector
from evengrid_grid.controllers import DEFAULT_CONTROLLER
from evengrid_grid.schema.site import Site
from evengrid_grid.sessions import SessionProgress
from evengrid_plant.devices.charger import SimulatedCharger

LOOK_EVERY_S = 0.5
QUIET_S = 3.0
AT_REST = 1e-3
"""The devices are at rest once none has moved by this share of its size for `QUIET_S`."""
LONGEST_S = 300.0
"""A step whose devices still move after this time has no steady state."""


class SimulatedAgents:
    """The agents keep their state from one step to the next, so the steps must come in order."""

    def __init__(self, site: Site, law: str | type[Law]) -> None:
        """A user's own law gets the consensus law's timing and gains, as it does in `simulate`."""
        name = law if isinstance(law, str) else DEFAULT_CONTROLLER
        site = with_settings(site, law=law) if isinstance(law, str) else site
        # The study moves the taps itself, and no relay trips in it.
        lines = tuple(
            line.model_copy(update={"tap_changer": line.tap_changer.model_copy(update={"delay_s": math.inf})})
            if line.tap_changer
            else line
            for line in site.lines
        )
        control = site.control.model_copy(update={"law": name})
        site = site.model_copy(update={"lines": lines, "control": control, "relay": None})
        self._world = World(site, law=None if isinstance(law, str) else law, play=False)

    def take_sessions(self, sessions: Mapping[int, SessionProgress]) -> None:
        """Show the agents the cars of the next step, by the index of their charger."""
        for i, device in enumerate(self._world.plant.equipment.by_id.values()):
            if isinstance(device, SimulatedCharger):
                device.session = sessions.get(i)

    def at_rest(self, steps: TimeSteps) -> StepResults:
        world = self._world
        plant = world.plant
        results = StepResults.blank(plant.network, len(steps))
        sizes_kw = np.maximum(np.abs(steps.min_kw), np.abs(steps.max_kw))
        sizes_kva = np.maximum(sizes_kw, [part.size_kva for part in plant.network.devices])
        for row in range(len(steps)):
            impose_step(world.disturbed().equipment, steps, row)
            is_settled = self._run_to_rest(AT_REST * sizes_kva[row])
            read_step(plant.physics, results, row, is_settled=is_settled)
        return results

    def _run_to_rest(self, tolerances_kva: Vector) -> bool:
        world = self._world
        devices = world.plant.equipment.by_id.values()
        end_s = world.now_s + LONGEST_S
        quiet_since_s = world.now_s
        held_kva = np.zeros(len(devices), dtype=complex)
        while world.now_s < min(quiet_since_s + QUIET_S, end_s):
            world.run_until(world.now_s + LOOK_EVERY_S)
            powers_kva = np.array([complex(each.delivered.p_kw, each.delivered.q_kvar) for each in devices])
            if (np.abs(powers_kva - held_kva) > tolerances_kva).any():
                held_kva = powers_kva
                quiet_since_s = world.now_s
        return world.now_s < end_s
