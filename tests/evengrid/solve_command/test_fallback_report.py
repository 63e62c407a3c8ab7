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


def verdict_lines(out):
    """The warnings and assurances, which stand between the title and the first empty line."""
    return out.split("\n\n")[0].splitlines()[1:]


def verdicts_of(fallback):
    return {case: point.assessment.verdicts for case, point in fallback.cases.items()}


def test_each_limit_stands_beside_the_size_and_the_stated_one(command):
    limit_kw = evengrid.fallback(sunny()).limits_kw["pv"]
    done = command("solve", sunny(fallback_kw=5), "--fallback")
    assert limit_kw == approx(3**0.5 * 0.4 * 30, rel=0.02)
    assert done.status == 0
    assert re.search(rf"pv +pv +40 +{limit_kw} +5\b", done.out)
    assert re.search(r"battery +battery +12 +0 +-", done.out)
    assert re.search(r"most supply.*\n  highest loading 0\.99\d+ on A-B; voltages 1\.0000 pu at A", done.out)
    assert verdicts_of(evengrid.fallback(sunny(fallback_kw=5), keep_stated=True)) == {
        "supply": [],
        "demand": [],
    }
    found, stated = verdict_lines(done.out)
    assert found.startswith("The limits below keep every line")
    assert stated.startswith("The limits that the file states now hold")


def test_unsafe_stated_limits_are_called_so(command):
    out = command("solve", sunny(fallback_kw=-35), "--fallback").out
    kept = evengrid.fallback(sunny(fallback_kw=-35), keep_stated=True)
    assert verdicts_of(kept) == {"supply": ["overloaded"], "demand": []}
    stated, found = verdict_lines(out)
    assert "STATES NOW ARE NOT SAFE: with the most supply, overloaded: A-B" in stated
    assert found.startswith("The limits below keep every line")


def test_what_no_limit_prevents_is_loud_also_when_writing(command):
    done = command("solve", two_buses(MAINS, CHARGER, load_kw=90), "--fallback", "--write")
    (only,) = verdict_lines(done.out)
    assert only.startswith("NOT SAFE, AND NO FIXED LIMIT CAN PREVENT IT")
    assert "NOT ENOUGH" in done.err


def test_an_unrated_line_is_not_called_safe(command):
    out = command("solve", two_buses(MAINS, PV, line=LINE | {"unrated": True}), "--fallback").out
    unknown, found = verdict_lines(out)
    assert unknown.startswith("NOT KNOWN: lines without a rating")
    assert found.startswith("The limits below keep every rated line")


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
