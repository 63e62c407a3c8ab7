import ast
import asyncio
import importlib
import math
import pkgutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from pytest import approx

import evengrid
from evengrid.cli.main import main
from tests.harness import eventually

LAW = """
from evengrid import Decision, Law


class Even(Law):
    def decide(self, view):
        return Decision(rate_kw_per_s=-self.config.k_p * (view.estimate - view.average))
"""
NUMPY_LAW = """
import numpy as np
from evengrid import Decision, Law


class Agreed(Law):
    def decide(self, view):
        notes = {name: {"go": True} for name in view.heard}
        if any(link.notes == {"go": 1} for link in view.heard.values()):
            return Decision(setpoint_kw=np.float64(15 if self.config.bus == "A" else 5), notes=notes)
        return Decision(notes=notes)
"""


def python(*words, **options):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False, **options)


@pytest.fixture
def grid():
    """On its schedule L-B is at 1. The optimum is 20 / (10 + 30)."""
    supplier = evengrid.Supplier(p_kw=10, min_kw=0, max_kw=20, droop_kw_per_hz=20)
    return evengrid.Grid(
        buses=[
            evengrid.Bus(id="A", supplier=supplier),
            evengrid.Bus(id="L", load_kw=20),
            evengrid.Bus(id="B", supplier=supplier),
        ],
        lines=[
            evengrid.Line(from_bus="A", to_bus="L", capacity_kw=30, coupling_kw=500),
            evengrid.Line(from_bus="L", to_bus="B", capacity_kw=10, coupling_kw=500),
        ],
        scenario=evengrid.Scenario(duration_s=3),
    )


@pytest.fixture
def law(tmp_path, monkeypatch):
    (tmp_path / "even_law.py").write_text(LAW)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("even_law").Even
    del sys.modules["even_law"]


def test_a_law_module_loads_nothing_heavy():
    heavy = "{'numpy', 'scipy', 'pydantic', 'matplotlib', 'yaml'}"
    done = python(
        "-c", f"{LAW}\nfrom evengrid import LocalView\nimport sys\nprint({heavy} & set(sys.modules))"
    )
    assert (done.stdout, done.stderr) == ("set()\n", "")


def test_type_checkers_and_the_running_program_see_the_same_names():
    tree = ast.parse(Path(evengrid.__file__).read_text())
    block = next(node for node in tree.body if isinstance(node, ast.If)).body
    declared = {
        each.name: node.module for node in block if isinstance(node, ast.ImportFrom) for each in node.names
    }
    assert sorted(declared) == sorted(evengrid.__all__)
    for name, module in declared.items():
        assert getattr(evengrid, name) is getattr(importlib.import_module(module), name)
    assert set(evengrid.__all__) < set(dir(evengrid))
    assert evengrid.__version__[0].isdigit()
    assert not hasattr(evengrid, "simulat")


def test_no_submodule_can_hide_a_public_name():
    submodules = {each.name for each in pkgutil.iter_modules(evengrid.__path__)}
    assert "simulation" in submodules
    assert not submodules & set(evengrid.__all__)


def test_the_manual_names_everything_that_is_public():
    manual = (Path(__file__).parents[2] / "docs" / "python-api.md").read_text(encoding="utf-8")
    assert [
        name for name in evengrid.__all__ if f"`{name}`" not in manual and f"`{name}(" not in manual
    ] == []


@pytest.mark.parametrize("method", ["exact", "lp"])
def test_solve_takes_a_grid_a_file_or_an_example(grid, tmp_path, method):
    evengrid.write_grid(grid, tmp_path / "grid.json")
    for source in (grid, tmp_path / "grid.json"):
        assert evengrid.solve(source, method=method).setpoints_kw == approx({"A": 15, "B": 5})
    assert evengrid.solve("stall", method=method).worst_loading == approx(0.45)


def test_simulate_records_what_the_command_line_records(grid, tmp_path):
    evengrid.write_grid(grid, tmp_path / "grid.yaml")
    words = ["--controller", "exact", "--loss", "0.2", "--seed", "3", "--out", str(tmp_path / "cli")]
    assert main(["simulate", str(tmp_path / "grid.yaml"), *words]) == 0
    run = evengrid.simulate(evengrid.with_settings(grid, network={"loss": 0.2}), "exact", seed=np.int64(3))
    evengrid.write_run(run, tmp_path / "api")
    for path in (tmp_path / "cli").iterdir():
        assert (tmp_path / "api" / path.name).read_bytes() == path.read_bytes()
    series = evengrid.time_series(run)
    read_back = evengrid.time_series(evengrid.read_run(tmp_path / "api"))
    assert read_back.loadings == approx(series.loadings)
    assert (series.lines, series.suppliers) == (["A-L", "L-B"], ["A", "B"])
    assert series.flows_kw[[0, -1]] == approx(np.array([[10, -10], [15, -5]]), abs=1e-3)


