"""Sites run live, and shown in the terminal."""

import asyncio
import json
import re
import shlex

import pytest
from msgspec.structs import replace
from pytest import approx
from rich.console import Console

from benchmarks.brokers import free_port
from evengrid.cli.main import main
from evengrid.live.view import summary_text
from evengrid.runs.recording import read_run
from evengrid.views.text.live import dispatch_table, faults_of
from evengrid_grid.schema.scenario import Event
from evengrid_plant.core import Plant
from tests.evengrid.dashboard.sites import calm_farm, town
from tests.harness import background, evengrid, eventually, example, finished, live_grid


async def inject(port, *words):
    return await asyncio.to_thread(evengrid, "inject", *words, "--port", port)


@pytest.mark.slow
async def test_volt_var_brings_the_farm_s_voltage_into_its_band():
    async with live_grid(example("farm", law="volt-var"), agents_per_process=7) as live:
        operator = live.operator
        await operator.until(lambda: operator.state.ac.voltages_pu["shed"] < 1.09, 60)
        state = operator.state
    assert state.ac.totals.furthest_out.voltage_pu > 1.11
    assert state.ac.out_of_band == []
    assert state.ac.devices["shed-roof"].q_kvar < -5
    # The law knows nothing of lines, and the summary must not hide that.
    assert re.fullmatch(r"OVERLOAD 1\.1\d+ on street-board; .* kW curtailed, 7/7 agents", summary_text(state))


@pytest.mark.slow
async def test_a_live_site_takes_commands_and_its_recording_reads_back(tmp_path):
    port = free_port()
    flags = ["--controller", "none", "--no-scenario", "--no-dashboard", "--agents-per-process", 7]
    async with background("up", "farm", *flags, "--port", port, "--out", tmp_path) as up:
        await eventually(lambda: "band: shed at 1.118 pu" in up.output and "Set the sun" in up.output)
        async with background(*shlex.split(re.search(r"Set the sun: evengrid (.*)", up.output)[1])) as pasted:
            assert await finished(pasted) == 0
        await eventually(lambda: "within limits" in up.output)

        done, load, refused, bare = await asyncio.gather(
            inject(port, "battery", "schedule_kw=-5", "soc=0.8"),
            inject(port, "dairy", "12", "load_kvar=2"),
            inject(port, "barn-roof", "demand_kw=3"),
            inject(port, "barn-roof", "20"),
        )
        assert (done.returncode, load.returncode, refused.returncode) == (0, 0, 2)
        assert "it has available_kw" in refused.stderr
        assert "barn-roof is a device" in bare.stderr
        assert (await inject(port, "mains", "online=false")).stdout == "mains: switched off\n"
        async with background("watch", "--port", port, "--log-json") as watch:
            await eventually(lambda: "DARK: every bus (neither the mains" in watch.output)
        assert json.loads(watch.output.splitlines()[-1])["state"]["ac"]["devices"]["mains"]["online"] is False
    assert up.returncode == 0

    run = read_run(tmp_path)
    last_lit = next(frame.plant for frame in reversed(run.frames) if all(frame.plant.energised))
    assert run.frames[0].plant.ac.voltages_pu[5] == approx(1.118, abs=0.001)
    assert [each.p_kw for each in last_lit.ac.devices[1:4]] == approx([19, 36, -5])
    assert (last_lit.loads_kw[3], last_lit.ac.loads_kvar[3]) == (12, 2)
    assert run.final.devices["battery"].soc == approx(0.8, abs=0.01)
    assert len(run.final.dark) == 7
    assert min(run.facts.ac.dark_s, run.facts.ac.overloaded_s, run.facts.ac.voltage_violated_s) > 0
    assert run.commands[-1].topic == "device/mains"


@pytest.mark.slow
async def test_a_setting_reaches_a_supplier_of_the_paper_s_model():
    async with live_grid(example("stall"), agents_per_process=9, embedded=True) as live:
        bus = next(iter(live.grid.suppliers))
        result = await inject(live.endpoint.port, bus, "online=false")
    assert result.stdout == f"{bus}: supplier off\n"


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (["sunny"], "must be a finite number or a setting"),
        (["available_kw=nan"], "must be a finite number or a setting"),
        (["online=true", "online=false"], "online is given twice"),
        (["5", "online=false"], "a load and online need an inject each"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_is_sent(settings, complaint, capsys):
    try:
        status = main(["inject", "barn-roof", *settings, "--port", str(free_port())])
    except SystemExit as stop:
        status = stop.code
    assert status == 2
    assert complaint in capsys.readouterr().err


@pytest.mark.parametrize(
    ("event", "changes", "fault"),
    [
        ({"bus": "house", "load_kw": 40}, {}, r"OVERLOAD 1\.\d+ on board-house"),
        ({"device": "mains", "voltage_pu": 0.88}, {}, r"VOLTAGE OUTSIDE its band: street at 0\.880 pu.*"),
        ({"device": "mains", "max_export_kw": 5}, {}, r"mains exports [\d.]+ kW, BEYOND its limit of 5"),
        ({"line": ("board", "yard"), "closed": False}, {}, r"DARK: yard \(neither the mains .*\)"),
        (None, {"frequency_hz": 48.9}, r"FREQUENCY 48\.90 Hz"),
        (None, {"devices_stuck": ["shed"]}, "set-points NOT TAKEN at shed"),
        (None, {"agents_offline": ["shed"]}, "agent OFFLINE at shed"),
    ],
)
def test_each_fault_alone_follows_the_highest_loading(event, changes, fault):
    plant = Plant(calm_farm())
    plant.start()
    assert summary_text(plant.summary()).split("; ")[1] == "within limits"
    if event:
        plant.perform(Event(at_s=0, **event))
    state = replace(plant.summary(), **changes)
    [found] = faults_of(state)
    assert re.fullmatch(fault, found)
    lead = "" if "OVERLOAD" in found else f"highest loading {state.max_loading:.3f} on {state.max_line}; "
    assert summary_text(state).startswith(lead + found)


def test_a_site_of_60_hz_is_judged_by_its_own_frequency():
    state = Plant(calm_farm().model_copy(update={"frequency_hz": 60.0})).summary()
    assert faults_of(state) == []
    assert faults_of(replace(state, frequency_hz=50.0)) == ["FREQUENCY 50.00 Hz"]


def test_of_many_devices_the_table_has_the_mains_and_those_held_back():
    state = Plant(town()).summary()
    name = "LV4.101 Anlage pv 95"
    state.ac.devices[name] = replace(state.ac.devices[name], setpoint_kw=4.0, p_kw=5.0)
    console = Console(width=120)
    with console.capture() as printed:
        console.print(dispatch_table(state, {}))
    _heading, mains, held, *others = (row.split() for row in printed.get().splitlines())
    assert mains[:2] == ["mains", "grid"]
    assert held[3:] == ["95", "pv", "13.0", "4.0", "5.0", "0.0", "curtailed"]
    assert others[-1] == ["92", "more"]
