"""What a reader of the paper finds in the agents' logs and statuses."""

import json
import re
import subprocess

import pytest
import yaml
from pytest import approx

from evengrid.cli.main import main
from evengrid.simulation.world import World
from evengrid_agents.journal import Journal, VerboseJournal
from tests.harness import EVENGRID, change, example
from tests.manual import ROOT

VERBOSE_EVENTS = {"beta_heard", "phi_heard", "phi"}


def logs_of(world, until_s):
    """Each agent's entries, gathered as in the shell: the terms often, and a status ten times a second."""
    journals = {bus: Journal(agent.config) for bus, agent in world.agents.items()}
    logs = {bus: [] for bus in journals}
    for count in range(round(world.now_s * 200) + 1, round(until_s * 200) + 1):
        world.run_until(count / 200)
        for bus, agent in world.agents.items():
            journals[bus].note_terms(agent.consensus)
            if count % 20 == 0:
                logs[bus] += journals[bus].entries(world.now_s, agent.status(world.now_s))
    return logs


def waiting_links(world):
    return [
        (sender, receiver)
        for receiver, agent in world.agents.items()
        for sender, link in agent.heard.items()
        if link.waiting
    ]


@pytest.mark.parametrize("law", ["consensus", "secondary", "exact", "central", "none"])
def test_every_agent_logs_beta_once_and_no_link_waits_at_rest(law):
    world = World(example(law=law))
    logs = logs_of(world, 2)
    betas = {bus: [each.text for each in log if each.event == "beta"] for bus, log in logs.items()}
    assert {len(texts) for texts in betas.values()} == {1}
    assert betas["R2"] == ["beta settled: 1 (a supplier on that side) from R3; 0 (no supplier) from R1"]
    assert waiting_links(world) == []


def test_no_link_waits_when_one_supplier_is_left_and_the_law_resumes_with_a_second():
    world = World(example("stall"))
    world.run_until(1)
    for bus in "BD":
        change(world, bus=bus, online=False)
    world.run_until(2)
    assert waiting_links(world) == []
    change(world, bus="D", online=True)
    world.run_until(3)
    assert waiting_links(world) == []
    assert world.agents["A"].status(3).consensus


@pytest.mark.slow
def test_each_logged_move_follows_from_the_logged_values_by_law_6_5():
    world = World(example())
    config = world.agents["R15"].config
    moves = [each for log in logs_of(world, 9).values() for each in log if each.event == "setpoint"]
    assert {each.terms.case for each in moves} == {"6.5a", "6.5b"}
    for move in moves:
        head, _, inputs = move.text.partition(": ")
        from_kw, to_kw, rate = map(float, re.findall(r"[-+]?[\d.]+(?= kW| ->)", head))
        phi, mean, *saturated = map(float, re.findall(r"\d\.\d+", inputs))
        assert bool(saturated) == ("law 6.5b" in head)
        by_the_law = -config.k_p * (phi - mean) - sum(config.k_p_gamma * (mean - each) for each in saturated)
        assert rate == approx(by_the_law, abs=0.15), move.text
        assert rate * (to_kw - from_kw) > 0, move.text


def test_the_status_shows_agreement_where_the_plain_average_does_not():
    world = World(example())
    world.run_until(5.9)
    free = world.agents["R15"].status(5.9)
    terms = free.consensus
    assert (free.average, free.estimate_via) == (approx(0.364, abs=1e-3), "R14")
    assert (terms.case, terms.rate_kw_per_s) == ("6.5b", 0)
    assert [terms.estimate, terms.mean, terms.saturated_max] == approx([0.658] * 3, abs=1e-3)
    assert world.agents["R17"].status(5.9).consensus.case == "6.5c"
    assert not world.agents["R14"].status(5.9).consensus


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "ending"),
    [("secondary", r" kW by secondary control; law 6\.5. moves the droop: .*"), ("central", " kW")],
)
def test_no_move_is_put_down_to_a_rate_that_did_not_drive_it(law, ending):
    moves = [each.text for each in logs_of(World(example(law=law)), 9)["R15"] if each.event == "setpoint"]
    assert re.search(f"{ending}$", moves[-1])


def test_a_move_that_a_new_limit_forces_quotes_no_earlier_rate():
    world = World(example(), play=False)
    journal = Journal(world.agents["R16"].config)
    logged = []
    for tenth in range(1, 42):
        if tenth == 40:
            change(world, bus="R16", max_kw=17)
        world.run_until(tenth / 10)
        logged += journal.entries(world.now_s, world.agents["R16"].status(world.now_s))
    assert any("law 6.5b at up to -" in each.text for each in logged)
    assert logged[-1].text == "set-point moved 18.00 -> 17.00 kW"


def test_the_verbose_log_follows_beta_and_phi_from_bus_to_bus_and_then_rests():
    world = World(example(law="none"))
    journals = {bus: VerboseJournal() for bus in world.agents}
    logged = []
    for count in range(1, 1000):
        world.run_until(count / 1000)
        for bus, agent in world.agents.items():
            entries = journals[bus].entries(agent.heard, agent.estimator)
            logged += [(world.now_s, f"{bus} {each.text}") for each in entries]
    lines = [line for _, line in logged]
    way = [("R3", "R4"), ("R2", "R3"), ("R1", "R2")]
    places = [
        lines.index(f"{bus} beta 1 from {source}: a supplier is known on that side") for bus, source in way
    ]
    assert places == sorted(places)
    assert "R14 own phi 0.0000 -> 0.7000: the loading of the line to R13" in lines
    assert [line for line in lines if line.startswith("R15 phi")][-1].endswith("-> 0.7000 from R14")
    assert logged[-1][0] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "variable", "is_verbose"), [([], "0", False), (["--verbose"], "", True), ([], "1", True)]
)
def test_up_is_verbose_only_on_request(monkeypatch, flags, variable, is_verbose):
    monkeypatch.setenv("EVENGRID_VERBOSE", variable)
    command = [*EVENGRID, "up", "--port", "0", "--no-dashboard", "--duration", "1", "--log-json"]
    done = subprocess.run([*command, "--agents-per-process", "19", *flags], capture_output=True, check=True)
    lines = [json.loads(row) for row in done.stdout.splitlines()]
    assert {line["event"] for line in lines} & VERBOSE_EVENTS == (VERBOSE_EVENTS if is_verbose else set())
    assert all(line["consensus"]["case"] in line["text"] for line in lines if line["event"] == "setpoint")


def test_compose_passes_the_variable_to_every_agent(tmp_path):
    assert main(["deploy", "farm", "-o", str(tmp_path)]) == 0
    for folder in (tmp_path, ROOT):
        services = yaml.safe_load((folder / "docker-compose.yml").read_text())["services"].values()
        passed = {
            each["environment"]["EVENGRID_VERBOSE"] for each in services if each["command"][0] == "agent"
        }
        assert passed == {"${EVENGRID_VERBOSE:-}"}
