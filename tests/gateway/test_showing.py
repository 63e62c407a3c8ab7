"""What has no reading never looks healthy, or like 0, in the terminal, the dashboard or the metrics."""

from prometheus_client import CollectorRegistry

from evengrid.dashboard.live import LiveGrid
from evengrid.dashboard.metrics import GridMetrics
from evengrid.live.view import summary_text
from evengrid_agents.journal import Journal
from evengrid_broker.client.endpoint import Endpoint
from evengrid_broker.protocol.wire import Incoming, encode
from tests.gateway.rig import Rig, wired

WITH_FREQUENCY = [*(line.name for line in wired().lines), "barn-roof", "shed-roof", "battery"]


def partly_unplugged():
    """Returns a farm with two meters and the battery unplugged, whose other readings are within limits."""
    rig = Rig(wired(**{"barn-roof": {"available_kw": 20}, "shed-roof": {"available_kw": 10}}), writes=False)
    rig.run(1)
    assert "highest loading" in summary_text(rig.summary)
    assert "; within limits; " in summary_text(rig.summary)
    for name in ("street-board", "board-house", "battery"):
        rig.type(f"unplug {name}")
    rig.run(4)
    return rig


def test_the_summary_names_what_has_no_reading():
    rig = partly_unplugged()
    summary = summary_text(rig.summary)
    assert summary.startswith("NO READING of the meter of street-board, ")
    assert "READ-ONLY" in summary
    assert "highest loading" not in summary
    assert rig.summary.max_loading is None
    assert rig.agents["barn"].status(rig.now_s).ac.gateway.unread_devices == ("battery",)
    rig.gateways = []
    rig.run(3)
    assert summary_text(rig.summary).startswith("NO READING of bus street, ")


def test_an_agent_takes_no_missing_reading_for_a_healthy_line_or_a_stopped_device():
    rig = Rig(wired(**{"barn-shed": {"max_a": 30}}), writes=False)
    journal = Journal(rig.agents["barn"].config)

    def logged(span_s):
        rig.run(span_s)
        return [each.text for each in journal.ac_entries(rig.now_s, rig.agents["barn"].status(rig.now_s).ac)]

    assert logged(1)[0].startswith("the line to shed is OVERLOADED")
    for name in ("barn-shed", "shed-roof", "battery"):
        rig.type(f"unplug {name}")
    assert logged(5) == ["battery is without a reading"]


def test_the_frequency_is_known_wherever_it_is_read_and_else_is_not_taken_for_nominal():
    rig = Rig(wired(), writes=False)
    for name in ("street-board", "barn-roof", "shed-roof", "battery", "chargers", "board-house"):
        rig.type(f"unplug {name}")
    rig.run(4)
    assert not any(rig.state.supplying)
    assert rig.summary.frequency_hz == 50
    rig = Rig(wired(**{name: {"sunspec": None} for name in WITH_FREQUENCY}), writes=False)
    rig.run(4)
    assert any(rig.state.supplying)  # the chargers, whose registers have no frequency
    assert rig.summary.frequency_hz is None


def test_a_junction_shows_no_load_from_its_meters_rounding():
    rig = Rig(wired(), writes=False)
    rig.run(1)
    assert rig.state.gaps.loads == []
    loads_kw = {bus.id: load_kw for bus, load_kw in zip(rig.site.buses, rig.state.loads_kw, strict=True)}
    assert (loads_kw["barn"], loads_kw["shed"], round(loads_kw["house"], 1)) == (0, 0, 4)


def test_the_dashboard_and_the_metrics_leave_it_out():
    rig = partly_unplugged()
    live = LiveGrid(rig.site, Endpoint())
    live.operator.link.connected.set()
    topics = live.operator.topics
    batch = [(topics.snapshot, rig.state), (topics.state, rig.summary)]
    live.operator._on_messages([Incoming(topic, encode(message), False) for topic, message in batch])
    news = live.news(0, 0, 0, None)
    assert (news["trouble"], news["why"], news["moment"].worst) == (None, None, None)
    (sample,) = news["samples"]
    assert (sample.voltages_pu[0], sample.outputs_kw[3], sample.socs) == (None, None, [None])
    registry = CollectorRegistry()
    registry.register(GridMetrics(live))

    def value(name, **labels):
        return registry.get_sample_value(f"evengrid_{name}", {"grid": "farm", **labels})

    assert value("violations", kind="unread") == 7
    assert value("voltage_pu", bus="barn") > 1
    assert value("voltage_pu", bus="house") is None
    assert value("line_loading", **{"from": "board", "to": "house"}) is None
    assert value("device_p_kw", device="battery", bus="barn", kind="battery") is None
