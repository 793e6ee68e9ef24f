"""Runs a Program on a tile. Choosing the operation costs little once it is shared by all the lanes,
and no task or system ever needs compiling."""

import math
from typing import Any

import numpy as np

from don_gym.compute.bytecode import Op
from don_gym.compute.dynamics import LANES
from don_gym.compute.jit import inner
from don_gym.compute.simd.functions import exp, sine, tanh
from don_gym.compute.simd.lanes import fill, load, store, unfused_product, where

OP: Any = Op


@inner
def run(code: Any, memory: Any, values: int, inputs: int, results: int) -> None:
    """Run encoded instructions. Inputs start at row ``values``; outputs go to rows from ``results``."""
    a, held = fill(0.0), -1
    for i in range(len(code)):
        line = code[i]
        op, target, b = np.int64(line.op), values + inputs + i, values + line.b
        if line.a != held:
            a = load(memory, values + line.a)
        held = inputs + i
        if op == OP.affine:
            a = unfused_product(a, line.k) + line.m
        elif op == OP.blend:
            a = unfused_product(a, line.k) + unfused_product(load(memory, b), line.m)
        elif op == OP.add:
            a = a + load(memory, b)
        elif op == OP.subtract:
            a = a - load(memory, b)
        elif op == OP.multiply:
            a = a * load(memory, b)
        elif op == OP.output:
            target = results + line.c
        elif op == OP.constant:
            a = fill(line.k)
        elif op == OP.divide:
            a = a / load(memory, b)
        elif op == OP.absolute:
            a = abs(a)
        elif op == OP.minimum:
            a = np.fmin(a, load(memory, b))
        elif op == OP.maximum:
            a = np.fmax(a, load(memory, b))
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
            a = where(a < load(memory, b), 1.0, 0.0)
        elif op == OP.less_equal:
            a = where(a <= load(memory, b), 1.0, 0.0)
        elif op == OP.equal:
            a = where(a == load(memory, b), 1.0, 0.0)
        elif op == OP.logical_and:
            a = where((a == 0.0) | (load(memory, b) == 0.0), 0.0, 1.0)
        elif op == OP.logical_or:
            a = where((a == 0.0) & (load(memory, b) == 0.0), 0.0, 1.0)
        elif op == OP.logical_not:
            a = where(a == 0.0, 1.0, 0.0)
        elif op == OP.where:
            a = where(a == 0.0, load(memory, values + line.c), load(memory, b))
        else:
            _by_lane(op, memory, target, values + line.a, b)
            a = load(memory, target)
        store(memory, target, a)


@inner
def _by_lane(op: int, memory: Any, target: int, first: int, second: int) -> None:
    for lane in range(LANES):
        a, b = memory[first, lane], memory[second, lane]
        memory[target, lane] = math.log(a) if op == OP.log else a**b if op == OP.power else math.atan2(a, b)
