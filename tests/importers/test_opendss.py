"""OpenDSS scripts. The referee is OpenDSS's own power flow on the script as it stands."""

import os
from pathlib import Path

import pytest

from benchmarks.agreement import uncontrolled
from benchmarks.feeders import at_step, opendss_circuit, opendss_gaps
from evengrid import solve
from evengrid_grid.errors import GridError
from evengrid_grid.notes import Caveat
from evengrid_importers.opendss import reader
from evengrid_importers.opendss.child import network_of
from evengrid_importers.options import ImportOptions
from evengrid_importers.sources import assemble
from tests.importers.support import command, devices_of, noted, read, refusal, saved

STREET = """Clear
Set DefaultBaseFrequency=50
New Circuit.street basekv=20 pu=1.02 MVAsc3=60 MVAsc1=40
New Transformer.t buses=[sourcebus station] conns=[delta wye] kvs=[20 0.42] kvas=[250 250] xhl=4
~ %loadloss=1.3 taps=[1.025 1]
New LineCode.main nphases=3 r1=0.32 x1=0.08 r0=1.2 x0=0.3 c1=0 c0=0 units=km normamps=200
New Line.a station joint linecode=main length=80 units=m
New Line.b joint corner linecode=main length=120 units=m normamps=150
New Line.stub joint spare linecode=main length=30 units=m
New Line.c corner house r1=0.05 x1=0.005 r0=0.2 x0=0.02 c1=0 c0=0
New Load.bakery bus1=corner kv=0.4 kw=20 pf=0.9
New Load.house bus1=house.2 phases=1 kv=0.23 kw=9 pf=0.95
Set VoltageBases=[20 0.4]
CalcV
Solve
"""
SHAPES = """New LoadShape.day npts=4 interval=6 mult=(0.2 1 0.6 0.4) qmult=(1 0.5 0.3 0.1)
New LoadShape.kw npts=8 interval=3 mult=(1 2 3 4 5 6 7 8) useactual=yes
New LoadShape.sun npts=4 interval=0 hour=(3 9 12 24) mult=(0 0.7 1 0.05)
New TShape.warm npts=4 interval=6 temp=(10 60 40 20)
New XYCurve.heat npts=2 xarray=(25 75) yarray=(1 0.8)
New XYCurve.losses npts=3 xarray=(0.1 0.5 1) yarray=(0.85 0.95 0.97)
Load.bakery.daily=day
Load.house.daily=kw
New Load.pump bus1=house.3 phases=1 kv=0.23 kw=2 kvar=1 daily=day status=fixed
New Generator.mill bus1=corner.1 phases=1 kv=0.23 kw=4 pf=0.9 daily=day
New PVSystem.roof bus1=house.1 phases=1 kv=0.23 pmpp=8 kva=9 pf=-0.95 daily=sun tdaily=warm
~ p-tcurve=heat effcurve=losses
"""


def imported(folder, text, **options):
    """Without the child process, which takes longer to start than all of this."""
    chosen = ImportOptions(**{"ac": True} | options)
    return assemble(network_of(saved(folder, "master.dss", text), chosen), chosen)


def warned(result, *words):
    return any(isinstance(note, Caveat) and all(word in note for word in words) for note in result.notes)


