"""What a fit makes of its rows before any training: runs, folds, angles, glitches and noise."""

import numpy as np
import pytest

from don_gym import Transitions
from don_gym.data.record import Record, evenly, record_of, rows_of
from don_gym.deeponet.open_loop import sliding
from don_gym.fitting.flaws import glitches_in
from don_gym.fitting.inspection import hard_stops, is_noisy, period_of, time_scales
from don_gym.fitting.selection.validation import are_repeats, log_folds, member_spans
from don_gym.fitting.training.chains import chains


def one_run(y, step=1.0, u=None):
    y = np.reshape(y, (len(y), -1))
    u = np.zeros((len(y), 0)) if u is None else np.reshape(u, (len(y), -1))
    return Record(y, u, np.append(np.full(len(y) - 1, step), 0))


def test_steps_chain_into_runs_by_label_and_by_continuity():
    data = Transitions([0, 1, 2, 7, 8], [10, 11, 12, 13, 14], 0.5, [1, 2, 3, 8, 9], run=[0, 0, 0, 0, 1])
    record = record_of(data)
    assert record.outputs.ravel().tolist() == [0, 1, 2, 3, 7, 8, 8, 9]
    assert record.runs.tolist() == [[0, 4], [4, 6], [6, 8]]


def single_steps(kept, hold):
    """300 steps of x ← kept·x + u, with each input held so long, and a reset before step 100."""
    u, x, rows = np.random.default_rng(0).normal(size=300 // hold).repeat(hold), 0.0, []
    for i, push in enumerate(u):
        x *= i != 100
        rows += [x, x := kept * x + push]
    return Record(np.c_[rows], np.c_[u.repeat(2)], np.tile([1.0, 0.0], 300))


def test_a_chain_stops_at_a_reset_at_a_held_out_step_and_at_the_end():
    steps = np.delete(np.arange(300), 52)
    found = dict(zip(steps, chains(single_steps(0.9, 4), 2 * steps).tolist(), strict=True))
    assert found[10] == [20, 22, 24, 26, 28, 30, 32, 34]
    assert found[50] == [100, 102, *[103] * 6]
    assert found[97] == [194, 196, 198, *[199] * 5]
    assert found[299] == [598, *[599] * 7]


@pytest.mark.parametrize(("kept", "hold", "stride"), [(0.9, 1, 1), (0.2, 4, 1), (0.9, 4, 2)])
def test_no_chains_under_white_inputs_in_a_quick_system_or_of_steps_that_stand_alone(kept, hold, stride):
    origins = 2 * np.arange(0, 300, stride)
    np.testing.assert_array_equal(chains(single_steps(kept, hold), origins), origins[:, None])


def test_thinning_keeps_the_time_and_the_integral_of_the_input():
    rng = np.random.default_rng(4)
    dt = rng.uniform(1, 2, 60) * (np.arange(1, 61) % 20 > 0)
    record = Record(rng.standard_normal((60, 1)), rng.standard_normal((60, 2)), dt)
    thin = record.thinned(7)
    assert (len(thin), len(thin.runs)) == (12, 3)
    np.testing.assert_allclose(thin.dt @ thin.inputs, dt @ record.inputs)


def test_windows_start_every_tenth_of_their_length():
    record = one_run(np.zeros(201), 0.005)
    assert sliding(record, record.runs, 0.5).tolist() == [[k, k + 101] for k in range(0, 101, 10)]


def runs_of(lengths):
    dt = np.full(sum(lengths), 0.1)
    dt[np.cumsum(lengths) - 1] = 0
    return Record(np.zeros((len(dt), 1)), np.zeros((len(dt), 0)), dt)


def six_runs(experiments):
    rng, t = np.random.default_rng(0), np.arange(200)
    u = np.concatenate([np.sin(t / (5 + 3 * (run % experiments))) for run in range(6)])[:, None]
    return Record(rng.normal(u, 0.03), u, np.tile(np.append(np.full(199, 0.1), 0), 6))


def test_an_experiment_is_held_out_with_its_repeats():
    record = six_runs(3)
    held = [set(range(6)) - set(record.run_of[fold.train[:, 0]]) for fold in log_folds(record, 5, 1)]
    assert sorted(map(sorted, held)) == [[0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize(("experiments", "expected"), [(1, True), (2, True), (3, False), (6, False)])
def test_repeats_that_cannot_be_held_out_together_are_recognised(experiments, expected):
    record = six_runs(experiments)
    assert are_repeats(record, log_folds(record, 2, 1)) == expected


@pytest.mark.parametrize("lengths", [[2] * 50, [1000], [300, 700]])
def test_each_member_goes_without_another_part_of_the_rows(lengths):
    record, rng = runs_of(lengths), np.random.default_rng(0)
    everything = set(range(len(record)))
    assert [set(rows_of(spans)) for spans in member_spans(record, 1, rng)] == [everything]
    lacking = [everything - set(rows_of(spans)) for spans in member_spans(record, 3, rng)]
    assert all(0.1 < len(rows) / len(record) < 0.3 for rows in lacking)
    assert len(set.union(*lacking)) == sum(map(len, lacking))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0.0, 0.05, 0.3])
def test_an_output_that_only_differs_between_runs_does_not_hide_the_others_noise(noise):
    record, rng = runs_of([300, 300]), np.random.default_rng(0)
    waves = np.sin(np.arange(600)[:, None] / [20, 30]) + noise * rng.standard_normal((600, 2))
    assert is_noisy(Record(np.c_[waves, record.run_of], record.inputs, record.dt)) == bool(noise)


def test_several_runs_are_held_out_whole():
    assert all(set(np.diff(fold.train).ravel()) == {1000} for fold in log_folds(runs_of([1000] * 6), 5, 1))


@pytest.mark.parametrize("lengths", [[20], [1000], [300, 2, 5, 700], [6] * 40, [3000] * 7])
def test_held_out_rows_are_whole_stretches_that_training_never_sees(lengths):
    record, scored = runs_of(lengths), []
    for fold in log_folds(record, 5, 1):
        held = np.setdiff1d(np.arange(len(record)), rows_of(fold.train))
        assert set(rows_of(fold.windows)) <= set(held)
        assert all(record.run_of[a] == record.run_of[b - 1] for a, b in [*fold.train, *fold.windows])
        assert 0.1 < len(held) / len(record) < 0.35
        scored += held.tolist()
    assert len(scored) == len(set(scored))


def test_a_long_log_is_sampled_from_end_to_end():
    spans = evenly(np.array([[0, 100_000]]), 4000)
    assert (np.diff(spans).sum(), spans[0, 0], spans[-1, 1]) == (4000, 0, 100_000)


def test_the_pace_of_a_noisy_sine():
    t = np.arange(20_000) * 0.01
    record = one_run(np.sin(t) + 0.1 * np.random.default_rng(5).standard_normal(len(t)), 0.01)
    # The mean square of sin(t + s) - sin(t) reaches the variance at s = π/3.
    assert time_scales(record, np.zeros(1))[0] == pytest.approx(np.pi / 3, rel=0.2)


def test_only_a_real_hard_stop_is_found():
    t = np.arange(2000) * 0.02
    full = np.minimum(np.sin(t), 0.8)
    settles = np.round(1 - np.exp(-t), 3)
    coarse = np.round(np.sin(t) * 15)
    rests_first = np.maximum(t - 5, 0)
    limits = hard_stops(one_run(np.column_stack([full, settles, coarse, rests_first])), ())
    assert limits.tolist() == [[-np.inf] * 4, [0.8, np.inf, np.inf, np.inf]]


@pytest.mark.parametrize(("turn", "low"), [(2 * np.pi, -np.pi), (360, 0), (1, 0), (4096, 0), (73.0, 10)])
def test_a_wrap_is_found_in_any_unit_and_nothing_else_is_one(turn, low):
    t, rng = np.arange(1500) * 0.02, np.random.default_rng(7)
    turns = 2.3 * np.sin(0.5 * t) + 0.1 * t
    spiky = np.where(np.arange(1500) % 200 == 50, 30, turns)
    others = [turns, np.sign(np.sin(t)) + 0.01 * rng.standard_normal(1500), rng.random(1500), spiky]
    record = one_run(turn * np.column_stack([turns % 1, *others]) + low)
    assert [period_of(record, i) for i in range(5)] == pytest.approx([turn, 0, 0, 0, 0], rel=1e-3)


def test_glitches_are_told_from_a_quick_response():
    rng, u = np.random.default_rng(8), np.arange(600) // 50 % 2.0
    slow, kick = np.sin(np.arange(600) * 0.03), np.append([0, 0], np.diff(u)[:-1])
    y = np.column_stack([slow, slow + kick]) + 0.01 * rng.standard_normal((600, 2))
    y[[33, 210, 211, 477], 0] = 9, -999, -999, 2.5
    assert np.argwhere(glitches_in(one_run(y, u=u))).tolist() == [[33, 0], [210, 0], [211, 0], [477, 0]]


def test_differences_give_the_noise_on_a_smooth_signal_across_holes_and_runs():
    rng, t = np.random.default_rng(9), np.arange(6000)
    y = rng.normal(np.sin(t / 20) + 100 * (t >= 3000), 0.01)[:, None]
    y[1000:1003] = np.nan
    record = Record(y, y[:, :0], np.where(t % 3000 == 2999, 0, 1.0))
    assert np.sqrt(record.roughness) == pytest.approx([0.01], rel=0.07)
