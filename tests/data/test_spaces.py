import json
from dataclasses import replace

import numpy as np
import pytest
from gymnasium import spaces as s
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector.utils import batch_space, iterate

import don_gym
from don_gym import InputError, Transitions
from don_gym.data.original import Original
from don_gym.data.spaces import Columns, observation_columns
from don_gym.files import to_json

LINE = s.Box(-1, 1, (2,))
SPACES = [
    s.Box(np.array([[-np.inf, 0], [1, 2]]), np.array([[0, np.inf], [1, 3]]), dtype=np.float64),
    s.Box(-3, 5, (), np.float32),
    s.Box(0, 9, (2,), np.int32),
    s.Discrete(1),
    s.Discrete(2, start=-1),
    s.Discrete(4, start=3),
    s.MultiDiscrete([[2, 3], [4, 2]], start=[[0, 1], [-2, 5]]),
    s.MultiBinary(3),
    s.Dict([("z", LINE), ("arm", s.Dict(grip=s.Discrete(3), joints=s.Tuple([LINE, s.Box(0, 1)])))]),
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_values_survive_columns_and_json_and_any_numbers_give_a_valid_value(space):
    columns = Columns.unpack(json.loads(to_json(Columns(space).pack())))
    assert columns.space == space and len(set(columns.names)) == columns.size == columns.limits.shape[1]
    many = batch_space(space, 20)
    many.seed(0)
    batch = many.sample()
    assert data_equivalence(columns.unflatten(columns.flatten(batch)), batch, exact=True)
    for row, value in zip(columns.flatten(batch), iterate(many, batch), strict=True):
        np.testing.assert_array_equal(columns.flatten(value), row)
    original = Original.of("env", space, LINE, dt=(1, 1))
    for row in np.random.default_rng(0).normal(0, 3, (20, columns.size)):
        assert columns.unflatten(row) in space and original.from_unit(row) in space
    if not isinstance(space, s.Box):
        assert data_equivalence(original.from_unit(original.to_unit(batch)), batch)


def test_keys_name_the_columns_and_wrong_values_are_refused():
    assert Columns(SPACES[-1]).names[1:6] == (
        "z[1]",
        "arm.grip=0",
        "arm.grip=1",
        "arm.grip=2",
        "arm.joints.0[0]",
    )
    for space, value in [
        (s.Discrete(3), 3),
        (s.Discrete(2), 0.5),
        (LINE, [1, 2, 3]),
        (SPACES[-1], {"z": [0, 0]}),
    ]:
        with pytest.raises(InputError, match="Expected a value of the space"):
            Columns(space).flatten(value)


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        (s.Box(0, 255, (8, 8), np.uint8), "an image"),
        (s.Dict(x=LINE, camera=s.Box(0, 1, (3, 32, 32))), "an image under 'camera'"),
        (s.Tuple([LINE, s.Text(4)]), "Text space"),
        (s.Sequence(LINE), "Sequence space"),
        (s.Tuple([s.Discrete(32), s.Discrete(11)]), "discrete"),
        (s.Box(0, 1, (5000,)), "5,000 entries"),
    ],
)
def test_observations_that_are_no_state_are_refused(space, cause):
    with pytest.raises(InputError, match=cause):
        observation_columns(space)


def test_an_envs_data_are_saved_indexed_and_joined_whole(tmp_path):
    data = don_gym.collect("Acrobot-v1", 30, resets=3)
    np.testing.assert_equal(vars(Transitions.load(data.save(tmp_path / "data"))), vars(data))
    joined = Transitions.concatenate([data[:10], data[10:]])
    np.testing.assert_equal(vars(replace(joined, starts=joined.starts[:4])), vars(data))
    logged = replace(data[:4], run=[7, 7, 8, 8])
    assert Transitions.concatenate([logged, logged]).run.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    for other, cause in [
        (replace(data, reward=None), "`reward`"),
        (replace(data, action_names=()), "same columns"),
    ]:
        with pytest.raises(InputError, match=cause):
            Transitions.concatenate([data, other])