@pytest.mark.parametrize(
    "more",
    [
        "",
        "Set LoadMult=1.5",
        "New RegControl.r transformer=t winding=2 vreg=115 ptratio=2\nSolve\nSet ControlMode=off",
        "New Line.tie station house linecode=main length=0.3\nNew Recloser.r Line.tie 1 state=open",
        "Transformer.t.conns=[wye wye]",
        "Edit Transformer.t leadlag=lead taps=[1 1.05]",
        "Edit Transformer.t buses=[station sourcebus] conns=[wye delta] kvs=[0.42 20]",
        "New Capacitor.k bus1=corner kvar=10 kv=0.4",
        "New PVSystem.roof bus1=house.1 phases=1 kv=0.23 pmpp=8 kva=9 pf=0.95",
        "New Generator.g bus1=house.1.3 phases=2 kv=0.4 kw=6 kvar=1",
        "New Storage.s bus1=house.3 phases=1 kv=0.23 kwrated=4 kva=5 %stored=60 state=discharging",
        "New Line.d house.3 shed.3 phases=1 rmatrix=[0.2] xmatrix=[0.02]\n"
        "New Load.s bus1=shed.3 ph=1 kv=.23 kw=4",
        "New Line.tie station house linecode=main length=0.3\nOpen Line.tie 2",
        "New Reactor.r bus1=house bus2=end r=0.01 x=0.05\nNew Load.e bus1=end.1 phases=1 kv=0.23 kw=3",
        "New Transformer.u buses=[corner up] kvs=[0.4 0.4] kvas=[99 99] xhl=2 taps=[1 1.04]\n"
        "New Load.u bus1=up.1 phases=1 kv=0.23 kw=8",
    ],
)
def test_every_phase_is_opendss(tmp_path, more):
    result = imported(tmp_path, STREET + more)
    gaps = opendss_gaps(opendss_circuit(tmp_path / "master.dss"), result)
    assert gaps.voltage_pu < 2e-5
    assert gaps.current_share < 2e-3


def test_a_neutral_of_its_own(tmp_path):
    script = STREET.split("New LineCode")[0].replace("station]", "station.1.2.3.4]") + (
        "New Reactor.earth bus1=station.4 bus2=station.0 phases=1 r=5 x=0\n"
        "New Line.a station.1.2.3.4 house.1.2.3.4 phases=4 cmatrix=[0|0 0|0 0 0|0 0 0 0]\n"
        "~ rmatrix=[.1|.01 .1|.01 .01 .1|.01 .01 .01 .2] xmatrix=[.1|.08 .1|.08 .08 .1|.08 .08 .08 .1]\n"
        "New Load.house bus1=house.2.4 phases=1 kv=0.23 kw=9 pf=0.95\n"
    )
    result = imported(tmp_path, script)
    assert opendss_gaps(opendss_circuit(tmp_path / "master.dss"), result).voltage_pu < 2e-5
    assert noted(result, "earthing", "reactor earth")


def test_shapes_are_played_as_opendss_plays_them(tmp_path):
    result = imported(tmp_path, STREET + SHAPES + "Set LoadMult=1.2")
    assert result.grid.scenario.duration_s * result.grid.scenario.speed_up == 24 * 3600
    engine = opendss_circuit(tmp_path / "master.dss")
    for step in (1, 2, 3, 4, 7):
        assert opendss_gaps(engine, result, step=step, mode="daily").voltage_pu < 2e-5, step
    at_noon = solve(result.grid, at="12:00").uncontrolled
    assert at_noon.voltages_pu == pytest.approx(uncontrolled(at_step(result.grid, 4)).voltages_pu)


def test_ratings_that_opendss_only_assumes_are_unknown(tmp_path):
    lines = {line.name: line for line in imported(tmp_path, STREET).grid.lines}
    assert (lines["station-corner"].max_a, lines["station-corner"].unrated) == (150, False)
    assert lines["corner-house"].unrated
    assert not any(line.unrated for line in imported(tmp_path, STREET + "Line.c.normamps=400").grid.lines)


def test_a_fuse_does_not_cut_off_what_is_overloaded(tmp_path):
    result = imported(tmp_path, STREET + "New Fuse.f Line.c 1 ratedcurrent=2\nSolve")
    assert result.grid.buses[-2].load_l2_kw == 9
    assert warned(result, "protection", "fuse f")


