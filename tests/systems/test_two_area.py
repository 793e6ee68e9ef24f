import numpy as np
import pytest

import don_gym
from don_gym import InputError
from don_gym.data.short_circuits import generator_log, sample_faults
from don_gym.studies import relative_error
from don_gym.systems import two_area


def test_a_fault_agrees_with_andes_to_a_percent_of_each_swing(measured):
    andes = np.loadtxt(measured / "two_area" / "andes_fault.csv", delimiter=",", skiprows=1)
    swings = two_area.simulate_faults(andes[:, 0], 0.01, bus=7)
    ours = np.hstack([swings.delta[:, 0], swings.omega[:, 0], swings.currents[:, 0, 0]])
    # The currents' jump during the fault would hide any error in the swings after it.
    for rows in (slice(None), andes[:, 0] > 0.02):
        share = abs(ours - andes[:, 1:])[rows].max(axis=0) / np.ptp(andes[rows, 1:], axis=0)
        print(f"largest error: {share.max():.2%} of the swing")
        assert share.max() < 0.01


def test_the_three_modes():
    np.testing.assert_allclose(two_area.modes(), [0.531, 1.147, 1.180], atol=1e-3)


def test_the_power_flow_is_kundurs():
    v = two_area.power_flow()
    generated = 100 * (v * np.conj(two_area.admittance() @ v))[:4]
    np.testing.assert_allclose(generated, [700 + 185j, 700 + 235j, 719 + 176j, 700 + 202j], atol=1)
    np.testing.assert_allclose(np.degrees(np.angle(v[:4])), [20.2, 10.5, -6.8, -17.0], atol=0.1)


def test_without_a_fault_nothing_moves():
    swings = two_area.simulate_faults([0, 1], 0.0)
    np.testing.assert_allclose(swings.delta[1], swings.delta[0], atol=1e-10)


def test_faults_do_not_depend_on_the_times_asked_for_or_on_each_other():
    together = two_area.simulate_faults(np.linspace(0, 0.5, 101), [0.0123, 0.0071], [7, 9])
    alone = two_area.simulate_faults([0.5], 0.0071, 9)
    np.testing.assert_allclose(together.delta[-1, 1], alone.delta[0, 0], atol=1e-8)


@pytest.mark.parametrize(
    "arguments",
    [([1, 0], 0.01), ([0, 1], -0.01), ([0, 1], 0.01, 12), ([0, 1], [0.1, 0.2], [5, 6, 7]), ([0, 1], [])],
)
def test_bad_faults_are_refused(arguments):
    with pytest.raises(InputError):
        two_area.simulate_faults(*arguments)


def test_resampled_steps_obey_the_swing_equation():
    data = sample_faults(3, 20, 0.01, np.random.default_rng(0))
    speed = (data.state[:, 1] + data.next_state[:, 1]) / 2 - 1
    np.testing.assert_allclose((data.next_state - data.state)[:, 0] / data.dt, 120 * np.pi * speed, atol=1e-4)
    assert not data.offsets[:, 0].any()


def test_the_shipped_generator_follows_an_unseen_fault():
    times = np.linspace(0.02, 5, 101)
    log = generator_log(np.append(0, times), np.array([0.01]), np.array([7]))[:, 0]
    rest, truth, currents = log[0, :2], log[1:, :2], log[1:, 2:]
    readings = np.stack([currents[:-1], currents[1:]], axis=1)
    predicted = don_gym.load("generator").rollout(truth[0], readings, times, sensors=[0, 1])
    assert relative_error(predicted - rest, truth - rest).max() < 0.02