@pytest.mark.slow
async def test_ones_own_law_runs_simulated_and_live_alike(grid, law, tmp_path):
    """Called from a running event loop, as it is in a notebook."""
    simulated = evengrid.simulate(grid, law)
    live = evengrid.run_live(grid, law, port=0)
    assert simulated.final.worst_loading == approx(0.5, rel=1e-3)
    assert live.final.worst_loading == approx(0.5, rel=0.01)
    assert (live.facts.mode, live.facts.controller, live.facts.complete) == ("live", "even_law:Even", True)
    evengrid.write_run(live, tmp_path / "run")
    assert main(["plot", str(tmp_path / "run"), "--format", "svg"]) == 0
    assert "even_law:Even, live" in (tmp_path / "run" / "panels-even_law-Even.svg").read_text(
        encoding="utf-8"
    )


@pytest.mark.slow
def test_a_law_that_returns_numpy_numbers_and_booleans_runs_live(grid, tmp_path, monkeypatch):
    (tmp_path / "numpy_law.py").write_text(NUMPY_LAW)
    monkeypatch.syspath_prepend(tmp_path)
    live = evengrid.run_live(grid, importlib.import_module("numpy_law").Agreed, duration_s=1)
    del sys.modules["numpy_law"]
    assert live.final.setpoints_kw == {"A": 15, "B": 5}


@pytest.mark.slow
def test_a_script_that_starts_a_live_run_on_import_is_stopped_with_advice(tmp_path):
    (tmp_path / "study.py").write_text(f"{LAW}\nimport evengrid\nevengrid.run_live('stall', Even, port=0)\n")
    done = python("-m", "evengrid", "simulate", "--controller", "study:Even", cwd=tmp_path)
    assert done.returncode == 2
    assert '__name__ == "__main__"' in done.stderr


@pytest.mark.slow
async def test_ctrl_c_stops_a_live_run_of_a_law_in_the_script_itself(grid, tmp_path):
    evengrid.write_grid(evengrid.Grid(buses=grid.buses[:1]), tmp_path / "grid.yaml")
    (tmp_path / "study.py").write_text(
        f"""{LAW}
import pathlib, signal, evengrid

class Telling(Even):
    def decide(self, view):
        pathlib.Path(__file__).with_name("deciding").touch()
        return super().decide(view)

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    evengrid.run_live("grid.yaml", Telling, duration_s=200, port=0)
"""
    )
    script = await asyncio.create_subprocess_exec(
        sys.executable, "study.py", cwd=tmp_path, stderr=subprocess.PIPE
    )
    try:
        await eventually((tmp_path / "deciding").exists, timeout_s=60)
        children = psutil.Process(script.pid).children()
    finally:
        script.send_signal(signal.SIGINT)
        _, errors = await script.communicate()
    assert errors.rstrip().endswith(b"KeyboardInterrupt")
    assert len(children) == 3  # the broker, the plant and one agent
    assert not any(child.is_running() for child in children)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evengrid.solve({"buses": []}), "build_grid"),
        (lambda: evengrid.solve("stal"), "did you mean 'stall'"),
        (lambda: evengrid.simulate("stall", "exakt"), "did you mean 'exact'"),
        (lambda: evengrid.simulate("stall", evengrid.Law(None)), "not an instance"),
        (lambda: evengrid.simulate("stall", duration_s=0), "duration_s must be a number above 0"),
        (lambda: evengrid.simulate("stall", duration_s=math.inf), "duration_s"),
        (lambda: evengrid.simulate("stall", sample_s="1"), "sample_s"),
        (lambda: evengrid.simulate("stall", seed=0.5), "seed must be a whole number"),
        (lambda: evengrid.compare("stall", []), "at least one"),
        (
            lambda: evengrid.compare("stall", [type("L", (evengrid.Law,), {}) for _ in "12"]),
            "two different laws",
        ),
        (lambda: evengrid.run_live("stall", port=-1), "port must be"),
        (lambda: evengrid.plot(evengrid.read_grid("stall"), at_s=1), "moment of a run"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(evengrid.EvengridError, match=message):
        call()
