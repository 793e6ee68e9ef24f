"""Runs a Program on a tile. Choosing the operation costs little once it is shared by all the lanes,
and no task or system ever needs compiling."""

import math
from typing import Any

import numpy as np

from don_gym.compute.dynamics import LANES
from don_gym.compute.functions import exp, sine, tanh
from don_gym.compute.jit import inner
from don_gym.compute.lanes import load, store, where
from don_gym.compute.program import Op

OP: Any = Op


@inner
def run(code: Any, memory: Any, values: int, inputs: int, results: int) -> None:
    """Run encoded instructions. Inputs start at row ``values``; outputs go to rows from ``results``."""
    for i in range(len(code)):
        line = code[i]
        op, target = np.int64(line.op), values + inputs + i
        a, b = load(memory, values + line.a), load(memory, values + line.b)
        if op == OP.constant:
            store(memory, target, line.constant)
            continue
        if op == OP.output:
            target = results + line.b
        elif op == OP.add:
            a = a + b
        elif op == OP.subtract:
            a = a - b
        elif op == OP.multiply:
            a = a * b
        elif op == OP.divide:
            a = a / b
        elif op == OP.negative:
            a = -a
        elif op == OP.absolute:
            a = abs(a)
        elif op == OP.minimum:
            a = np.fmin(a, b)
        elif op == OP.maximum:
            a = np.fmax(a, b)
        elif op == OP.floor:
            a = np.floor(a)
        elif op == OP.sqrt:
            a = np.sqrt(a)
        elif op == OP.sin:
            a = sine(a, 0.0)
        elif op == OP.cos:
            a = sine(a, 0.5)
        elif op == OP.exp:
            a = exp(a)
        elif op == OP.tanh:
            a = tanh(a)
        elif op == OP.less:
            a = where(a < b, 1.0, 0.0)
        elif op == OP.less_equal:
            a = where(a <= b, 1.0, 0.0)
        elif op == OP.equal:
            a = where(a == b, 1.0, 0.0)
        elif op == OP.logical_and:
            a = where((a == 0.0) | (b == 0.0), 0.0, 1.0)
        elif op == OP.logical_or:
            a = where((a == 0.0) & (b == 0.0), 0.0, 1.0)
        elif op == OP.logical_not:
            a = where(a == 0.0, 1.0, 0.0)
        elif op == OP.where:
            a = where(a == 0.0, load(memory, values + line.c), b)
        else:
            _by_lane(op, memory, target, values + line.a, values + line.b)
            continue
        store(memory, target, a)


@inner
def _by_lane(op: int, memory: Any, target: int, first: int, second: int) -> None:
    for lane in range(LANES):
        a, b = memory[first, lane], memory[second, lane]
        memory[target, lane] = math.log(a) if op == OP.log else a**b if op == OP.power else math.atan2(a, b)
