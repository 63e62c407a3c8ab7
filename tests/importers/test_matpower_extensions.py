"""Cases that are edited after their matrices, extended by named tables, or saved as MAT-files."""

import re
import struct
import subprocess
import sys
import zlib

import numpy as np
import pandapower as pp
import pytest
from pandapower.converter.matpower import to_mpc
from pytest import approx
from scipy.io import savemat

from evengrid_importers.matpower import mat_file
from evengrid_importers.matpower.matlab import case_fields
from tests.importers.support import (
    add_trafo,
    devices_of,
    loads_kw,
    low_voltage_bus,
    noted,
    read,
    refusal,
    saved,
    solved,
)

UNRATED = """function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [
  1 3 0    0 0 0 1 1 0 0.4 1 1.1 0.9;
  2 1 0.08 0 0 0 1 1 0 0.4 1 1.1 0.9;
  3 1 0.04 0 0 0 1 1 0 0.4 1 1.1 0.9;
];
mpc.gen = [1 0 0 1 -1 1 1 1 1 0];
mpc.branch = [
  1 2 0.001 0.001 0 0 0 0 0 0 1 -360 360;
  2 3 0.001 0.001 0 0 0 0 0 0 1 -360 360;
];
"""
RATED = UNRATED + "mpc.branch(:, 6) = 0.1;\n"
MESHED = RATED + "mpc.branch(end + 1, :) = [1 3 0.001 0.001 0 0.1 0 0 0 0 1 -360 360];\n"
MODELS = pytest.mark.parametrize("model", [[], ["--ac"]], ids=["lossless", "ac"])


def table(name, columns, rows):
    return f"%column_names% {columns}\nmpc.{name} = {rows};\n"


@MODELS
@pytest.mark.parametrize(
    ("text", "loading"),
    [
        (UNRATED + "mpc.branch(:, 6) = 0.2 * ones(size(mpc.branch, 1), 1);", 0.6),
        (UNRATED + table("branch_extensions", "c_rating_a", "[\n0.1;\n0.1;\n]"), 1.2),
        (UNRATED + table("branch_more", "name rate_a", "{\n'main, 5%' 0.1;\n'spur' 0.02\n}"), 2.0),
        (RATED + table("branch_currents", "c_rating_a", "[0.5; 0.025]"), 1.6),
        (
            RATED + "%column_names% c_rating_a\n%mpc.branch_currents = [\n%];\nmpc.branch_x = [0.01; 0.01];",
            1.2,
        ),
        (MESHED + table("branch_extensions", "is_switch status", "[0 0; 1 0; 1 1]"), 0.8),
        (MESHED + table("branch_switches", "normally_open", "[0; 0; 1]"), 1.2),
        (MESHED + table("branch_switches", "state", "{'open'; 'closed'; 'closed'}"), 1.2),
        (MESHED + table("switch", "f_bus t_bus breaker closed", "[3 2 1 0]"), 0.8),
        (RATED + "mpc.branch(2, 11) = 0;\nmpc.switch = [1 3 0 0 1 0.016 1; 2 3 0 0 0 1 1];", 2.5),
    ],
    ids=range(10),
)
def test_edits_ratings_and_switch_states_count(tmp_path, capsys, text, loading, model):
    result = solved(capsys, saved(tmp_path, "case.m", text), *model)
    assert result["max_loading"] == approx(loading, abs=2e-3 if model else 1e-9)


