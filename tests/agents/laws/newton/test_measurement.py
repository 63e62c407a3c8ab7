"""A measurement filter tells noise from movement by itself."""

import math
import random

import pytest
from pytest import approx

from evengrid_agents.laws.newton.measurement import MeasurementFilter


def fed(measured, readings):
    for reading in readings:
        measured.read(reading)
    return measured


@pytest.mark.parametrize("shape", [lambda k: 0.01 * k, lambda k: k // 7 % 2, lambda k: math.exp(-k / 9)])
def test_a_clean_meter_is_believed_at_once(shape):
    measured = MeasurementFilter(shape(0))
    for k in range(1, 200):
        measured.read(shape(k))
        assert (measured.value, measured.noise) == (shape(k), 0)


@pytest.mark.parametrize("seed", range(10))
def test_a_noisy_meter_is_averaged_until_its_value_moves(seed):
    rng = random.Random(seed)

    def noisy(value, count):
        return [rng.gauss(value, 0.01) for _ in range(count)]

    measured = fed(MeasurementFilter(1.0), noisy(1, 600))
    assert measured.noise == approx(0.01, rel=0.25)
    assert measured.value == approx(1, abs=0.0015)
    assert measured.error < 0.001
    assert fed(measured, noisy(1.2, 1)).value == approx(1.2, abs=0.04)
    fed(measured, noisy(1.2, 400))
    assert fed(measured, noisy(1.21, 200)).value == approx(1.21, abs=0.003)


def test_noise_is_found_in_a_meter_that_reads_in_steps():
    rng = random.Random(1)
    measured = MeasurementFilter(100.0)
    measured.resolution = 0.1
    is_noisy = []
    for _ in range(400):
        measured.read(round(rng.gauss(100.03, 0.1), 1))
        is_noisy.append(measured.noise > 0)
    assert sum(is_noisy) > 350
    assert measured.value == approx(100.03, abs=0.02)
