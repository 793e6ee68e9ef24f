"""The filter behind ``Surrogate.warm_up`` for export, as a step from state to state."""

from typing import Any

import numpy as np

from don_gym.deeponet.kalman import filter_of
from don_gym.deeponet.surrogate import Surrogate
from don_gym.export.block import Block, Port
from don_gym.export.model import flow_map, input_ports


def estimator_block(model: Surrogate, precision: str) -> Block:
    """Takes "state" and "covariance" over "dt" under the inputs, and corrects them by the "readings"."""
    kalman, flow, n = filter_of(model), flow_map(model, precision), len(model.state_names)
    p, unit = n - model.hidden, np.outer(model.scaling.spread, model.scaling.spread)

    def step(
        state: Any, covariance: Any, action: Any, disturbance: Any, dt: Any, readings: Any
    ) -> dict[str, Any]:
        memory, inputs = {"estimate": state, "covariance": covariance / unit}, np.append(action, disturbance)
        found = kalman.step(memory, dt, inputs, readings, lambda *args: flow(*args)[..., :n])
        return {"next_state": found["estimate"], "next_covariance": found["covariance"] * unit}

    mean, measured = kalman.initial["estimate"], model.state_names[:p]
    return Block(
        "estimator",
        "Advances an extended Kalman filter on the model by dt seconds, and takes in the readings.",
        step,
        (
            Port("state", mean, "the estimate of the model's state", model.state_names),
            Port("covariance", kalman.initial["covariance"] * unit, "that of the estimate's error"),
        ),
        (
            *input_ports(model, "as held since the last step"),
            Port("dt", 0.0, "the seconds since the last step, and 0 in the first"),
            Port(
                "readings", mean[:p], "the outputs now, NaN if missing", measured, "reading.", optional=True
            ),
        ),
        (),
        float(f"{model.max_step:.3g}"),
        model.units,
        {"units": model.units},
    )
