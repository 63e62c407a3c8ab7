"""A request to stop is never lost, whatever else happens in the same turn of the event loop."""

import asyncio
import logging

from benchmarks.brokers import open_mosquitto
from evengrid.live.operator import Operator
from evengrid_broker.health import HealthFile
from evengrid_plant.shell import PlantShell
from tests.harness import example, needs_mosquitto


@needs_mosquitto
async def test_the_plant_stops_just_as_a_command_wakes_it(caplog):
    grid = example("stall", law="none")
    caplog.set_level(logging.INFO, "evengrid.plant")
    with open_mosquitto() as endpoint:
        shell = PlantShell(grid, endpoint, play=False, wait_s=0, health=HealthFile(None))
        plant = asyncio.create_task(shell.run())

        def stop_at_the_command(record):
            if getattr(record, "event", None) == "command":
                plant.get_loop().call_soon(plant.cancel)
            return True

        caplog.handler.addFilter(stop_at_the_command)
        try:
            async with Operator(endpoint, grid.name).running() as operator:
                # By then it is at rest, and sleeps until its next report.
                await operator.until(lambda: operator.state and operator.state.t_s > 0.2, 30)
                assert (await operator.command(["load", "E"], {"load_kw": 40})).accepted
            await asyncio.wait([plant], timeout=10)
            assert plant.cancelled()
        finally:
            caplog.handler.removeFilter(stop_at_the_command)
            plant.cancel()
            await asyncio.wait([plant])
