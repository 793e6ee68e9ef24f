"""Frames and windows. pygame loads only when the first frame is drawn."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from don_gym.envs.setup import Setup
from don_gym.envs.stepping.batch import Batch
from don_gym.envs.tasks import TASKS
from don_gym.errors import unknown
from don_gym.systems.system import System

RENDER_MODES = ["human", "rgb_array"]


def render_metadata(setup: Setup, mode: str | None, modes: Sequence[str] = RENDER_MODES) -> dict[str, Any]:
    """An env's metadata, after checking its render mode. Videos run at real speed where they can."""
    if mode is not None and mode not in modes:
        raise unknown("render_mode", mode, modes)
    rate = round(1 / setup.clock.typical)
    return {"render_modes": list(modes), "render_fps": rate if 5 <= rate <= 100 else 20}


def draw_frame(setup: Setup, state: np.ndarray, action: np.ndarray, t: float) -> np.ndarray:
    """The picture (height, width, 3) of a state (n,) and a physical input (m,)."""
    from don_gym.envs.tasks.canvas import Canvas

    model = setup.model
    canvas = Canvas(learned=not isinstance(model, System), t=t)
    if setup.name:
        TASKS[setup.name].draw(canvas, state, action)
        return canvas.pixels()
    starts, middle, reach = setup.rules.starts, *setup.domain()[:2, : len(state)]
    known = np.isfinite(reach)
    middle, reach = (
        np.where(known, middle, starts.mean((0, 1))),
        np.where(known, reach, np.ptp(starts, (0, 1)) + np.pi),
    )
    ranges = np.hstack([[middle - reach, middle + reach], setup.rules.action_limits])
    canvas.gauges(model.state_names + model.action_names, np.append(state, action), ranges)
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
        return draw_frame(self.setup, batch.state[env], batch.input[env], batch.time[env])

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
