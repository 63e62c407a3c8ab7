"""The pauses between attempts, and what is logged of them, in virtual time."""

from types import SimpleNamespace

import pytest

from evengrid_broker.client.reconnect import Backoff, FaultKind, MqttConnectionError
from tests.broker.client.support import kept_log

AWAY = MqttConnectionError(FaultKind.UNREACHABLE, "no answer")
REFUSED = MqttConnectionError(FaultKind.REFUSED, "it refused us")
DROPPED = MqttConnectionError(FaultKind.DROPPED, "it closed the connection", likely_cause="likely this")


def an_hour_of(error, lasted_s=0.0):
    kept = SimpleNamespace(pauses_s=[])
    kept.backoff = backoff = Backoff("URL", kept_log(kept))
    now_s = 0.0
    while now_s < 3600:
        if error is DROPPED:
            backoff.connected()
        kept.pauses_s.append(backoff.failed(now_s, error, lasted_s=lasted_s))
        now_s += lasted_s + kept.pauses_s[-1]
    return kept


@pytest.mark.parametrize(
    ("error", "event", "longest_s"),
    [(AWAY, "broker_lost", 1), (REFUSED, "broker_refused", 5), (DROPPED, "broker_unsteady", 10)],
)
def test_a_lasting_error_slows_the_attempts_and_is_recalled_now_and_then(error, event, longest_s):
    kept = an_hour_of(error)
    late_s = kept.pauses_s[6:]
    assert kept.pauses_s[0] <= 0.05
    assert longest_s / 2 <= min(late_s) < 0.6 * longest_s < 0.9 * longest_s < max(late_s) <= longest_s
    assert kept.events.count(event) == 10
    assert len(kept.events) <= 14
    assert "attempts in" in kept.texts[-1]


def test_a_connection_that_served_a_while_is_not_made_to_wait():
    assert max(an_hour_of(DROPPED, lasted_s=20).pauses_s) <= 0.05


def test_the_drops_are_over_only_once_a_connection_has_held():
    kept = an_hour_of(DROPPED)
    kept.backoff.connected()
    assert kept.events[-1] == "broker_unsteady"
    kept.backoff.steady()
    assert kept.events[-1] == "broker_back"
    assert kept.backoff.failed(4000, DROPPED) <= 0.05
    assert kept.events[-1] == "broker_lost"


def test_a_broker_that_restarts_again_and_again_is_not_said_to_drop_us():
    kept = SimpleNamespace()
    backoff = Backoff("URL", kept_log(kept))
    for second in range(10):
        assert backoff.failed(second, DROPPED, lasted_s=1) <= 0.05
        assert backoff.failed(second, AWAY) <= 0.05
        backoff.connected()
    assert kept.events == ["broker_lost", "broker_back"] * 10
