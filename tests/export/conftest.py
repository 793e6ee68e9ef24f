"""Hand-built models, and exported files made callable."""

import ctypes
import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.surrogate import Surrogate
from don_gym.export.c_files import arguments
from don_gym.export.writing import write

STRICT = "-std=c99 -Wall -Wextra -pedantic -Wshadow -Wconversion -Wdouble-promotion -Werror"


def random_model(members=1, states=3, actions=2, disturbances=0, zeroed=(), tiny=(), **shape):
    """Random weights, of which the ``zeroed`` ones are 0. The ``tiny`` layers stay in tanh's linear range."""
    rng, a = np.random.default_rng(0), Architecture(states, actions + disturbances, **shape)
    weights = {
        name: rng.standard_normal((members, *size)) / np.sqrt(size[0] + 1) * (name not in zeroed)
        for name, size in a.weight_shapes().items()
    }
    for layer in tiny:
        weights[f"branch/{layer}/kernel"] *= 1e-5
        weights[f"branch/{layer}/bias"] *= 1e-5
        weights["branch/out/kernel"][:, : a.width] *= 1e5
    center, width = rng.uniform(0.5, 2, (2, a.features))
    offset, scale, spread = rng.uniform(0.5, 2, (3, states))
    return Surrogate(
        a,
        Scaling(center, width, offset * (a.form == "paper"), scale, spread, np.array(0.3)),
        weights,
        tuple(f"x{i}" for i in range(states)),
        tuple(f"u{i}" for i in range(actions)),
        domain=np.outer([-1.0, 1.0], np.ones(states + a.inputs)),
        limits=np.outer([-np.inf, np.inf], np.ones(states)),
        starts=rng.normal(size=(20, states)),
        disturbance_names=tuple(f"d{i}" for i in range(disturbances)),
    )


ANGLES = {"angles": (0, 2), "periods": (360.0, 1.5)}
GATED = {"zeroed": ("branch/v/kernel", "branch/v/bias"), "depth": 1, "stages": 4, "basis": 4}
FORMS = {
    "linear gates": {"tiny": ("u",), **GATED},
    "quadratic": {"tiny": ("u", "hidden0"), **GATED},
    "midpoint": {"stages": 2, "basis": 2, "width": 5, "disturbances": 2, **ANGLES},
    "mirrored rk4": {"stages": 4, "basis": 4, "mirror": True, "ignore": (1,), "members": 2, **ANGLES},
    "one encoding": {"zeroed": ("branch/v/kernel", "branch/v/bias"), "depth": 3, "sensors": 2},
    "plain": {"zeroed": ("branch/u/kernel", "branch/v/kernel"), "actions": 0, "disturbances": 1},
    "constant": {"zeroed": ("branch/out/kernel",), "states": 1, "actions": 0, "width": 1},
    "paper": {"form": "paper", "members": 3},
    "wide": {"states": 40, "actions": 12, "width": 64, "depth": 1, "stages": 2, "basis": 2},
}


@pytest.fixture(scope="session", params=FORMS)
def any_model(request):
    """Each form of network, with a hard stop."""
    model = random_model(**FORMS[request.param])
    model.limits[1, 0] = 0.5
    return model


@pytest.fixture(scope="session")
def rooms(linear):
    """Two measured temperatures, one hidden, two heaters and the weather: exact, with ``field`` as [A B]."""
    a = [[-0.15, 0.04, 0.1], [0.03, -0.1, 0], [0, 0, -0.4]]
    b = [[0, 0.03, 0.02], [0.02, 0.12, 0.03], [0.6, 0, 0]]
    noise = {"process": 1e-6 * np.eye(3), "sensor": np.full(2, 0.01)}
    encoder = {"mean": np.zeros(3), "covariance": np.eye(3) + 0.2, "rows": np.array(100)}
    encoder |= {"noise": noise["sensor"], "drift": np.diag(noise["process"])}
    model = linear(a, b, 1.0, 1, hidden=1, noise=noise, encoder=encoder, units={"x0": "°C"})
    model = replace(model, scaling=model.scaling._replace(spread=np.array([0.5, 0.7, 1.1])))
    return SimpleNamespace(model=model, field=np.block([[np.array(a), np.array(b)], [np.zeros((3, 6))]]))


