"""OCPP chargers in virtual time. The tests play the agent, and the emulator's currents are the referee."""

import itertools
import json

import pytest
from pytest import approx

from evengrid.configuring.gateway_configs import for_devices
from evengrid_broker.protocol.messages import SetPoint
from evengrid_grid.errors import EvengridError, GridError
from evengrid_grid.state import DeviceSetPoint
from tests.gateway.rig import Rig, wired
from tests.sites import LINE, MAINS, two_buses

KW_PER_A = 0.4 / 3**0.5
BAY = {"bus": "B", "kind": "charger", "max_a": 16, "response_s": 0.5, "phases": ["L2", "L3", "L1"]}
SHORT_LEASE = {"lease_s": 12, "writes_per_day": 100_000}


def yard(*fallbacks_a, entry=SHORT_LEASE, **changes):
    bays = [
        BAY | {"id": f"bay-{n}", "fallback_kw": 3 * KW_PER_A * each}
        for n, each in enumerate(fallbacks_a or [8], start=1)
    ]
    site = wired(two_buses(MAINS, *bays, line=LINE | {"max_a": 63}), **changes)
    entries = [each.model_copy(update={"ocpp": {"id": each.id} | entry}) for each in site.devices[1:]]
    return site.model_copy(update={"devices": (site.devices[0], *entries)})


class Yard(Rig):
    """Its chargers get `limits_a` at every poll, in place of an agent's set-points."""

    def __init__(self, site=None, quirks=None, *, car="kwh=50", **options):
        self.limits_a = {}
        self._stamps = itertools.count(1)
        super().__init__(site or yard(), quirks, **options)
        self.silenced = {"B"}
        self.emulator.plant.tick_s = 0.5
        for part in self.site.devices[1:] if car else ():
            self.type(f"set {part.id} plugged=true {car}")

    def _tick(self, gateway):
        super()._tick(gateway)
        devices = {name: DeviceSetPoint(current_a=each) for name, each in self.limits_a.items()}
        if devices:
            gateway.buses["B"].take_setpoint(
                self.now_s, SetPoint(v=1, run=1, seq=next(self._stamps), devices=devices)
            )

    def limit(self, *limits_a, span_s=5):
        self.limits_a = {f"bay-{n}": each for n, each in enumerate(limits_a, start=1)}
        return self.drawn_after(span_s)

    def drawn_after(self, span_s):
        self.run_until(self.now_s + span_s)
        self.emulator.advance(self.now_s)
        bays = [self.emulator.plant.equipment.by_id[each.id] for each in self.site.devices[1:]]
        return [round(-each.delivered.p_kw / len(each.phases) / KW_PER_A) for each in bays]

    def calls(self, action=None):
        sent = [json.loads(text) for _, sender, text in self.frames if sender == "gateway"]
        return [each[3] if action else each[2] for each in sent if each[0] == 2 and action in (None, each[2])]

    @property
    def session(self):
        return self.state.devices[1].charging.session

    @property
    def cautions(self):
        return " ".join(self.summary.ac.gateways.cautions)


FORMS = [
    "",
    "no-tx-profile",
    "level-0",
    "no-tx-profile level-0",
    "relative-only",
    "watts-only",
    "station-only",
]


@pytest.mark.parametrize(
    "quirks", [*FORMS, "ignores-tx-profile", "leftover energy-only", "kilo-units no-trigger"]
)
def test_each_kind_of_charger_follows_its_limit_and_outlives_the_gateway_at_its_fallback(quirks):
    rig = Yard(quirks=quirks)
    assert rig.limit(12.7, span_s=20 if "no-trigger" in quirks or "ignores" in quirks else 8) == [12]
    assert (rig.limit(5.9), rig.limit(14)) == ([0], [14])
    assert rig.troubles == []
    rig.kill_gateways()
    assert rig.drawn_after(15) == [8]
    rig.type("set bay-1 plugged=true kwh=50")
    assert rig.drawn_after(3) == [8]


