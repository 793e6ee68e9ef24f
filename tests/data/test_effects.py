"""The intervals on each action's effect, against the step response of the system that made the log."""

import numpy as np
import pandas as pd
import pytest

import don_gym
from don_gym.data.effects import effects_of


def logged(excitation, seed):
    """A lag whose input moves at random by ``excitation``, beside a disturbance that is not logged."""
    rng, y, rows = np.random.default_rng(seed), 0.0, []
    for u in excitation * rng.normal(size=50).repeat(6):
        rows.append((y, u))
        y = 0.8 * y + 0.2 * u + rng.normal(0, 0.1)
    return don_gym.read_log(pd.DataFrame(rows, columns=["y", "u"]), dt=2, state="y", action="u")


def test_the_interval_holds_the_true_effect():
    hits = 0
    for seed in range(20):
        (entry,), warnings = effects_of(logged(1.0, seed), np.zeros(1))
        true = entry["step"] * (1 - 0.8 ** (entry["seconds"] / 2))
        hits += entry["interval"][0] < true < entry["interval"][1]
        assert entry["effect"] == pytest.approx(true, rel=0.2) and not warnings
    assert hits >= 17


def test_an_action_that_hardly_moved_earns_a_warning():
    assert "effect of u poorly" in effects_of(logged(0.03, 0), np.zeros(1))[1][0]


def test_several_vague_actions_share_one_warning():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 4)), columns=["y", "a", "b", "c"])
    table["y"] = 0.1 * table["y"] + table["b"].shift(1, fill_value=0)
    data = don_gym.read_log(table, dt=1, state="y", action=["a", "b", "c"])
    entries, (warning,) = effects_of(data, np.zeros(3))
    assert len(entries) == 3 and "effects of a, c poorly. By a linear fit, raising a" in warning
