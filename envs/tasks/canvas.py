"""The few shapes that tasks are drawn with. Coordinates run from -1 to 1, with y upwards."""

import contextlib
import io
import math
from collections.abc import Sequence

import numpy as np

with contextlib.redirect_stdout(io.StringIO()):  # pygame's greeting would spoil a command's JSON
    import pygame

SIZE = 400
_FINE = 2 * SIZE  # drawn at twice the size and scaled down, which smooths the edges
_INK, _FAINT, _TRUE, _LEARNED = "#1c2430", "#d8dde5", "#0072b2", "#d55e00"
Point = tuple[float, float]


def _pixel(point: Point) -> tuple[float, float]:
    x, y = np.clip(point, -10, 10)
    return (1 + x) * _FINE / 2, (1 - y) * _FINE / 2


class Canvas:
    """One frame, captioned with the kind of dynamics and the time."""

    def __init__(self, learned: bool, t: float) -> None:
        pygame.font.init()
        self._surface, self._font = pygame.Surface((_FINE, _FINE)), pygame.font.Font(None, 42)
        self._surface.fill("white")
        self._colour = _LEARNED if learned else _TRUE
        self._text("DeepONet" if learned else "True", topleft=(-0.94, 0.94))
        self._text(f"t = {t:.2f} s" if t == 0 or 0.01 <= t < 1e4 else f"t = {t:.3g} s", topright=(0.94, 0.94))

    def _text(self, text: str, font: pygame.font.Font | None = None, **anchor: Point) -> None:
        image = (font or self._font).render(text.replace("\0", ""), True, _INK)
        self._surface.blit(image, image.get_rect(**{name: _pixel(point) for name, point in anchor.items()}))

    def line(self, start: Point, end: Point) -> None:
        """A thin line."""
        pygame.draw.line(self._surface, _INK, _pixel(start), _pixel(end), 4)

    def box(self, corner: Point, opposite: Point, colour: str = _INK) -> None:
        """A filled rectangle."""
        (left, right), (top, bottom) = np.sort(np.transpose([_pixel(corner), _pixel(opposite)]))
        pygame.draw.rect(self._surface, colour, (left, top, right - left, bottom - top), border_radius=6)

    def pole(self, pivot: Point, tip: Point, width: float = 0.09) -> None:
        """A rod with round ends, on a hinge."""
        a, b, radius = np.array(_pixel(pivot)), np.array(_pixel(tip)), width * _FINE / 4
        across = (b - a)[::-1] * [1, -1] * radius / max(float(np.linalg.norm(b - a)), 1e-9)
        corners = np.array([a + across, b + across, b - across, a - across])
        pygame.draw.polygon(self._surface, self._colour, corners.tolist())
        for centre, colour, size in (
            (a, self._colour, radius),
            (b, self._colour, radius),
            (a, "white", radius / 3),
        ):
            pygame.draw.circle(self._surface, colour, centre.tolist(), size)

    def effort(self, action: float) -> None:
        """A bar along the bottom that shows an action between -1 and 1."""
        self.box((-0.5, -0.92), (0.5, -0.88), _FAINT)
        self.box((0, -0.92), (action / 2, -0.88))

    def gauges(
        self, names: Sequence[str], values: np.ndarray, ranges: np.ndarray, marks: Sequence[float] = ()
    ) -> None:
        """A labelled bar for each value, over its range (2, k), with target marks, NaN for none.

        Many bars go into several columns.
        """
        columns = math.ceil(math.sqrt(len(names) / 8))
        rows, stride = math.ceil(len(names) / columns), 1.8 / columns
        pitch, length = min(0.5, 1.6 / rows), stride - 0.1
        font, letters = (
            pygame.font.Font(None, min(42, round(260 * pitch))),
            max(4, round(length / min(pitch, 0.16) * 4) - 9),
        )

        def place(value: float, i: int) -> float:
            return length * float(np.clip((value - ranges[0, i]) / (np.ptp(ranges[:, i]) or 1), 0, 1))

        for i, name in enumerate(names):
            x, y = -0.85 + stride * (i // rows), pitch * ((rows - 1) / 2 - i % rows) - 0.08
            label = name if len(name) <= letters else f"…{name[1 - letters :]}"
            self._text(f"{label} = {values[i]:.4g}", font, bottomleft=(x, y + pitch / 6))
            self.box((x, y - pitch / 7), (x + length, y + pitch / 7), _FAINT)
            self.box((x, y - pitch / 7), (x + place(values[i], i), y + pitch / 7), self._colour)
            if len(marks) and not math.isnan(marks[i]):
                mark = x + place(marks[i], i)
                self.line((mark, y - pitch / 4), (mark, y + pitch / 7))

    def pixels(self) -> np.ndarray:
        """The frame, (SIZE, SIZE, 3) uint8."""
        return (
            pygame.surfarray.array3d(pygame.transform.smoothscale(self._surface, (SIZE, SIZE)))
            .swapaxes(0, 1)
            .copy()
        )