@MODELS
def test_an_appended_generator_relieves_the_line(tmp_path, capsys, model):
    path = saved(tmp_path, "case.m", RATED + "mpc.gen(2, :) = [3 0 0 0 0 1 1 1 0.1 -0.1];")
    assert solved(capsys, path, "--limit", 0.9, *model)["max_loading"] == approx(0.9, abs=1e-3)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            table("branch_x", "c_rating_a", "[0.1]"),
            r"case.m:15: mpc.branch_x has 1 row, and mpc.branch has 2",
        ),
        (table("branch_x", "rate_a state", "[0.1; 0.1]"), r"has 1 column, and %column_names% names 2"),
        (table("branch_x", "rate_a", "[0.1; -1]"), r"rate_a in row 2 of mpc.branch_x must not be negative"),
        (table("branch_x", "f_bus t_bus rate_a", "[2 3 1; 1 2 1]"), r"not that of the same row"),
        (
            table("branch_x", "imax", "[90; 90]"),
            r"no branch has a rating, and imax in mpc.branch_x .*--rating",
        ),
        ("mpc.line_limits = [0.1 0.1];", r"no branch has a rating, and mpc.line_limits"),
        ("mpc.branch(:, 7) = 0.1;", r"no branch has a rating, and RATE_B"),
        ("mpc.bus(:, 3) = 0; mpc.loads = [2 0.1];", r"no bus has any load, and mpc.loads"),
    ],
    ids=range(8),
)
def test_a_table_that_does_not_fit_or_is_not_understood_is_refused(tmp_path, more, message):
    assert re.search(message, refusal(saved(tmp_path, "case.m", UNRATED + more)))


def test_a_rating_by_option_settles_an_unused_column(tmp_path):
    path = saved(tmp_path, "case.m", UNRATED + table("branch_x", "imax", "[90; 90]"))
    assert noted(read(path, rating_kw=50), "not used: imax in mpc.branch_x")


@pytest.mark.slow
def test_non_dispatchable_generators_and_storage_are_read(tmp_path, capsys):
    text = RATED + table("ndgen", "gen_bus pref qmax qmin gen_status", "[3 0.01 0 0 1; 2 0.5 0 0 0]")
    text += "mpc.storage = [2 0.005 0 0.02 0.08 0.03 0.02 0.9 0.9 0.04 0 0 0 0 0 0 1];"
    path = saved(tmp_path, "case.m", text)
    limits_kw = {
        bus: (each.min_kw, each.p_kw, each.max_kw) for bus, each in read(path).grid.suppliers.items()
    }
    assert limits_kw == {"1": (0, 115, 1000), "2": (-30, -5, 20), "3": (0, 10, 10)}
    devices = devices_of(read(path, ac=True).grid)
    assert (devices["ndgen 1"].kind, devices["ndgen 1"].available_kw) == ("pv", 10)
    battery = devices["storage 1"]
    assert (battery.capacity_kwh, battery.soc, battery.efficiency) == approx((80, 0.25, 0.9))
    result = solved(capsys, path, "--check-ac")
    assert (result["max_loading"], result["ac"]["worst_loading"]) == approx((0.9, 0.9), abs=1e-3)


def matrices():
    return {name: np.array(each.rows) for name, each in case_fields(RATED).items() if name != "version"}


@pytest.mark.slow
@pytest.mark.parametrize("ac", [False, True])
@pytest.mark.parametrize("layout", ["mpc", "results", "version 1"])
def test_a_mat_file_gives_the_grid_of_its_script(tmp_path, layout, ac):
    # MATLAB stores whole numbers in the smallest type that holds them.
    fields = matrices() | {
        "baseMVA": np.uint8(1),
        "version": "2",
        "bus_name": np.array(["a", "b"], dtype=object),
    }
    savemat(tmp_path / "case.mat", fields if layout == "version 1" else {layout: fields}, do_compression=True)
    reading = read(tmp_path / "case.mat", ac=ac)
    script = read(saved(tmp_path, "case.m", RATED), ac=ac)
    assert (reading.grid, reading.notes) == (script.grid, script.notes)


@pytest.mark.slow
def test_pandapowers_export_has_its_power_flow_and_no_made_up_rating(net, tmp_path, capsys):
    add_trafo(net, 30, low_voltage_bus(net), tap_pos=2, shift_degree=150)
    pp.runpp(net, numba=False)
    path = tmp_path / "net.mat"
    to_mpc(net, str(path))
    reading = read(path)
    assert sum(loads_kw(reading.grid).values()) == approx(1300)
    assert noted(reading, "RATE_A of 3 branches is pandapower's placeholder")
    assert noted(reading, "no rating for 3 lines")

    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    to_mpc(net, str(path))
    site = solved(capsys, path, "--ac")
    checked = solved(capsys, path, "--check-ac")["ac"]
    for voltages_pu in (site["voltages_pu"], checked["voltages_pu"]):
        assert [voltages_pu[bus] for bus in "1234"] == approx(list(net.res_bus.vm_pu), abs=1e-7)
    assert site["max_loading"] == approx(net.res_trafo.loading_percent[0] / 100, abs=1e-6)


