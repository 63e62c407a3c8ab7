"""What the newton law remembers of a quantity, and for how long."""

import random

from evengrid_agents.laws.newton.recent_range import HOLD_S, RecentMaximum, RecentReading


def maximum_after(steps, until_s):
    """`steps` maps each second at which the value changes to the new value."""
    recent = RecentMaximum()
    value = steps[0]
    for t_s in range(until_s + 1):
        value = steps.get(t_s, value)
        recent.read(t_s, value, noise=0.0)
    return recent.value


def test_what_came_once_is_forgotten_within_a_minute():
    steps = {0: 1.0, 10: 13.0, 20: 1.0}
    assert [maximum_after(steps, t_s) for t_s in (59, 61)] == [13, 1]


def test_what_came_back_is_remembered_longer_each_time():
    twice = {0: 1.0, 10: 13.0, 20: 1.0, 80: 12.0, 90: 1.0}
    assert [maximum_after(twice, t_s) for t_s in (265, 275)] == [12, 1]
    thrice = twice | {390: 13.0, 400: 1.0}
    assert maximum_after(thrice, 1200) == 13


def test_a_level_that_has_stood_for_long_counts_as_lasting_again():
    steps = {0: 13.0, 10: 1.0, 110: 13.0, 1000: 1.0}
    assert maximum_after(steps, 1000 + int(HOLD_S) + 1) == 1


def test_a_long_fall_keeps_few_peaks_and_lags_by_the_hold():
    recent = RecentMaximum()
    for tenth in range(20000):
        recent.read(tenth / 10, -tenth / 10, noise=0.0)
    assert HOLD_S <= recent.value + 1999.9 <= HOLD_S + 2.1
    assert len(recent._peaks) < 350


def read_all(values, **how):
    reading = RecentReading(values[0])
    for t_s, value in enumerate(values):
        reading.read(t_s, value, **{"doubt": 0.0, "is_exact": True} | how)
    return reading.extreme(-1), reading.extreme(1)


def test_a_load_that_wanders_counts_as_a_step_further_and_a_switched_one_does_not():
    assert read_all([5.0, 5.5, 6.0, 6.5, 7.0]) == (5, 7.5)
    assert read_all([1.0, 13.0, 1.0, 13.0]) == (1, 13)


def test_noise_and_a_real_meter_s_glitch_are_no_range():
    rng = random.Random(0)
    low, high = read_all([rng.gauss(10, 0.1) for _ in range(200)], is_exact=False)
    assert low == high
    assert read_all([10.0, 10.0, 30.0, 10.0, 10.1], doubt=0.2) == (10.1, 10.1)
