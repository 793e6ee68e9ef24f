"""Interquartile means with stratified bootstrap intervals (Agarwal et al., NeurIPS 2021)."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import trim_mean

RESAMPLES, CURVE_POINTS = 2000, 40
Result = dict[str, Any]


def estimate(strata: Sequence[np.ndarray]) -> dict[str, Any]:
    """The IQM of all the runs, and its 95 % interval from resampling the runs (k, ...) of each stratum."""
    rng = np.random.default_rng(0)
    middle = trim_mean(np.concatenate(strata), 0.25)
    if min(map(len, strata)) < 2:
        return {"iqm": middle.tolist(), "interval": None}
    drawn = np.hstack([runs[rng.integers(len(runs), size=(RESAMPLES, len(runs)))] for runs in strata])
    interval = np.quantile(trim_mean(drawn, 0.25, axis=1), [0.025, 0.975], axis=0)
    return {"iqm": middle.tolist(), "interval": interval.tolist()}


def groups(results: list[Result]) -> list[dict[str, Any]]:
    """One entry for each task, algorithm and timing, over its seeds."""
    return [
        {
            "task": task,
            "algo": algo,
            "timing": timing,
            "scored_on": runs[0]["scored_on"],
            "seeds": [run["seed"] for run in runs],
            "returns": [run["return"] for run in runs],
            **estimate([_column(runs, "return")]),
            **{key: float(_column(runs, key).mean()) for key in ("decisions", "seconds")},
            "curve": _curve([run["curve"] for run in runs]),
        }
        for (task, algo, timing), runs in _by(results, "task", "algo", "timing").items()
    ]


def overall(results: list[Result]) -> list[dict[str, Any]]:
    """Each algorithm and timing over all the tasks, on a scale from random actions (0) to the best run (1).

    A timing may change what a return means, so each task and timing has a scale of its own.
    """
    scales = {}
    for key, runs in _by(results, "task", "timing").items():
        floor = runs[0]["random_return"]
        scales[key] = floor, abs(np.nanmax(_column(runs, "return")) - floor) or 1.0
    tasks, entries = len(_by(results, "task")), []
    for (algo, timing), runs in _by(results, "algo", "timing").items():
        strata = [
            (_column(own, "return") - scales[key][0]) / scales[key][1]
            for key, own in _by(runs, "task", "timing").items()
        ]
        if len(strata) == tasks > 1:
            entries.append({"algo": algo, "timing": timing, "runs": len(runs), **estimate(strata)})
    return entries


def _by(results: list[Result], *keys: str) -> dict[tuple[Any, ...], list[Result]]:
    grouped = defaultdict(list)
    for result in results:
        grouped[tuple(result[key] for key in keys)].append(result)
    return grouped


def _column(runs: list[Result], key: str) -> np.ndarray:
    return np.array([run[key] for run in runs], float)


def _curve(curves: list[list[Result]]) -> dict[str, Any] | None:
    """Over the steps that every seed covers."""
    if not all(curves):
        return None
    steps = np.linspace(max(c[0]["steps"] for c in curves), min(c[-1]["steps"] for c in curves), CURVE_POINTS)
    values = np.array([np.interp(steps, _column(c, "steps"), _column(c, "return")) for c in curves])
    return {"steps": steps.tolist(), **estimate([values])}
