"""Does the runs that a sweep's folder lacks, and summarises all of them."""

import json
import sys
from contextlib import closing, redirect_stdout
from pathlib import Path
from typing import Any

from don_gym.agents.evaluation.sweep import statistics
from don_gym.agents.evaluation.sweep.job import FORMAT_VERSION, RESULT
from don_gym.agents.evaluation.sweep.plan import Run, read_plan
from don_gym.agents.evaluation.sweep.workers import on_processes, on_ray
from don_gym.agents.training import require_tensorboard
from don_gym.errors import InputError
from don_gym.files import check_version, claim, to_json, write_atomic
from don_gym.progress import progress_bar
from don_gym.reports.sweep import write_report

_MARK = "sweep.json"


def sweep(
    file: Path,
    out: Path,
    *,
    seed: int = 0,
    jobs: int | None = None,
    ray: str | None = None,
    tensorboard: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Run the sweep of ``file`` into ``out``, and return what ``summary.json`` then holds."""
    runs = read_plan(file, seed)
    if tensorboard and ray is None:
        require_tensorboard()
    claim(out, overwrite=overwrite or (out / _MARK).exists(), folder=True)
    if (out / _MARK).exists():
        _read(out / _MARK)
    write_atomic(out / _MARK, to_json({"format": "don_gym.sweep", "format_version": FORMAT_VERSION}))

    due, failed = [run for run in runs if _result(out, run) is None], {}
    if due:
        work = on_processes(due, tensorboard, jobs) if ray is None else on_ray(due, tensorboard, jobs, ray)
        # Ray prints its warnings, and standard output is for the result.
        with redirect_stdout(sys.stderr), progress_bar("Sweeping", len(due)) as report, closing(work):
            report(0, f"{len(due)} of {len(runs)} runs to do")
            for done, (run, outcome) in enumerate(work, 1):
                if isinstance(outcome, str):
                    failed[run.name] = outcome
                    print(f"{run.name} failed: {outcome}", file=sys.stderr)
                else:  # the result goes last, since it marks the run as finished
                    for name in sorted(outcome, key=lambda name: name == RESULT):
                        write_atomic(out / "runs" / run.name / name, outcome[name])
                report(done, run.name)

    results = {run.name: result for run in runs if (result := _result(out, run))}
    summary = {
        "format_version": FORMAT_VERSION,
        "runs": list(results),
        "reused": len(runs) - len(due),
        "failed": failed,
        "groups": statistics.groups(list(results.values())),
        "overall": statistics.overall(list(results.values())),
    }
    write_atomic(out / "summary.json", to_json(summary))
    write_report(out, summary)
    return summary


def _result(out: Path, run: Run) -> dict[str, Any] | None:
    path = out / "runs" / run.name / RESULT
    return _read(path) if path.exists() else None


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it to go on.") from None
    check_version(path, version, FORMAT_VERSION)
    return content
