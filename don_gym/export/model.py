"""``Surrogate.step`` as an ONNX graph, with the trunk net folded as it is for the compiled step."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np

from don_gym.deeponet.folding import output_layer
from don_gym.deeponet.surrogate import Surrogate
from don_gym.export.graph import Graph, Value


def export_model(model: Surrogate, precision: str = "mixed") -> Any:
    """The graph from "state", "action" and "dt" to "next_state", and for an ensemble "uncertainty"."""
    graph, (n, m) = Graph(precision), (len(model.state_names), len(model.action_names))
    x, u = graph.input("state", n), graph.input("action", m) if m else None
    dt = graph.op("Unsqueeze", graph.input("dt"), graph.integers([1]))
    # A float32 dt that stands for the longest step may lie just above it.
    slack = 1e-9 if precision == "float64" else 2e-7
    pieces = graph.op("Max", graph.op("Ceil", dt * ((1 - slack) / model.max_step)), 1.0)
    h = dt / pieces
    last = output_layer(model.architecture, model.scaling, model.weights, tolerance=1e-10)
    basis = _chebyshev(h * (2 / model.max_step) - 1.0, last.shape[-1])

    def piece(index: Value, x: Value, doubt: Value) -> tuple[Value, Value]:
        inner = x.graph
        changes = [_member(model, i, last[i], x, u, basis, h) for i in range(model.members)]
        change = reduce(add, changes) / model.members
        due = inner.cast(inner.op("Less", index, pieces), inner.dtype)
        if model.members > 1:
            gaps = [(each - change) / model.scaling.spread for each in changes]
            variance = reduce(add, [gap * gap for gap in gaps]) @ np.full((n, 1), 1 / (n * model.members))
            doubt = doubt + due * inner.op("Sqrt", variance)
        return x + due * change, inner.op("Identity", doubt)

    most = graph.op("ReduceMax", pieces, keepdims=0)
    x, doubt = graph.repeat(most, piece, x, dt * 0.0)
    graph.output("next_state", x.clip(*model.limits), n)
    if model.members > 1:
        graph.output("uncertainty", graph.op("Squeeze", doubt, graph.integers([1])))
    names = ("state_names", "action_names", "max_step", "domain")
    return graph.finish("model", {name: getattr(model, name) for name in names})


def _chebyshev(z: Value, terms: int) -> Value:
    """(N, terms, 1), the first Chebyshev polynomials of ``z`` (N, 1)."""
    graph, columns, twice = z.graph, [z * 0.0 + 1.0, z], z * 2.0
    while len(columns) < terms:
        columns.append(twice * columns[-1] - columns[-2])
    return graph.op("Unsqueeze", graph.op("Concat", *columns, axis=1), graph.integers([2]))


def _member(
    model: Surrogate, member: int, last: np.ndarray, x: Value, u: Value | None, basis: Value, h: Value
) -> Value:
    """The change (N, n) of the state over one piece, by one network."""
    a, graph = model.architecture, x.graph
    angles = x.columns(a.periodic) if a.periodic else None
    # ONNX Runtime has long had a sine for doubles, but not a cosine.
    parts = [graph.op("Sin", angles), graph.op("Sin", angles + np.pi / 2)] if angles else []
    parts += [x.columns(a.plain)] if a.plain else []
    parts += [u, *[graph.op("Mul", u, 0.0)] * (a.sensors - 1)] if u else []
    features = graph.op("Concat", *parts, axis=1)

    def layer(name: str, z: Value) -> Value:
        kernel, bias = (model.weights[f"branch/{name}/{part}"][member] for part in ("kernel", "bias"))
        return graph.op("Tanh", z @ kernel + bias)

    def branch(features: Value) -> Value:
        z = scaled = (features - model.scaling.center) / model.scaling.width
        first, second = layer("u", z), layer("v", z)
        for i in range(a.depth):
            z = second + layer(f"hidden{i}", z) * (first - second)
        return graph.op("Concat", z, scaled, axis=1) @ last[:-1].reshape(len(last) - 1, -1) + last[-1].ravel()

    series = branch(features)
    if a.mirror:
        series = (series - branch(features * a.mirror_signs)) * 0.5
    series = graph.op("Reshape", series, graph.integers([-1, *last.shape[1:]]))
    output = graph.op("Squeeze", series @ basis, graph.integers([2]))
    return output * h if a.form == "increment" else output - x
