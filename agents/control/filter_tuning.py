"""Chooses how fast the filter follows a bias. That, more than the policy, makes a loop robust or not."""

from collections.abc import Callable, Sequence

import numpy as np

from don_gym.agents.control.linear import UNSTABLE, Feedback, riccati
from don_gym.agents.control.problem import OperatingPoint, Problem
from don_gym.deeponet.kalman import Filter, noise_levels

PEAK = 2.0
"""The largest sensitivity, Ms, that the loop may have: a gain margin of 2, and a phase margin of 29°."""
_CLEARLY = 0.2
"""What each step to a calmer policy must save of the loop's cost, which is a logarithm."""
_LARGEST_BIAS = 6.0
"""In half ranges of the actions."""
_BIAS_DRIFTS = np.geomspace(1e-3, 1e6, 19)
"""The variances by which a bias may move the outputs in a response time, in units of the sensors' noise."""
_STATE_DRIFTS = (3.0, 0.05, 1e-3)
"""Multiples of the measured process noise. A filter that trusts the model more finds a bias sooner."""

Slopes = Callable[[OperatingPoint], np.ndarray]
"""Gives (m, N + m), the derivatives of the scaled actions by the scaled estimate and previous actions."""


def tuned_filter(problem: Problem, policies: Sequence[Slopes]) -> tuple[Filter, int]:
    """The filter that rejects loads best within ``PEAK``, and the index of the policy that it is for.

    The ``policies`` are ever calmer. Without any, it is one that believes the readings, and follows a bias
    over some tens of steps.
    """
    biased, points = problem.biased, problem.points
    noise = np.diag(problem.reading_noise)
    drifts = _candidates(problem, _STATE_DRIFTS if policies else _STATE_DRIFTS[:1])
    transitions = [biased.transition(point.local) for point in points]
    priors = [riccati(each, biased.sensing, drifts, noise) for each in transitions]
    shared = [biased.sensing @ prior for prior in priors]
    gains = [np.linalg.solve(each @ biased.sensing.T + noise, each).mT for each in shared]
    tried: list[tuple[float, int, int]] = []
    for i, slopes in enumerate(policies):
        loops = (
            problem.linear(point.local).assess(_feedback(problem, point, gain, slopes(point)))
            for point, gain in zip(points, gains, strict=True)
        )
        costs = np.mean([loop.cost(PEAK) for loop in loops], axis=0)
        tried.append((costs.min() + i * _CLEARLY, i, int(costs.argmin())))
        if i and min(UNSTABLE / 10, tried[-1][0]) >= tried[-2][0]:
            break
    _, policy, best = min(tried) if tried else (0.0, 0, _moderate(problem, transitions[0], gains[0]))
    n, q = len(biased.spread), len(biased.input_biases)
    reach = np.where(np.arange(len(biased.unit) - n) < q, _LARGEST_BIAS, np.inf)
    limits = np.hstack([problem.rules.state_limits, [-reach, reach]])
    initial = {"estimate": np.append(points[0].x, np.zeros(len(reach))), "covariance": priors[0][best]}
    return Filter(biased, drifts[best] / problem.dt, noise, initial, limits), policy


def _candidates(problem: Problem, state_drifts: tuple[float, ...]) -> np.ndarray:
    """(K, N, N), covariances per step."""
    biased, plant, sensor = problem.biased, problem.plant, problem.reading_noise
    process = noise_levels(problem.model)[0]
    n, q, w = len(biased.spread), len(biased.input_biases), len(biased.output_biases)
    level = np.exp(np.log(sensor).mean())
    states, biases = np.zeros((2, n + q + w, n + q + w))
    states[:n, :n] = process * problem.dt + np.diag(np.append(sensor, np.full(n - len(sensor), level)))
    reach = max(float(np.linalg.norm(plant.step_response(plant.response_steps)[-1], 2)), 1e-3)
    # What moves an output that has no set point should not be taken for a load on those that have.
    aside = np.where(biased.output_biases[:, list(problem.tracked)].any(axis=1), 0.1, 30.0)
    biases[n:, n:] = np.diag([*[1 / reach**2] * q, *aside]) * level / plant.response_steps
    return np.array([a * states + b * biases for a in state_drifts for b in _BIAS_DRIFTS])


def _feedback(problem: Problem, point: OperatingPoint, gain: np.ndarray, slopes: np.ndarray) -> Feedback:
    """Filter and policy as one system, whose state is the predicted estimate and the previous actions."""
    biased, (size, m) = problem.biased, (len(problem.biased.unit), len(slopes))
    # Corrected estimate and previous actions, from that state and from the readings.
    kept = np.tile(np.eye(size + m), (len(gain), 1, 1))
    kept[:, :size, :size] -= gain @ biased.sensing
    taken = np.pad(gain, [(0, 0), (0, m), (0, 0)])
    driven = np.vstack([np.pad(point.local.by_action, [(0, size - len(point.x)), (0, 0)]), np.eye(m)])
    advance = np.pad(biased.transition(point.local), (0, m)) + driven @ slopes
    return Feedback(advance @ kept, advance @ taken, slopes @ kept, slopes @ taken)


def _moderate(problem: Problem, transition: np.ndarray, gains: np.ndarray) -> int:
    """The slowest filter whose estimates of the biases lag by at most 30 steps, or by twice the least lag."""
    n, size = len(problem.biased.spread), len(transition)
    if size == n:
        return 0
    closed = transition @ (np.eye(size) - gains @ problem.biased.sensing)
    sums = np.linalg.pinv((1 + 1e-6) * np.eye(size) - closed)
    lags = np.abs(np.diagonal(sums, axis1=1, axis2=2)[:, n:]).max(axis=1)
    return int(np.argmax(lags <= max(30, 2 * lags.min())))
