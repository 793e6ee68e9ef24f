"""Opens a saved policy, whichever algorithm made it."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from don_gym.agents.policies.actor import Actor
from don_gym.agents.policies.policy import FILE_NAME, Policy, Strategy
from don_gym.archive import FORMAT_VERSION, read_archive
from don_gym.deeponet import storage
from don_gym.envs.clock import Clock
from don_gym.envs.rules import Rules
from don_gym.files import PathLike


def load(folder: PathLike) -> Policy:
    """Open a policy from the folder that ``Policy.save`` wrote, or from its file."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / FILE_NAME
    header, arrays = read_archive(path, "policy", FORMAT_VERSION)

    def part(name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return header[name], {
            key.split("/", 1)[1]: a for key, a in arrays.items() if key.startswith(f"{name}/")
        }

    model = storage.unpack(*part("model"), path) if "model" in header else None
    rules = Rules.unpack(*part("rules"))
    clock = Clock(**header["clock"] | {"function": None, "horizon": header["clock"]["horizon"] or math.inf})
    controller: Strategy
    if header["algo"] == "mpc":
        from don_gym.agents.model_based.mpc import Planner

        controller = Planner.unpack(*part("controller"), model, rules, clock)
    elif header["algo"] == "pid":
        from don_gym.agents.model_based.pid import Pid

        controller = Pid.unpack(*part("controller"), model, rules, clock)
    else:
        controller = Actor.unpack(*part("controller"))
    return Policy(header["algo"], controller, header["task"], model, rules, clock, header["history"])