def test_summed_phases_are_warned_of(tmp_path):
    balanced = imported(tmp_path, STREET + SHAPES, balanced=True)
    assert not balanced.grid.is_unbalanced
    lossless = imported(tmp_path, STREET + SHAPES, ac=False)
    for result in (balanced, lossless):
        assert warned(result, "phases are summed", "load house")
        assert sum(bus.load_kw for bus in result.grid.buses) == pytest.approx(20 + 8 + 2)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("New Isource.i bus1=house amps=5", "isource i"),
        ("New InvControl.v mode=voltvar\n~ vvc_curve1=none", "invcontrol v"),
        ("Load.house.model=2", "load house"),
        ("New Load.d bus1=house.1.2 phases=1 conn=delta kv=0.4 kw=3", "load d"),
        ("AllocateLoads", "allocateloads"),
        ("Set Year=5", "year=5"),
        ("New RegControl.r transformer=t winding=2 vreg=120 ptratio=2", "regcontrol r"),
        ("Edit Line.c rmatrix=[.1|.02 .2|.02 .02 .1]", "line c"),
        ("New Line.d house.3 s.3 phases=1\nNew Load.s bus1=s.1 phases=1 kv=.23 kw=4", "load s"),
    ],
)
def test_what_is_not_carried_over_is_named(tmp_path, more, words):
    assert warned(imported(tmp_path, STREET + more), words)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (
            "New Transformer.reg phases=1 buses=[house.1 x.1] kvs=[.23 .23]\n"
            "New RegControl.r transformer=reg",
            "single-phase regulators: transformer reg",
        ),
        ("New Transformer.w windings=3 buses=[house x y]", "more than two windings: transformer w"),
        ("New Line.x house.1 x.2 phases=1", "change phase between their ends: line x"),
        ("Open Line.c 1 2", "open on some phases only: line c"),
        ("New Line.x house.1 x.1 phases=1\nNew Line.y house.2 x.2 phases=1", "different phases: line y"),
        ("New AutoTrans.x", "master.dss:16: a site has nothing like autotrans x"),
        ("New Load.x bus1=house kww=3", "master.dss:16: unknown property of load 'kww'; did you mean 'kw'"),
        ("Load.house.kw=lots", "master.dss:16: OpenDSS:"),
        ("Line.c.linecode=none-such", "master.dss:16: OpenDSS:"),
        ("Load.house.kw=@size", "master.dss:16: the variable @size has no value"),
        ("Redirect more.dss", "master.dss:16: there is no file"),
        ("Redirect master.dss", "master.dss redirects to itself"),
        ("Load.house.pf=0", "Load.house: its kvar is no finite number"),
        ("Transformer.t.kvas=[0 0]", "transformer t: winding 1 needs"),
        ("New LoadShape.s npts=2 interval=0 mult=(1 2)\nLoad.house.daily=s", "loadshape s: needs"),
        ("Transformer.t.conns=[delta delta]", "none on its low side; --balanced sums the phases"),
        ("Clear", "makes no circuit"),
    ],
)
def test_refusals(tmp_path, more, words):
    with pytest.raises(GridError) as caught:
        imported(tmp_path, STREET + more)
    assert words in str(caught.value)


def test_a_script_from_windows(tmp_path):
    folder = tmp_path / "Größe (1)" / "Parts"
    folder.mkdir(parents=True)
    saved(folder, "Shape 1.CSV", "1,0.5\r\n2,2\r\n")
    loads = 'var @kw=(2 3 *)\r\nNew LoadShape.s npts=2 mult=(file="shape 1.csv", col=2)\r\n'
    saved(
        folder, "LOADS.dss", loads + "/* old\r\nnonsense\r\n*/\r\nE Load.house kw=@kw dai=s ! für", "cp1252"
    )
    site = imported(folder.parent, "\ufeff" + STREET + "Redirect .\\parts\\loads").grid
    assert site.scenario.profiles[-2].quantity == "load_l2_kw"
    assert site.scenario.profiles[-2].values_kw == (12, 3)


def test_a_file_of_values(tmp_path):
    script = STREET + "New LoadShape.s npts=9 mult=(file=s.csv header=yes)\nLoad.house.daily=s"
    saved(tmp_path, "s.csv", "factor\r0.5\r2", "utf-16")
    assert imported(tmp_path, script).grid.scenario.profiles[-2].values_kw == (18, 4.5)
    saved(tmp_path, "s.csv", "factor\n0.5\n\n2\n")
    with pytest.raises(GridError, match=r"s\.csv:3: column 1 must be a number"):
        imported(tmp_path, script)


