"""A prediction's bands, on a linear system whose noise is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

from don_gym.deeponet.prediction import predict_free, predict_windows
from don_gym.logs.reader import read_table

A, B, PROCESS, SENSOR = (
    np.array([[-0.5, 0.5], [0, -1.0]]),
    np.array([[0, 0.3], [1.0, 0]]),
    np.diag([0, 0.02]),
    0.03,
)
STATIONARY = solve_continuous_lyapunov(A, -PROCESS)


@pytest.fixture(scope="module")
def model(linear):
    noise = {"process": PROCESS, "sensor": np.array([SENSOR])}
    encoder = {
        "mean": np.zeros(2),
        "covariance": np.eye(2),
        "noise": noise["sensor"],
        "drift": np.diag(PROCESS),
    }
    return linear(A, B, disturbances=1, hidden=1, noise=noise, encoder=encoder | {"rows": np.array(10)})


@pytest.fixture(scope="module")
def log():
    rng, step = np.random.default_rng(0), expm(np.block([[A, B], [np.zeros((2, 4))]]))[:2]
    kicks = rng.multivariate_normal([0, 0], STATIONARY - step[:, :2] @ STATIONARY @ step[:, :2].T, 1200)
    u, x = rng.uniform(-1, 1, (1200, 2)), [np.zeros(2)]
    for inputs, kick in zip(u[:-1], kicks, strict=False):
        x.append(step @ np.append(x[-1], inputs) + kick)
    return pd.DataFrame(
        {"t": np.arange(1200), "x0": rng.normal(np.array(x)[:, 0], SENSOR), "u0": u[:, 0], "d0": u[:, 1]}
    )


def test_the_band_holds_nine_readings_in_ten(model, log):
    table = read_table(log, time="t", state="x0", action="u0", disturbance="d0")
    free, windows = predict_free(model, table), predict_windows(model, table, 2)
    assert free.margin[-1, 0] == pytest.approx(1.645 * np.sqrt(STATIONARY[0, 0] + SENSOR**2), rel=0.01)
    assert np.nanmax(windows.margin) < free.margin[-1, 0] and np.isnan(free.margin[:10]).all()
    assert 0.87 < free.coverage[0] < 0.93 and 0.87 < windows.coverage[0] < 0.93


def test_the_band_widens_to_a_larger_held_out_error(model, log):
    table = read_table(log, time="t", state="x0", action="u0", disturbance="d0")
    plain = predict_free(model, table).margin[-1, 0]
    for rmse, margin in ((0.5, 1.645 * 0.5), (0.01, plain)):
        judged = replace(model, held_out={"rmse": [rmse], "horizon": 200})
        assert predict_free(judged, table).margin[-1, 0] == pytest.approx(margin, rel=0.01)


def test_the_command_writes_bands_only_when_asked(model, log, cli, tmp_path):
    log[:60].to_csv(tmp_path / "log.csv", index=False)
    given = ["predict", model.save(tmp_path / "model.safetensors"), tmp_path / "log.csv", "--time", "t"]
    assert "90 % band holds" in cli(*given, "--out", tmp_path / "plain.csv").out
    assert list(pd.read_csv(tmp_path / "plain.csv")) == ["t", "x0"]
    assert cli(*given, "--bands", "--out", tmp_path / "bands.csv").code == 0
    written = pd.read_csv(tmp_path / "bands.csv")[10:]
    assert ((written.x0_low < written.x0) & (written.x0 < written.x0_high)).all()