@pytest.mark.slow
def test_what_is_no_case_is_refused_with_its_cause(tmp_path):
    path = tmp_path / "case.mat"

    def cause(raw):
        path.write_bytes(raw)
        return refusal(path)

    savemat(path, {"mpc": matrices()}, do_compression=True)
    whole = path.read_bytes()
    assert re.search(r"version 7.3.*'-v7'", cause(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"))
    assert "Octave" in cause(b"# Created by Octave 9\n")
    for raw in (b"", b"mpc.bus = [];", whole[:-40]):
        assert "not a MAT-file, or a damaged one" in cause(raw)
    savemat(path, {"voltages": np.ones(3)})
    sound = path.read_bytes()
    assert "case.mat: not a MAT-file, or a damaged one: it is cut short" in cause(sound[:-8])
    assert "a damaged one" in cause(sound[:-32] + b"\x08" + sound[-31:])  # scipy crashes on this type code
    path.write_bytes(sound)
    assert "it holds voltages" in refusal(path)
    savemat(path, {"before": matrices(), "after": matrices()})
    assert "several cases (before, after)" in refusal(path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the memory limit")
def test_a_decompression_bomb_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "case.mat"
    savemat(path, {"mpc": matrices()}, do_compression=True)
    whole = path.read_bytes()
    savemat(path, {"padding": np.zeros(2**20)}, do_compression=True)
    monkeypatch.setattr(mat_file, "MEMORY_LIMIT_MIB", 256)
    padding = path.read_bytes()[128:]
    path.write_bytes(whole + padding)
    assert len(read(path).grid.buses) == 3
    variable = zlib.decompress(padding[8:])
    packed = (zlib.compress(variable.replace(b"padding", b"pad%04d" % i), 1) for i in range(40))
    path.write_bytes(whole + b"".join(struct.pack("<II", 15, len(each)) + each for each in packed))
    assert "case.mat: unpacked, it is larger than the memory limit of 256 MiB" in refusal(path)


def test_a_slow_mat_file_is_refused_and_its_process_ended(tmp_path, monkeypatch):
    savemat(tmp_path / "case.mat", {"mpc": matrices()})
    children = []

    class Recorded(subprocess.Popen):
        def __init__(self, *args, **keys):
            super().__init__(*args, **keys)
            children.append(self)

    monkeypatch.setattr(subprocess, "Popen", Recorded)
    monkeypatch.setattr(mat_file, "TIME_LIMIT_S", 0.01)
    assert "case.mat: reading it took longer than the limit of 0.01 s" in refusal(tmp_path / "case.mat")
    assert [child.returncode is not None for child in children] == [True]


@pytest.mark.slow
@pytest.mark.parametrize(
    "resource",
    [
        "raise ImportError",
        "RLIMIT_CORE = 4\ndef setrlimit(*limits): raise ValueError('not allowed')",
    ],
    ids=["missing as on Windows", "refused as on macOS"],
)
def test_a_script_without_a_main_guard_reads_a_mat_file_without_resource_limits(tmp_path, resource):
    savemat(tmp_path / "case.mat", {"mpc": matrices()})
    stand_in = "import sys, types\nmodule = sys.modules['resource'] = types.ModuleType('resource')\n"
    stand_in += f"try: exec({resource!r}, vars(module))\nexcept ImportError: sys.modules['resource'] = None\n"
    saved(tmp_path, "sitecustomize.py", stand_in + "open('starts', 'a').write('.')\n")
    script = saved(
        tmp_path, "script.py", "import evengrid\nprint(len(evengrid.read_grid('case.mat').buses))\n"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.stdout == "3\n", done.stderr
    assert (tmp_path / "starts").read_text() == "."  # the child, which inherits the script's sys.path
