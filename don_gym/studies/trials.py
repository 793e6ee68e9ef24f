"""How each experiment is run and scored, for one seed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from don_gym.data.short_circuits import FAULT_START, LOG_END, generator_log
from don_gym.deeponet.rollout import DivergenceError
from don_gym.studies.bounds import error_bounds
from don_gym.studies.chaos import Orbit, farthest_stray, follow_orbit
from don_gym.studies.fits import Lab
from don_gym.studies.outcomes import Outcome, Panel, Row
from don_gym.studies.scores import Input, held_response, relative_error, smooth_response
from don_gym.systems import CARTPOLE, LORENZ, PENDULUM, PREDATOR_PREY, System

TRUE, OURS, PAPER = "True", "Ours", "The paper's method"
Methods = Mapping[str, tuple[Any, dict[str, Any]]]
"""For each row, a model and the options of its rollout."""
_SHOWN = [1, 3, 10, 100]
"""The steps at which the bounds are tabulated."""
_LORENZ_START = np.array([0.0, 1.0, 1.0])


def _grid(end: float, h: float) -> np.ndarray:
    return np.linspace(0, end, round(end / h) + 1)


def _at_rest(low: float, high: float, states: int) -> np.ndarray:
    """100 starts with a uniform angle. They are the same for every seed, so that only the models differ."""
    return np.pad(np.random.default_rng(2023).uniform(low, high, (100, 1)), [(0, 0), (0, states - 1)])


def _both(lab: Lab, name: str, **options: Any) -> dict[str, tuple[Any, dict[str, Any]]]:
    return {PAPER: (lab.model(f"{name}_paper"), options), OURS: (lab.model(name), options)}


def _row(model: Any, errors: np.ndarray) -> Row:
    """The row of ``errors`` (starts, columns)."""
    share = model.members / (model.recipe["settings"]["fnns"] or model.members)
    parameters = sum(array.size for array in model.weights.values())
    with np.errstate(invalid="ignore", over="ignore"):
        std = errors.std(axis=0) if len(errors) > 1 else None
    return Row(errors.mean(axis=0).tolist(), std, parameters, share * model.recipe["cpu_seconds"])


def _predictions(methods: Methods, truth: np.ndarray, u: Any, times: np.ndarray) -> dict[str, np.ndarray]:
    predictions = {}
    for label, (model, options) in methods.items():
        try:
            predictions[label] = model.rollout(truth[0], u, times, **options)
        except DivergenceError:
            predictions[label] = np.full(truth.shape, np.inf)
    return predictions


def _scored(
    methods: Methods,
    predictions: Mapping[str, np.ndarray],
    truth: np.ndarray,
    times: np.ndarray,
    names: tuple[str, ...],
) -> Outcome:
    """Errors in percent over all the starts, and the first start's trajectories and errors as a plot."""
    rows = {
        label: _row(methods[label][0], 100 * relative_error(path, truth))
        for label, path in predictions.items()
    }
    paths, errors = [], []
    for i, name in enumerate(names):
        shown = {label: (times, path[:, 0, i]) for label, path in {TRUE: truth, **predictions}.items()}
        gaps = {label: (times[1:], abs(path - truth)[1:, 0, i]) for label, path in predictions.items()}
        paths.append(Panel("t (s)", name, shown))
        errors.append(Panel("t (s)", f"error of {name}", gaps, log=True))
    return Outcome([rows], [paths, errors])


def _track(system: System, methods: Methods, x0: np.ndarray, u: Input, times: np.ndarray) -> Outcome:
    truth = held_response(system, x0, u, times)
    return _scored(methods, _predictions(methods, truth, u, times), truth, times, system.state_names)


def _damp(methods: Methods) -> Outcome:
    starts = _at_rest(-np.pi / 2, np.pi / 2, 2)
    return _track(PENDULUM, methods, starts, lambda t, x: -0.8 * x[..., 1:], _grid(10, 0.1))


def _slow_sine(t: float, x: np.ndarray) -> float:
    return np.sin(t / 2)


def pendulum(lab: Lab) -> Outcome:
    """The pendulum under feedback."""
    return _damp(_both(lab, "pendulum"))


def small_steps(lab: Lab) -> Outcome:
    """The same models, at a step a thousandth of their longest."""
    methods: Methods = {
        f"{label}, {words}": (model, {"scheme": scheme})
        for label, (model, _) in _both(lab, "pendulum").items()
        for words, scheme in (("direct", "direct"), ("RK-2", "rk2"))
    }
    return _track(PENDULUM, methods, np.zeros((1, 2)), _slow_sine, _grid(0.25 if lab.quick else 10, 0.00025))


def baselines(lab: Lab) -> Outcome:
    """Each architecture under each optimiser."""
    models = {"DeepONet in the paper's form, Adam": lab.model("compared_paper")}
    for optimiser, suffix in (("Adam", "_adam"), ("Levenberg-Marquardt", "")):
        ensemble = lab.model(f"fnn{suffix}")
        models[f"DeepONet, {optimiser}"] = lab.model(f"compared{suffix}")
        models |= {f"FNN, {optimiser}": ensemble.member(0), f"Ensemble, {optimiser}": ensemble}
    return _damp({label: (model, {}) for label, model in models.items()})


def predator_prey(lab: Lab) -> Outcome:
    """100 s under a quasi-periodic input."""
    methods, starts = _both(lab, "predator_prey"), np.array([[1, 1], [2, 2], [0.5, 3]])
    return _track(PREDATOR_PREY, methods, starts, lambda t, x: np.sin(t / 3) + np.cos(t) + 2, _grid(100, 0.1))