def test_a_paused_car_wakes_only_after_the_others_have_dropped():
    rig = Yard(yard(8, 8))
    assert rig.limit(16, 0, span_s=11) == [16, 0]
    rig.kill_gateways()
    drawn = [rig.drawn_after(1) for _ in range(28)]
    assert (max(map(sum, drawn)), drawn[-1]) == (16, [8, 8])


def test_without_write_nothing_is_changed():
    rig = Yard(writes=False)
    assert rig.limit(6, span_s=6) == [16]
    assert set(rig.calls()) == {"GetConfiguration", "TriggerMessage"}
    assert rig.state.devices[1].p_kw == approx(-48 * KW_PER_A, rel=1e-3)
    assert rig.logged_with("would set bay-1 to at most 6 A")


def test_a_charger_that_cannot_fall_back_is_named():
    rig = Yard(quirks="tx-profile-only")
    assert rig.limit(12, span_s=8) == [12]
    assert "takes no base profile" in rig.cautions
    assert "KEEPS ITS LAST SETTING" in rig.cautions
    assert "does NOT STAY as it is left (at most 8 A): each new session" in " ".join(rig.stop_gateways())
    assert rig.drawn_after(60) == [8]


def test_a_limit_is_judged_by_the_current_of_a_car_on_one_phase():
    rig = Yard(car="kwh=50 car_phases=1")
    assert rig.limit(10, span_s=8) == [10]
    reading = rig.state.devices[1]
    assert (reading.phases, reading.setpoint_kw) == (("L2",), approx(-10 * KW_PER_A))
    assert rig.state.phases.currents_a[0] == approx((0, 10, 0), abs=0.2)
    rig.type("quirk bay-1 no-effect")
    rig.run(20)
    assert "bay-1: the limit that was written has no effect" in rig.troubles


@pytest.mark.parametrize("quirks", ["", "drops-offline"])
def test_a_session_goes_on_through_a_redial_and_a_new_gateway(quirks):
    rig = Yard(yard(8, 8), quirks)
    rig.limit(14, 0, span_s=10)
    leaves_s = rig.now_s + rig.session.leaves_in_s
    rig.type("redial bay-1")
    assert rig.drawn_after(6) == [14, 0]
    rig.start_gateways()
    rig.limits_a = {}
    drawn = [rig.drawn_after(1) for _ in range(6)]
    assert quirks or drawn == [[14, 0]] * 6
    assert rig.limit(10, 6) == [10, 6]
    assert rig.now_s + rig.session.leaves_in_s == approx(leaves_s, abs=2)
    assert rig.troubles == rig.summary.ac.gateways.missing == []


def test_writes_are_bounded_and_a_charger_that_has_spent_them_is_at_its_fallback():
    rig = Yard(yard(entry={"lease_s": 0, "writes_per_day": 120}))
    for n in range(40):
        rig.limit(10 + n % 2 * 4, span_s=1.5)
    assert rig.emulator.writes <= 20
    assert rig.drawn_after(2) == [8]
    assert rig.troubles == ["bay-1: its 120 writes a day are spent, so it stays at its fallback for now"]
    assert f"the chargers got {rig.emulator.writes} writes" in " ".join(rig.stop_gateways())


def test_a_restless_limit_is_lowered_at_once_but_raised_less_often_as_the_writes_run_low():
    rig = Yard(yard(entry={"lease_s": 120}))
    rig.limit(14)
    rig.gateways[0].devices[1].writer.adapter._budget._owed = 300
    before = rig.emulator.writes
    drawn = [rig.limit(each, span_s=2.5)[0] for each in (10, 14, 12, 9, 14)]
    assert (drawn, rig.emulator.writes - before) == ([10, 10, 10, 9, 9], 2)
    assert (rig.drawn_after(65), rig.troubles) == ([14], [])


