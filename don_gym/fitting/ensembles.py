"""The last stage: the chosen kind of model on all the rows, as several members or as their consensus."""

from dataclasses import replace

import numpy as np

from don_gym.data.record import Record, evenly
from don_gym.fitting.selection.linear import regressed
from don_gym.fitting.selection.search import Candidate, Search
from don_gym.fitting.selection.validation import FOLDS
from don_gym.fitting.training.estimate import Estimate, cost_per_row, improve, improve_wide, sample
from don_gym.fitting.training.field import mean_field
from don_gym.fitting.training.problem import filtered
from don_gym.fitting.training.step_size import agree, alike

LAST_WORK = 2e10
"""The multiplications of the last stage, unless three iterations on all the rows need more."""
MADE_UP_ROWS = 6000


def final_estimates(search: Search, best: Candidate, count: int) -> list[Estimate]:
    """``count`` members. More rows can derail the training of an unstable model, which is then undone."""
    members = _on_all_rows(search, best, count)
    if count > 1 or search.single:
        return members
    own, *others = search.scores(best, [*members, *best.estimates])
    return members if own < np.median(others) + 0.3 else [best.estimates[np.argmin(others)]]


def _on_all_rows(search: Search, best: Candidate, count: int) -> list[Estimate]:
    record, rng, runs, (x, u) = best.record, search.rng, best.record.runs, search.points(best)
    folds, field = best.estimates, best.field
    first_order, rk4 = search.first_order(field), replace(field, stages=4)
    # The weights can make up for the midpoint method at the log's own step, but not at an env's others.
    if field.stages == 2 and not first_order and not agree(rk4, field, x, u, field.longest):
        folds = [replace(each, field=replace(each.field, stages=4)) for each in folds]
    lead, field = folds[0], folds[0].field
    normal_equations = search.single * len(search.moving) * field.free.sum() ** 2 / 20
    work = len(record) / (1 + search.single) * (cost_per_row(field, record) + normal_equations)
    iterations = search.budget(int(np.clip(LAST_WORK / work, 3, 24)))

    def on_all(estimate: Estimate, spans: np.ndarray = runs) -> Estimate:
        if not first_order:
            return improve(estimate, record, spans, iterations)
        if field.kind == "network":
            return improve_wide(estimate, record, spans, max(200, lead.steps // 8), 5e-4, rng)
        return regressed(search, field, record, spans)

    def another() -> Estimate:
        fresh = replace(field, shown=field.shown & False).widened(field.width, 1 + len(field.deeper), rng)
        if first_order:
            return improve_wide(lead.changed(fresh), record, runs, max(lead.steps, 600), 1.2e-2, rng)
        # New random units that imitate the first member give its hidden states the same meaning.
        estimate = lead.changed(fresh.imitating(field, x, u))
        spans = sample(field, record, rng.permutation(runs) if search.single else runs, search.single)
        return on_all(improve(estimate, record, spans, search.budget(120 if search.single else 60)))

    if field.kind != "network":
        # With nothing random in them, members can only differ in their data.
        blocks = runs if search.single else evenly(runs, len(record) - 1)
        shares = rng.permutation(len(blocks)) % max(count, FOLDS)
        return [on_all(lead, blocks[shares != i] if count > 1 else runs) for i in range(count)]
    if count > 1 or first_order or len(folds) == 1:
        return [on_all(lead), *(another() for _ in range(count - 1))]
    # The folds' networks agree on the data and stray in different directions off them, so pooling is safer.
    hidden = len(field.scale) > len(search.moving)
    refitted = [improve(each, record, runs, iterations if hidden else iterations // 2) for each in folds]
    if search.single or search.width or search.depth or (hidden and (best.error < 0.08 or len(folds) < 3)):
        return [refitted[np.argmin(search.scores(best, refitted))]]
    if not hidden:
        return [lead.changed(mean_field(alike([estimate.field for estimate in refitted])))]
    return [_consensus(search, record, refitted)]


def _consensus(search: Search, record: Record, members: list[Estimate]) -> Estimate:
    """One network, fitted to the log together with the members' median response to made-up inputs.

    Hidden states mean something else in each member, which rules out a mean of their fields.
    """
    rng, p, length = search.rng, len(search.moving), int(np.clip(6 / record.step, 20, MADE_UP_ROWS // 16))
    origins = rng.integers(len(record), size=(2, MADE_UP_ROWS // length))
    # Each run blends the log's inputs from where it starts with those from somewhere else.
    u, turn = record.inputs, rng.uniform(0, np.pi / 2, (origins.shape[1], 1, record.inputs.shape[1]))
    own, other = u[(origins[..., None] + np.arange(length)) % len(u)] - u.mean(axis=0)
    inputs = np.vstack(
        np.clip(u.mean(axis=0) + np.cos(turn) * own + np.sin(turn) * other, u.min(0), u.max(0))
    )
    dt = np.tile(np.append(np.full(length - 1, record.step), 0), origins.shape[1])
    made = Record(np.zeros((len(dt), p)), inputs, dt)

    def response(member: Estimate) -> np.ndarray:
        assert member.noise is not None
        starts = filtered(member.field, record, record.runs, member.noise).states[origins[0]]
        return member.field.simulate(made, made.runs, starts)[:, :p]

    paths = np.array([response(member) for member in members])
    low, middle, high = np.quantile(paths, [0.25, 0.5, 0.75], axis=0)
    middle = np.clip(paths, low, high).mean(axis=0)
    # Once the members have parted, meeting again is chance.
    dissent = np.maximum.accumulate(
        (high - low + np.abs(middle) / 50).max(axis=1).reshape(-1, length), axis=1
    )
    ends = np.sum(dissent < 0.5, axis=1)
    made = replace(made, outputs=middle).pick((made.runs[:, :1] + np.outer(ends, [0, 1]))[ends > 10])
    both = Record(
        *(np.concatenate([getattr(r, name) for r in (record, made)]) for name in ("outputs", "inputs", "dt"))
    )
    typical = members[np.argmin(np.minimum(np.abs(paths - middle), 1).mean(axis=(1, 2)))]
    wider = typical.changed(typical.field.widened(typical.field.width * 3 // 2, 1, rng))
    pooled = improve(search.at_horizon(wider, 2.0), both, both.runs, search.budget(30))
    return pooled
