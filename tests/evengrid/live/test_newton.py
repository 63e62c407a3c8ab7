"""The farm under the newton law, with real processes that are killed and frozen."""

import os
import signal

import pytest
from pytest import approx

import evengrid
from evengrid.views.text.live import faults_of
from tests.harness import eventually, live_grid, needs_mosquitto
from tests.sites import farm as farm_at_noon

pytestmark = needs_mosquitto


def farm():
    """At noon, on a clock at which the agents forget in two seconds, with a battery that does not fill."""
    return farm_at_noon(
        battery={"capacity_kwh": 1e5},
        control={"limit": 1.0, "fallback_after_s": 4.0},
        scenario={"speed_up": 20},
    )


async def roofs_reach(live, *, barn_kw, shed_kw):
    """With every line and voltage within its limits."""

    def is_there():
        state = live.operator.state
        if not state or state.max_loading > 1 + 1e-6 or state.ac.out_of_band:
            return False
        roofs_kw = [state.ac.devices[name].p_kw for name in ("barn-roof", "shed-roof")]
        return roofs_kw == approx([barn_kw, shed_kw], abs=0.05)

    await live.operator.until(is_there, 90)


async def logged(live, text, since):
    await eventually(lambda: any(text in line["text"] for line in live.lines[since:]), 60)


@pytest.mark.slow
async def test_the_farm_stays_safe_and_returns_to_its_optimum():
    limits_kw = evengrid.fallback(farm()).limits_kw
    optimum = {"barn_kw": 70, "shed_kw": 31.39}
    async with live_grid(farm(), play_scenario=True) as live:
        await roofs_reach(live, **optimum)
        await logged(live, "shed-roof curtails 4.61 kW and absorbs 17.00 kvar for the voltage at shed", 0)

        shed = live.children["agent shed"].pid
        os.kill(shed, signal.SIGSTOP)
        await roofs_reach(live, barn_kw=70, shed_kw=limits_kw["shed-roof"])
        os.kill(shed, signal.SIGCONT)
        await roofs_reach(live, **optimum)

        board = live.children["agent board"].pid
        os.kill(board, signal.SIGSTOP)
        await roofs_reach(live, barn_kw=limits_kw["barn-roof"], shed_kw=limits_kw["shed-roof"])
        await live.operator.until(
            lambda: "agents CUT OFF: barn, " in "".join(faults_of(live.operator.state)), 30
        )
        os.kill(board, signal.SIGKILL)
        await roofs_reach(live, **optimum)

        for child, sign in {"agent barn": "the agent of barn is back", "broker": "connected to"}.items():
            since = len(live.lines)
            os.kill(live.children[child].pid, signal.SIGKILL)
            await logged(live, sign, since)
            live.operator.state = None
            await live.operator.until(lambda: live.operator.state, 30)
            assert (await live.operator.command(["load", "dairy"], {"load_kw": 35}, 20)).accepted
            await live.operator.until(lambda: live.operator.state.ac.devices["shed-roof"].p_kw == 36, 60)
            assert (await live.operator.command(["load", "dairy"], {"load_kw": 9}, 20)).accepted
            await roofs_reach(live, **optimum)
