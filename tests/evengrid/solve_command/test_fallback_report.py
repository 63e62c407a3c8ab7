"""What solve --fallback and evengrid.fallback give."""

import json
import re

import pytest
from pytest import approx

import evengrid
from tests.sites import BATTERY, CHARGER, LINE, MAINS, PV, two_buses

THIN = LINE | {"max_a": 30}


def sunny(**pv):
    return two_buses(MAINS, PV | pv, BATTERY, line=THIN, control={"limit": 1})


def test_each_limit_stands_beside_the_size_and_the_stated_one(command):
    limit_kw = evengrid.fallback(sunny()).limits_kw["pv"]
    done = command("solve", sunny(fallback_kw=5), "--fallback")
    assert limit_kw == approx(3**0.5 * 0.4 * 30, rel=0.02)
    assert done.status == 0
    assert re.search(rf"pv +pv +40 +{limit_kw} +5\b", done.out)
    assert re.search(r"battery +battery +12 +0 +-", done.out)
    assert re.search(r"most supply.*\n  highest loading 0\.99\d+ on A-B; voltages 1\.0000 pu at A", done.out)
    assert "states now hold" in done.out
    assert "NOT" not in done.out


def test_unsafe_stated_limits_are_called_so(command):
    out = command("solve", sunny(fallback_kw=-35), "--fallback").out
    assert "STATES NOW ARE NOT SAFE: with the most supply, overloaded: A-B" in out
    assert "NO FIXED LIMIT" not in out
    assert "states now hold" not in out


def test_what_no_limit_prevents_is_loud_also_when_writing(command):
    done = command("solve", two_buses(MAINS, CHARGER, load_kw=90), "--fallback", "--write")
    assert done.out.splitlines()[1].startswith("NOT SAFE, AND NO FIXED LIMIT CAN PREVENT IT")
    assert "keep every line" not in done.out
    assert "NOT ENOUGH" in done.err


def test_an_unrated_line_is_not_called_safe(command):
    out = command("solve", two_buses(MAINS, PV, line=LINE | {"unrated": True}), "--fallback").out
    assert "NOT KNOWN: lines without a rating" in out
    assert "every line" not in out


def test_json_adds_to_the_usual_keys(command):
    site = sunny(fallback_kw=35)
    usual = json.loads(command("solve", site, "--json").out)
    done = command("solve", site, "--json", "--fallback", "--write")
    data = json.loads(done.out)
    found = data.pop("fallback")
    assert data == usual
    assert found["limits_kw"] == evengrid.fallback(site).limits_kw
    assert (found["violations"], found["stated_kw"]) == ([], {"pv": 35})
    assert "overloaded" in found["stated_violations"][0]
    assert found["cases"]["supply"]["max_loading"] == approx(1, abs=0.01)
    assert "NOT SAFE" in done.err


def test_the_function_can_judge_the_stated_limits():
    site = sunny(fallback_kw=35)
    kept = evengrid.fallback(site, keep_stated=True)
    assert isinstance(kept, evengrid.Fallback)
    assert kept.limits_kw["pv"] == 35
    assert kept.violations
    assert not evengrid.fallback(site).violations
    with pytest.raises(evengrid.EvengridError, match="format 1"):
        evengrid.fallback("stall")