def cartpole(lab: Lab) -> Outcome:
    """Swings about the hanging position, under a force that grows slowly."""
    methods, starts = _both(lab, "cartpole"), _at_rest(np.pi - 0.5, np.pi + 0.5, 4)
    return _track(CARTPOLE, methods, starts, lambda t, x: t / 100, _grid(10, 0.1))


@cache
def _true_orbit(duration: float, nudge: float = 0.0) -> Orbit:
    return follow_orbit(LORENZ, _LORENZ_START + nudge, 0.01, duration)


def lorenz(lab: Lab) -> Outcome:
    """The trajectory while it can be followed, and the attractor after that."""
    methods, times = _both(lab, "lorenz"), _grid(20, 0.01)
    truth = held_response(LORENZ, _LORENZ_START[None], None, times)
    predictions, early = _predictions(methods, truth, None, times), times <= 15
    whole = _scored(methods, predictions, truth, times, LORENZ.state_names)
    first = {
        label: _row(methods[label][0], 100 * relative_error(path[early], truth[early]))
        for label, path in predictions.items()
    }
    duration = 20 if lab.quick else 1000
    true = _true_orbit(duration)
    runs: dict[str, Callable[[], Orbit]] = {
        TRUE: lambda: true,
        "True, started 0.001 away": partial(_true_orbit, duration, 0.001 / np.sqrt(3)),
    }
    runs |= {
        label: partial(follow_orbit, model, _LORENZ_START, 0.01, duration)
        for label, (model, _) in methods.items()
    }
    rows, portraits = {}, []
    for label, run in runs.items():
        try:
            orbit = run()
        except DivergenceError:
            rows[label] = Row([np.inf] * 3)
            continue
        stray = farthest_stray(orbit.states, true.states)
        rows[label] = Row([orbit.exponent, 100 * abs(orbit.exponent / true.exponent - 1), 100 * stray])
        if label in (TRUE, *methods):
            x, _, z = orbit.states[-3000:].T
            portraits.append(Panel("x, at the end of the long run", "z", {label: (x, z)}))
    return Outcome([first, *whole.tables, rows], [*whole.plot, portraits])


def generator(lab: Lab) -> Outcome:
    """Generator 1 after a fault of 10 ms at bus 7, from its own stator currents."""
    methods, duration = _both(lab, "generator", sensors=(0, 0.5)), 0.01
    halves = np.linspace(FAULT_START + duration, LOG_END, 201)
    log = generator_log(np.append(0, halves), np.array([duration]), np.array([7]))
    rest, times, truth = log[0, :, :2], halves[::2], log[1::2, :, :2]
    currents = np.stack([log[1:-1:2, :, 2:], log[2::2, :, 2:]], axis=-2)
    swings = {label: path - rest for label, path in _predictions(methods, truth, currents, times).items()}
    return _scored(methods, swings, truth - rest, times, ("delta - delta(0)", "omega - 1"))


def sensors(lab: Lab) -> Outcome:
    """The pendulum under a torque that is never held."""

    def torque(t: float, x: np.ndarray) -> float:
        return np.sin(t / 2) + 0.5 * np.cos(2.5 * t)

    labels = {1: "One sensor", 2: "Two sensors", 3: "Three sensors"}
    methods: Methods = {label: (lab.model(f"sensors_{k}"), {}) for k, label in labels.items()}
    times = _grid(10, 0.1)
    truth = smooth_response(PENDULUM, _at_rest(-np.pi / 2, np.pi / 2, 2), torque, times)
    return _scored(methods, _predictions(methods, truth, torque, times), truth, times, PENDULUM.state_names)


def bounds(lab: Lab) -> Outcome:
    """The three bounds beside the errors that they bound."""
    model, x0, times = lab.model("pendulum"), np.zeros(2), _grid(10, 0.1)
    found = error_bounds(model, x0, _slow_sine, times)
    truth = smooth_response(PENDULUM, x0[None], _slow_sine, times)[:, 0]
    cases = {
        "Held input": (found.held_input, held_response(PENDULUM, x0, _slow_sine, times)),
        "Direct": (found.direct, model.rollout(x0, _slow_sine, times)),
        "RK-2": (found.runge_kutta, model.rollout(x0, _slow_sine, times, scheme="rk2")),
    }
    rows, panels, size = {}, [], np.linalg.norm(truth, axis=1).max()
    for label, (bound, path) in cases.items():
        error = np.linalg.norm(path - truth, axis=1)
        rows[f"{label}, bound"], rows[f"{label}, measured"] = (
            Row(bound[_SHOWN].tolist()),
            Row(error[_SHOWN].tolist()),
        )
        lines = {"Bound": bound, "Measured": error, "Size of the motion": np.full(len(times), size)}
        whole = Panel(
            "t (s)", f"{label}: distance", {k: (times[1:], v[1:]) for k, v in lines.items()}, log=True
        )
        panels.append(
            (replace(whole, lines={k: (t[:10], v[:10]) for k, (t, v) in whole.lines.items()}), whole)
        )
    constants = [found.field_lipschitz, found.flow_lipschitz, found.input_error, found.step_error]
    return Outcome(
        [rows, {"Estimated": Row([*constants, found.network_error, size])}], list(zip(*panels, strict=True))
    )