def test_an_idle_charger_or_one_at_its_fallback_gets_no_writes():
    rig = Yard(yard(8, 8), car=None)
    rig.type("set bay-2 plugged=true kwh=50")
    rig.limit(0, 8, span_s=8)
    before = rig.emulator.writes
    assert (rig.drawn_after(15), rig.emulator.writes) == ([0, 8], before)
    rig.type("set bay-1 plugged=true kwh=50")
    assert rig.drawn_after(4) == [0, 8]


def test_a_release_clears_the_profiles_and_autostart_needs_no_card():
    rig = Yard(yard(entry=SHORT_LEASE | {"autostart": True}), "needs-start")
    assert rig.limit(10, span_s=10) == [10]
    assert "bay-1 is released: no limit" in rig.stop_gateways(releases=True)
    assert rig.emulator.charge_points["bay-1"].connectors[1].stack.profiles == []


@pytest.mark.parametrize(
    ("quirk", "caution"),
    [
        ("wrong-clock", "clock that is over a minute off"),
        ("make:Easee", "25 writes a day"),
        ("totals-only", "no current for each phase"),
    ],
)
def test_what_an_installer_must_know_is_said(quirk, caution):
    rig = Yard(yard(entry={}), {"bay-1": {quirk}})
    rig.limit(10, span_s=8)
    assert caution in rig.cautions


def test_a_session_comes_from_a_command_the_file_or_the_defaults():
    nightly = {"charger": "bay-1", "arrival": "19:00+00:00", "departure": "06:00+00:00", "kwh": 44}
    rig = Yard(yard(8, 8, scenario={"sessions": [nightly]}))
    rig.limit(10, 10, span_s=8)
    first, second = (each.charging.session for each in rig.state.devices[1:])
    assert (first.wanted_kwh, first.departure, first.is_assumed) == (44, "06:00", False)
    assert (second.wanted_kwh, second.leaves_in_s, second.is_assumed) == (30, approx(8 * 3600, abs=25), True)
    rig._monitor.command(rig.now_s, "device", ["bay-1"], {"kwh": 9, "stay_h": 2, "ramp_s": 0})
    for each in rig._monitor.overrides.in_force(rig.now_s):
        rig.gateways[0].overrides.take(rig.now_s, each)
    rig.limit(0, 10)
    assert (rig.session.wanted_kwh, rig.session.leaves_in_s, rig.session.pauses) == (
        9,
        approx(7195, abs=1),
        1,
    )
    rig.type("set bay-1 plugged=false")
    rig.run(2)
    assert rig.gateways[0].overrides.in_force(rig.now_s) == rig._monitor.overrides.in_force(rig.now_s) == []
    with pytest.raises(EvengridError, match="no car is at bay-1"):
        rig._monitor.command(rig.now_s, "device", ["bay-1"], {"kwh": 9})


def test_a_car_that_leaves_without_its_stated_energy_is_counted():
    nightly = {"charger": "bay-1", "arrival": "19:00+00:00", "departure": "06:00+00:00", "kwh": 44}
    rig = Yard(yard(8, 8, scenario={"sessions": [nightly]}))
    rig.limit(10, 10, span_s=8)
    for bay in ("bay-1", "bay-2"):
        rig.type(f"set {bay} plugged=false")
    rig.run(2)
    assert [each.missed_kwh or 0 for each in rig.state.devices[1:]] == approx([44, 0], abs=0.1)
    assert rig.summary.measures["missed_kwh"] == approx(44, abs=0.1)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"id": "a/b"}, "must be up to 48 letters"),
        ({"password": "hunter2hunter2"}, "put the password in SITE-ocpp.yaml"),
        ({"lease_s": 20}, "give lease_s: 108 or 0"),
        ({"invert": True}, "unknown key 'invert'"),
        ({"id": "one"}, "OCPP id one is already bay-1"),
    ],
)
def test_a_bad_entry_is_refused(entry, message):
    with pytest.raises(GridError, match=message) as caught:
        for_devices(yard(8, 8, entry=entry))
    assert "hunter2" not in str(caught.value)
