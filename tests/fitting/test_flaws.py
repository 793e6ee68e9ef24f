"""Which readings are left out as not the system's, and which of their look-alikes stay."""

import numpy as np
import pytest
from scipy.signal import lfilter

from don_gym.data.record import Record
from don_gym.fitting.flaws import glitches_in, stale_in, stuck_in, without_flaws

ROWS = np.arange(600)


def run(y, u=None):
    u = np.zeros((len(y), 0)) if u is None else u[:, None]
    return Record(y[:, None], u, np.append(np.ones(len(y) - 1), 0))


def wave(seed=0, noise=0.01):
    return np.random.default_rng(seed).normal(np.sin(ROWS / 40), noise)


def steps(every, seed=0):
    return np.random.default_rng(seed).uniform(0, 1, 600)[ROWS // every]


@pytest.mark.parametrize("every", [2, 3, 2.5, 7.3, 20])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_slow_sensor_keeps_only_its_new_readings(every, noise):
    taken = np.ceil(ROWS // every * every).astype(int)
    y = wave(noise=noise)[taken]
    # A controller may well act at the sensor's own rate.
    for u in (None, y, np.sin(ROWS)):
        assert np.array_equal(stale_in(run(y, u))[:, 0], taken != ROWS)


def test_staleness_is_measured_by_what_the_repeats_miss():
    y = (ROWS[:597] // 4 * 4) ** 2.0
    log, found, variance = without_flaws(run(y), np.zeros(1), ("level",))
    assert found == ["level has a new reading about every 4 rows, so its repeats were left out."]
    np.testing.assert_array_equal(log.outputs[::4, 0], y[::4])
    assert variance == pytest.approx(np.mean((ROWS[:597] ** 2 - y) ** 2), rel=0.01)


@pytest.mark.parametrize("value", [None, 0.0, -999.0])
def test_a_stuck_reading_is_left_out_and_no_other(value):
    y = wave()
    y[80:130] = y[80] if value is None else value
    y[400] = np.nan
    assert np.array_equal(np.flatnonzero(stuck_in(run(y))), ROWS[80:130])


@pytest.mark.parametrize("rows", [slice(0, 10), slice(590, 600), slice(110, 120)])
def test_a_sentinel_is_left_out_at_the_ends_and_after_an_inputs_jump(rows):
    y = wave()
    y[rows] = 32767
    assert np.array_equal(np.flatnonzero(stuck_in(run(y, steps(20)))), ROWS[rows])


def pump(seed):
    on = 1.0 * (ROWS % 100 < 85)
    return np.roll(on, 2) * (2 + wave(seed, 0.05) / 5), on


LOOK_ALIKES = {
    "coarse sensor": lambda seed: (np.round(wave(seed, 0.002 * seed), 1), None),
    "hard stop": lambda seed: (np.minimum(wave(seed), 0.9), None),
    "stiction": lambda seed: (
        np.cumsum(np.sign(wave(0, 0)) * np.maximum(np.abs(wave(0, 0)) - 0.1 * seed, 0)),
        None,
    ),
    "static system": lambda seed: (np.roll(steps(6, seed) ** 2, 1), steps(6, seed)),
    "quick system, rounded": lambda seed: (
        np.round(lfilter([0, 0.9], [1, -0.1], steps(15, seed)), 3),
        steps(15, seed),
    ),
    "switch": lambda seed: (1.0 * (wave(seed) > 0), None),
    "pump that stops": pump,
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
@pytest.mark.parametrize("seed", range(4))
def test_what_a_system_does_itself_stays(name, seed):
    record = run(*LOOK_ALIKES[name](seed))
    assert not stale_in(record).any() and not stuck_in(record).any()


def test_a_short_pulse_that_the_reading_follows_at_once_is_no_glitch():
    u = 1.0 * (ROWS % 40 == 20)
    y = wave() + u
    y[150] += 1.0
    assert np.argwhere(glitches_in(run(y, u))).tolist() == [[150, 0]]


@pytest.mark.parametrize(
    "pulse", [[4, 3.5, 1.6, 0.8, 0.4, 0.2], [0.1, 0.4, 1, 2.9, 5.8, 0.7, -0.4]], ids=["flood", "snap"]
)
def test_a_pulse_that_builds_up_or_dies_away_is_no_glitch(pulse):
    y = wave() + np.convolve(ROWS % 70 == 30, pulse)[:600]
    assert not glitches_in(run(y)).any()
    y[[150, 345]] += 3
    assert np.flatnonzero(glitches_in(run(y))).tolist() == [150, 345]
    y[[150, 345]], y[108] = wave()[[150, 345]], -999
    assert 108 in np.flatnonzero(glitches_in(run(y)))


@pytest.mark.parametrize("seed", range(4))
def test_a_resampled_coarse_sensor_has_only_its_real_glitches(seed):
    rng = np.random.default_rng(seed)
    readings = np.round(rng.normal(4 * np.tanh(ROWS / 60), 0.22))
    y = np.interp(ROWS, np.cumsum(rng.uniform(0.99, 1.03, 600)), readings)
    assert not glitches_in(run(y)).any()
    y[333] += 8
    assert np.argwhere(glitches_in(run(y))).tolist() == [[333, 0]]


def test_a_very_slow_sensors_rate_is_told_in_plain_figures():
    log = run((np.arange(3000) // 120) ** 3.0)
    assert "about every 120 rows" in without_flaws(log, np.zeros(1), ("level",))[1][0]


def test_glitches_are_found_in_a_coarse_sensor_that_seldom_moves():
    y, rows = np.round(ROWS / 30.0), [50, 170, 290, 410, 530]
    y[rows] += 15
    assert np.flatnonzero(glitches_in(run(y))).tolist() == rows
