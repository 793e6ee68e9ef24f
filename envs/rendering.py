"""Frames and windows. pygame loads only when the first frame is drawn."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.error import ResetNeeded

from don_gym.envs.clock import Clock
from don_gym.envs.setup import Setup
from don_gym.envs.stepping.batch import Batch
from don_gym.envs.tasks import TASKS
from don_gym.envs.tracking import output_names, wrap
from don_gym.errors import positive, unknown
from don_gym.systems.system import System

RENDER_MODES = ["human", "rgb_array"]


def render_metadata(setup: Setup, mode: str | None, modes: Sequence[str] = RENDER_MODES) -> dict[str, Any]:
    """An env's metadata, after checking its render mode. A frame lasts the mean step, so videos run at real
    speed, unless that step is over a second or under a millisecond."""
    if mode is not None and mode not in modes:
        raise unknown("render_mode", mode, modes)
    rate = 1 / (_mean_step(setup.clock) if mode and setup.clock.function else setup.clock.typical)
    rate = round(rate) if abs(round(rate) - rate) < 0.005 * rate else round(rate, 2)
    return {"render_modes": list(modes), "render_fps": rate if 1 <= rate <= 1000 else 20}


def _mean_step(clock: Clock) -> float:
    """A dt function's mean step over an episode. A copy is asked, since it may count its calls."""
    rng, steps, t = np.random.default_rng(0), list[float](), 0.0
    with contextlib.suppress(Exception):  # what is wrong with the function is reported when a step needs it
        function = cloudpickle.loads(cloudpickle.dumps(clock.function))
        while len(steps) < 1000:
            steps.append(positive("dt", function(rng, t)))
            t = t + steps[-1] if t + steps[-1] < clock.horizon else 0.0
    return float(np.mean(steps)) if steps else clock.typical


def draw_frame(
    setup: Setup, state: np.ndarray, action: np.ndarray, t: float, context: np.ndarray | None = None
) -> np.ndarray:
    """The picture (height, width, 3) of a state (n,), a physical input (m,) and optionally the context."""
    from don_gym.envs.tasks.canvas import Canvas

    model = setup.model
    canvas = Canvas(learned=not isinstance(model, System), t=t)
    if setup.name:
        TASKS[setup.name].draw(canvas, state, action)
        return canvas.pixels()
    rules, names = setup.rules, output_names(model)
    starts, (middle, reach, period) = rules.starts[..., : len(names)], setup.domain()[:, : len(names)]
    known, turn = np.isfinite(reach), np.where(period > 0, period, 1)
    middle = np.where(known, middle, starts.mean((0, 1)))
    reach = np.where(known, reach, np.where(period > 0, period / 2, np.ptp(starts, (0, 1)) + np.pi))

    def on_gauge(x: np.ndarray) -> np.ndarray:
        return np.where(period > 0, middle + wrap(x - middle, period=turn), x)

    values, marks = [on_gauge(state[: len(names)]), action], np.full(len(names), np.nan)
    names, ranges = (
        names + model.action_names,
        [np.stack([middle - reach, middle + reach]), rules.action_limits],
    )
    if context is not None:
        marks[list(rules.tracked)] = context[rules.context.setpoints]
        names += getattr(model, "disturbance_names", ())
        values.append(context[rules.context.disturbances])
        ranges.append(rules.disturbance_limits)
    marks = np.pad(on_gauge(marks), (0, len(names) - len(marks)), constant_values=np.nan)
    canvas.gauges(names, np.hstack(values), np.hstack(ranges), marks.tolist())
    return canvas.pixels()


class Screen:
    """Draws one env's frames, and shows them in a window at the pace of its clock."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._shown_at = setup, 0.0
        self._window: Any = None

    def draw(self, batch: Batch, env: int) -> np.ndarray:
        """The current frame of one env of ``batch``."""
        if not batch.started:
            raise ResetNeeded("Call reset() before render().")
        return draw_frame(self.setup, batch.state[env], batch.input[env], batch.time[env], batch.context[env])

    def show(self, frame: np.ndarray, dt: float) -> None:
        """Show ``frame`` a time ``dt`` after the last one, but never wait longer than a quarter second."""
        from don_gym.envs.tasks.canvas import pygame

        if self._window is None:
            pygame.display.init()
            self._window = pygame.Window("don_gym", frame.shape[1::-1])
        time.sleep(max(0.0, self._shown_at + min(dt, 0.25) - time.monotonic()))
        pygame.event.pump()
        self._window.get_surface().blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        self._window.flip()
        self._shown_at = time.monotonic()

    def close(self) -> None:
        """Close the window, if one is open."""
        if self._window is not None:
            self._window.destroy()
            self._window = None
