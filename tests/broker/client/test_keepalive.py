"""When a quiet connection is pinged, and when it is given up, in virtual time."""

import pytest

from evengrid_broker.client.keepalive import KeepAlive, KeepAliveAction


def follow(keepalive, until_s, *, answer_after_s=None):
    """The times of the pings, and that of the death if it comes."""
    pings_s = []
    answer_s = float("inf")
    while (now_s := keepalive.wake_s) < until_s:
        if answer_s <= now_s:
            keepalive.received(answer_s)
            answer_s = float("inf")
        verdict = keepalive.check(now_s)
        if verdict is KeepAliveAction.DEAD:
            return pings_s, now_s
        if verdict is KeepAliveAction.PING:
            pings_s.append(now_s)
            if answer_after_s is not None:
                answer_s = now_s + answer_after_s
    return pings_s, None


@pytest.mark.parametrize(("heartbeat_s", "dead_s"), [(1, 3), (4, 12), (600, 20)])
def test_a_dead_connection_is_given_up_after_one_ping(heartbeat_s, dead_s):
    pings_s, died_s = follow(KeepAlive(heartbeat_s), 100)
    assert len(pings_s) == 1
    assert died_s == pytest.approx(dead_s)


@pytest.mark.parametrize("heartbeat_s", [1, 4, 600])
def test_a_quiet_one_is_kept_for_as_long_as_the_broker_answers(heartbeat_s):
    pings_s, died_s = follow(KeepAlive(heartbeat_s), 1000, answer_after_s=0.3)
    assert died_s is None
    assert 100 < len(pings_s) < 800


def test_traffic_that_comes_when_due_needs_no_ping():
    keepalive = KeepAlive(1.0)
    for second in range(100):
        keepalive.received(second)
        assert follow(keepalive, second + 1.1) == ([], None)


def test_time_for_which_we_were_suspended_does_not_count():
    keepalive = KeepAlive(1.0)
    assert keepalive.check(3600) is KeepAliveAction.PING
    assert keepalive.check(7200) is KeepAliveAction.WAIT
    assert follow(keepalive, 8000) == ([], pytest.approx(7201.5))


def test_a_broker_that_was_slow_gets_longer_until_it_has_long_been_quick():
    assert follow(KeepAlive(1.0), 100, answer_after_s=4)[1] == 3
    keepalive = KeepAlive(1.0)
    assert follow(keepalive, 2.9, answer_after_s=1.4)[1] is None
    assert follow(keepalive, 100, answer_after_s=4)[1] is None
    follow(keepalive, 600, answer_after_s=0.01)
    assert follow(keepalive, 700)[1] < 604
