"""Compiled code that deals the rows of spans out to the lanes of a vector register, and walks along them.

Each lane has a share of the rows, which lie end to end. One that is through with its share goes on into the
next, where it only repeats that lane's work. So no lane needs to be kept from writing.
"""

from typing import Any

from don_gym.compute.jit import inline, inner
from don_gym.compute.machine import DOUBLES
from don_gym.compute.simd.lanes import anywhere
from don_gym.compute.simd.matrices import at

SPAN, ROW, PLACE = range(3)
"""A lane's ``cursors``: its span, its row and its place among the spans' rows, both at time 0."""
BEGIN, END, SHARE = range(3)
"""A lane's ``times``: that of its span's first row and of its last, and the length of its share."""


@inline
def _enter(spans: Any, span: int, place: int, begin: int, lane: int, m: Any) -> None:
    """Put a lane in a ``span``, whose first row has this ``place`` and comes at the time ``begin``."""
    m.cursors[SPAN, lane], m.cursors[ROW, lane] = span, spans[span, 0] - begin
    m.cursors[PLACE, lane] = place - begin
    m.times[BEGIN, lane], m.times[END, lane] = begin, begin + spans[span, 1] - spans[span, 0] - 1


@inner
def deal(spans: Any, total: int, steps: int, m: Any) -> int:
    """Have each lane's share begin at the time 0, and return the length of the longest.

    That is so many ``steps``, or for 0 as few as whole spans allow.
    """
    split = steps > 0
    for span in range(0 if split else len(spans)):
        steps = max(steps, spans[span, 1] - spans[span, 0], (total - 1) // DOUBLES + 1)
    while True:
        span = begun = place = 0
        for lane in range(DOUBLES):
            _enter(spans, span % len(spans), begun % total, begun - place, lane, m)
            while span < len(spans) and begun + spans[span, 1] - spans[span, 0] <= place + steps:
                span, begun = span + 1, begun + spans[span, 1] - spans[span, 0]
            end = min(place + steps, total) if split else begun
            m.times[SHARE, lane], place = end - place, end
        if place == total:
            return steps
        steps += 1 + steps // 32


@inner
def _cross(spans: Any, total: int, t: int, m: Any) -> None:
    for lane in range(DOUBLES):
        while not m.times[BEGIN, lane] <= t <= m.times[END, lane]:
            forwards = t > m.times[END, lane]
            span = m.cursors[SPAN, lane] + (1 if forwards else -1)
            span = span * (span < len(spans)) if span >= 0 else len(spans) - 1
            length = spans[span, 1] - spans[span, 0]
            begin = int(m.times[END, lane] + 1 if forwards else m.times[BEGIN, lane] - length)
            place = m.cursors[PLACE, lane] + begin
            _enter(spans, span, place + total * ((place < 0) - (place >= total)), begin, lane, m)


@inline
def move(spans: Any, total: int, t: int, m: Any) -> None:
    """Have each lane in the span of its row at the time ``t``. The first span follows the last."""
    if anywhere((at(m.times, BEGIN) > t) | (at(m.times, END) < t)):
        _cross(spans, total, t, m)
