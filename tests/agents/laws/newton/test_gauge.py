"""A gauge tells noise from movement by itself."""

import math
import random

import pytest
from pytest import approx

from evengrid_agents.laws.newton.measurement import Gauge


def fed(gauge, readings):
    for reading in readings:
        gauge.read(reading)
    return gauge


@pytest.mark.parametrize("shape", [lambda k: 0.01 * k, lambda k: k // 7 % 2, lambda k: math.exp(-k / 9)])
def test_a_clean_meter_is_believed_at_once(shape):
    gauge = Gauge(shape(0))
    for k in range(1, 200):
        gauge.read(shape(k))
        assert (gauge.value, gauge.noise) == (shape(k), 0)


@pytest.mark.parametrize("seed", range(10))
def test_a_noisy_meter_is_averaged_until_its_value_moves(seed):
    rng = random.Random(seed)

    def noisy(value, count):
        return [rng.gauss(value, 0.01) for _ in range(count)]

    gauge = fed(Gauge(1.0), noisy(1, 600))
    assert gauge.noise == approx(0.01, rel=0.25)
    assert gauge.value == approx(1, abs=0.0015)
    assert gauge.error < 0.001
    assert fed(gauge, noisy(1.2, 1)).value == approx(1.2, abs=0.04)
    fed(gauge, noisy(1.2, 400))
    assert fed(gauge, noisy(1.21, 200)).value == approx(1.21, abs=0.003)


def test_noise_is_found_in_a_meter_that_reads_in_steps():
    rng = random.Random(1)
    gauge = Gauge(100.0)
    gauge.resolution = 0.1
    is_noisy = []
    for _ in range(400):
        gauge.read(round(rng.gauss(100.03, 0.1), 1))
        is_noisy.append(gauge.noise > 0)
    assert sum(is_noisy) > 350
    assert gauge.value == approx(100.03, abs=0.02)
