"""NumPy code, traced and then run as C and as ONNX, against NumPy itself."""

import numpy as np
import pytest
from scipy.special import expit

from don_gym.compute.trace import trace
from don_gym.export.block import Block, Port
from don_gym.export.tracing import NAMESPACE, Subroutine, Value

FORMULA = trace(lambda x: [np.where((x[0] > 0) & ~(x[1] > 1), x[2] % 0.7, 2.0), 1.0], 3, name="A formula")
RNG = np.random.default_rng(0)
KERNEL, SHUFFLE = RNG.normal(size=(2, 4, 5)), RNG.permutation(12)


def by_rows(a, v):
    def affine(row, shift):
        return row[::-1] * 2.0 + shift

    if not isinstance(a, Value):
        return np.stack([affine(row, v) for row in a.T]), v + 2 * np.sum(a[0] > 0) * a[1, :3]
    add = Subroutine("add", lambda x, step: x + 2 * step, (3,), (3,))
    return Subroutine("affine", affine, (3,), (3,))(a.T, v), add.repeat(np.sum(a[0] > 0), v, a[1, :3])


def everything(a, v):
    """Of a (3, 4) and v (3,)."""
    gaps = np.where(v > 0, np.nan, v)
    results = [
        *(a + v[:, None], 2 - a / 3, -a * a[0], abs(a) ** 1.5, a**2, a % 0.3, np.round(np.floor(4 * a) / 2)),
        *(f(a) for f in (np.sin, np.cos, np.tanh, np.exp, np.expm1, np.ceil, np.sign, expit)),
        *(np.log(abs(v)), np.sqrt(abs(v)), np.clip(a, -0.5, [0, 1, np.inf, 2]), np.where([1, 0, 1], v, 7.0)),
        *((a > 0) | (a <= -1), np.isnan(gaps), np.isfinite(gaps), np.isnan(np.minimum(gaps, 0.0)), v != v[0]),
        *(
            a.sum(),
            a.mean(axis=0),
            a.max(axis=1, keepdims=True),
            a.min(),
            (a > 1).any(axis=0),
            np.all(v > -1),
        ),
        *(a @ KERNEL, KERNEL.mT @ a.T, v @ a, a.T @ v, v @ v, np.outer(v, a[0]), a[:, :0] @ a.T[:0]),
        *(np.linalg.solve(a @ a.T + np.eye(3), b) for b in (a, v)),
        *(a.T.ravel(), a.ravel()[SHUFFLE], a[::-1, [3, 0, 0]], np.diag(v), np.diag(a), np.tile(v, (2, 2))),
        *(np.hstack([a, np.ones((3, 2)), v[:, None]]), np.stack([v, -v], axis=-1), *np.split(a, [1], axis=1)),
        *(np.vstack([a, a[0]]).T[1:], np.append(v, 3.0), FORMULA(v, xp=NAMESPACE), *by_rows(a, v)),
        np.floor(a).argmax(0),
        np.arctan2(a, v[:, None]),
    ]
    return {f"y{i}": y for i, y in enumerate(results)}


def test_c_and_onnx_equal_numpy(in_c, in_onnx):
    a, v = RNG.normal(size=(20, 3, 4)), RNG.normal(size=(20, 3))
    wanted = [everything(*row) for row in zip(a, v, strict=True)]
    outputs = tuple(Port(name, y, "") for name, y in wanted[0].items())
    block = Block(
        "policy", "Tests.", everything, (), (Port("a", a[0], ""), Port("v", v[0], "")), outputs, 1.0
    )
    c, batch = in_c(block), in_onnx(block)(a=a, v=v)
    for i, row in enumerate(wanted):
        for name, y in c.step(a=a[i], v=v[i]).items():
            np.testing.assert_allclose(y, row[name], atol=1e-12, rtol=0, err_msg=name)
            error = 1e-6 if name == outputs[-1].name else 1e-12  # ONNX's arc tangent is float32
            np.testing.assert_allclose(batch[name][i], row[name], atol=error, rtol=0, err_msg=name)


@pytest.mark.parametrize("step", [lambda x: x if x[0] > 0 else -x, np.asarray, np.sort, np.arcsinh])
def test_what_cannot_be_traced_is_not_passed_over(step):
    x, y = (Port(name, np.zeros(2), "") for name in "xy")
    with pytest.raises(TypeError, match="Exported code cannot"):
        Block("policy", "", lambda x: {"y": step(x)}, (), (x,), (y,), 1.0).graph()