@pytest.fixture(scope="session")
def oddly_named():
    """A model whose columns would break C or XML if they were pasted in."""
    states = ("T */ x /* ??/", 'a<b>&"c"\\', "温度 \u202e", "count", "uncertainty")
    actions = ("line\nbreak\t\x00", "line break  ", "%s%n{0}")
    units = {states[0]: "°C */", actions[0]: "<m³/h>\x01"}
    return replace(random_model(2, 5, 3, width=2), state_names=states, action_names=actions, units=units)


@pytest.fixture(scope="session")
def cc():
    """Run the C compiler, with every warning an error."""
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")

    def run(*args):
        done = subprocess.run(["cc", *STRICT.split(), *map(str, args)], capture_output=True, text=True)
        assert done.returncode == 0 and not done.stderr, done.stderr[:3000]

    return run


@pytest.fixture
def in_c(cc, tmp_path):
    """Compile a block. ``step`` takes its inputs by name, and returns its outputs, or None if it refuses."""

    def build(block, precision="float64", level="-O1"):
        source = tmp_path / f"block{len(list(tmp_path.iterdir()))}.c"
        write(block, source, "c", precision)
        cc(level, "-shared", "-fPIC", source, "-o", source.with_suffix(".so"), "-lm")
        library, real = ctypes.CDLL(str(source.with_suffix(".so"))), np.dtype(precision)
        state = np.zeros(sum(port.size for port in block.state), real)
        own = [state.ctypes] * bool(block.state)

        def step(**given):
            arrays = [given.get(port.name) for port in arguments(block)]
            arrays = [x if x is None else np.array(x, real) for x in arrays]
            scalar = np.ctypeslib.as_ctypes_type(real)
            passed = [x if x is None else x.ctypes if x.ndim else scalar(x) for x in arrays]
            found = {port.name: np.zeros(port.shape, real) for port in block.ports("outputs")}
            refused = library[f"{source.stem}_step"](*own, *passed, *(x.ctypes for x in found.values()))
            return None if refused else found

        if block.state:
            library[f"{source.stem}_reset"](*own)
        return SimpleNamespace(state=state, step=step)

    return build


@pytest.fixture
def in_onnx(tmp_path):
    """Run a block, or a file, in ONNX Runtime: arrays by name in, and arrays by name out."""
    onnxruntime = pytest.importorskip("onnxruntime")

    def build(source, precision="float64"):
        if hasattr(source, "kind"):
            write(source, tmp_path / "block.onnx", "onnx", precision)
            source = tmp_path / "block.onnx"
        session = onnxruntime.InferenceSession(source, providers=["CPUExecutionProvider"])
        names = [output.name for output in session.get_outputs()]
        return lambda **inputs: dict(zip(names, session.run(None, inputs), strict=True))

    return build


@pytest.fixture(scope="session")
def samples():
    """Rows of a model's inputs by name, and the arguments of ``model.step`` that they stand for."""

    def draw(model, count, dtype=np.float64):
        rng, n, m = np.random.default_rng(count), len(model.state_names), len(model.action_names)
        x = model.starts[rng.integers(len(model.starts), size=count)].astype(dtype)
        u = rng.uniform(*model.domain[:, n:], (count, len(model.input_names))).astype(dtype)
        dt = rng.uniform(0, 3 * model.max_step, count).astype(dtype)
        given = {"state": x, "action": u[:, :m], "disturbance": u[:, m:], "dt": dt}
        return {name: rows for name, rows in given.items() if rows.size}, (x, u if u.size else None, dt)

    return draw
