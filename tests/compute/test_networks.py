"""Every form of branch net in the compiled kernel, against Flax on random weights."""

import jax
import numpy as np
import pytest

from don_gym.compute.flow import Flow
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.folding import cheapest_dtype, compile_model, fold
from don_gym.deeponet.network import apply, initial_weights


def random_network(form="gated", members=1, states=3, inputs=2, **shape):
    rng, a = np.random.default_rng(0), Architecture(states, inputs, **shape)
    drawn = [initial_weights(a, rng) for _ in range(members)]
    weights = {name: 2 * np.stack([each[name] for each in drawn]) for name in drawn[0]}
    weights["branch/out/kernel"] *= 5
    if form == "equal encodings":
        weights |= {f"branch/v/{part}": weights[f"branch/u/{part}"] for part in ("kernel", "bias")}
    elif form == "constant encodings":
        weights["branch/u/kernel"][:] = weights["branch/v/kernel"][:] = 0
    elif form in ("linear gate", "quadratic"):
        weights["branch/v/kernel"][:] = weights["branch/v/bias"][:] = 0
        following = [*(f"hidden{i}" for i in range(1, a.depth)), "out"]
        for tiny, large in [("u", following), ("hidden0", following[:1])][: 1 + (form == "quadratic")]:
            weights[f"branch/{tiny}/kernel"] *= 1e-6
            weights[f"branch/{tiny}/bias"] *= 1e-6
            for name in large:
                weights[f"branch/{name}/kernel"][:, : a.width] *= 3e5
    elif form == "linear":
        weights["branch/out/kernel"][:, : a.width] = 0
    center, width = rng.uniform(0.5, 2, (2, a.features))
    offset, scale, spread = rng.uniform(0.5, 2, (3, states))
    return a, Scaling(center, width, offset * (a.form == "paper"), scale, spread, np.array(0.3)), weights


def points(a, count=21):
    rng = np.random.default_rng(1)
    return rng.normal(size=(count, a.states)), rng.normal(size=(count, a.inputs)), rng.uniform(0, 0.3, count)


ANGLES = {"angles": (0, 2), "periods": (360.0, 1.5)}
NETWORKS = {
    "midpoint": {"stages": 2, "basis": 2, "width": 5, **ANGLES},
    "mirrored rk4": {"stages": 4, "basis": 4, "mirror": True, "ignore": (1,), "members": 2, **ANGLES},
    "one tanh layer": {"form": "equal encodings", "stages": 4, "basis": 4, "width": 19, "depth": 1},
    "plain": {"form": "constant encodings", "width": 13, "depth": 3, "members": 2, "mirror": True},
    "linear gate": {"form": "linear gate", "stages": 4, "basis": 4, "width": 9, "members": 2},
    "quadratic": {"form": "quadratic", "width": 7, "depth": 1, "mirror": True},
    "linear": {"form": "linear", "stages": 2, "basis": 2, "inputs": 0},
    "wide": {"states": 64, "inputs": 32, "width": 250, "basis": 2, "members": 2},
}


@pytest.mark.parametrize("name", NETWORKS)
def test_the_step_and_its_rate_equal_flax(name):
    a, scaling, weights = network = random_network(**NETWORKS[name])
    x, u, h = points(a)
    with jax.enable_x64():

        def members(h):
            return jax.vmap(lambda w: apply(a, w, scaling, x, u, h))(weights)

        states, rates = map(np.array, jax.jit(lambda h: jax.jvp(members, (h,), (h * 0 + 1,)))(h))
    disagreement = np.sqrt(np.mean((states / scaling.spread).var(axis=0), axis=-1))
    for dtype, error in ((np.float64, 1e-10), (np.float32, 1e-5)):
        flow = Flow(compile_model(*network, dtype))
        reached, doubt = flow(x, u, h)
        np.testing.assert_allclose(reached, states.mean(axis=0), rtol=0, atol=error)
        np.testing.assert_allclose(doubt, disagreement, rtol=0, atol=error)
        # One env alone takes another path through the layers than a full tile does.
        for alone, together in zip(flow(x[3:5], u[3:5], h[3:5]), (reached, doubt), strict=True):
            np.testing.assert_array_equal(alone, together[3:5])
    rate = Flow(compile_model(*network, np.float64, rate=True))(x, u, h)[0]
    np.testing.assert_allclose(rate, rates.mean(axis=0), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("form", "layers", "with_tanh"),
    [
        ("gated", 5, 5),
        ("equal encodings", 1, 1),
        ("constant encodings", 3, 3),
        ("linear gate", 4, 3),
        ("quadratic", 4, 2),
        ("linear", 0, 0),
    ],
)
def test_folding_drops_the_work_that_does_nothing(form, layers, with_tanh):
    network = random_network(form, depth=3)
    folded = fold(*network, 1e-6)
    kept = [*folded.encodings, *folded.hidden]
    assert (len(kept), sum(not layer.linear for layer in kept)) == (layers, with_tanh)
    assert cheapest_dtype(*network) == np.float32