WRITING = [
    "Export Voltages {out}/a.csv",
    "exp volt {out}/a.csv",
    '"export" voltages {out}/a.csv',
    "var @do=export\n@do voltages {out}/a.csv",
    "Save Circuit dir={out}/saved",
    "Show Voltages",
    "sh v",
    "Dump",
    "Set Editor={out}/editor\nShow Voltages\nFileEdit {out}/editor",
    "DOScmd {out}/editor",
    "New EnergyMeter.m Line.a\nSet Demand=true DIVerbose=true\nSolve mode=daily number=2\nCloseDI",
    "New EnergyMeter.m Line.a\nSolve mode=daily number=2 demand=yes overloadreport=yes",
    "New EnergyMeter.m Line.a 1 zonedump\n~ action=save",
    "Set Recorder=yes Log=yes TraceControl=yes QueryLog=yes\n? Line.a.length\nSolve",
    "Set NodeWidth=1 yes yes\nSolve",
    "Solve mode=harmonics",
    "New LoadShape.s npts=1 mult=(1) action=dblsave",
    "New LoadShape.s npts=1 mult=(1)\n~ ac=s",
    "New LoadShape.s npts=1 mult=(1)\nBatchEdit LoadShape..* act=d",
    "New TShape.s npts=1 temp=(1)\nTShape.s.minterval=1 dblsave",
    "New Generator.g bus1=house kv=0.4 kw=1 debugtrace=yes\nSolve",
    "New Generator.g bus1=house kv=0.4 kw=1 dutystart=0 yes\nSolve",
    "New Generator.g bus1=house kv=0.4 kw=1 usermodel={out}/editor",
    "Distribute kw=10 file={out}/a.dss",
]


@pytest.mark.parametrize("lines", WRITING)
def test_nothing_is_written_or_started(tmp_path, monkeypatch, lines):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, "editor", f"#!/bin/sh\ntouch {tmp_path}/started\n").chmod(0o755)
    saved(tmp_path, "more.dss", lines.format(out=tmp_path))
    site = imported(tmp_path, f"{STREET}Set DataPath={tmp_path}\nCompile more.dss").grid
    assert site.is_unbalanced
    assert sorted(path.name for path in tmp_path.iterdir()) == ["editor", "master.dss", "more.dss"]
    assert Path.cwd() == tmp_path


@pytest.mark.slow
def test_the_command_takes_a_folder_and_locates_a_fault(tmp_path, capsys):
    saved(tmp_path, "Master.DSS", STREET + "Redirect shapes.dss")
    saved(tmp_path, "shapes.dss", SHAPES)
    assert command(capsys, "import", tmp_path, "--ac", "--speed-up", 60, "-o", tmp_path / "site.yaml")[0] == 0
    site = read(tmp_path / "site.yaml").grid
    assert devices_of(site)["roof"].phases == ("L1",)
    assert site.scenario.duration_s == 24 * 60
    saved(tmp_path, "shapes.dss", "\nNwe Load.x")
    assert "shapes.dss:2: unknown command 'Nwe'" in refusal(tmp_path / "Master.DSS", ac=True)


def test_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "find_spec", lambda _: None)
    assert "evengrid[opendss]" in refusal(saved(tmp_path, "master.dss", STREET))


@pytest.mark.slow
def test_the_ieee_feeders():
    folder = Path(__file__).parents[3] / "shared" / "grids" / "opendss"
    if not (folder.exists() or os.environ.get("CI")):
        pytest.skip("needs the IEEE feeders")
    assert "regulators: transformer reg1, transformer reg2, transformer reg3" in refusal(folder / "ieee13")
    master = folder / "european-lv" / "Master.dss"
    result = read(master, ac=True).imported
    assert len(result.grid.buses) == 112
    gaps = opendss_gaps(opendss_circuit(master), result, step=566, mode="yearly")
    assert gaps.voltage_pu < 1e-6
    assert gaps.current_share < 1e-3
