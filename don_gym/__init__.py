"""Learn a system's flow map with a DeepONet, and serve it as a Gymnasium environment with any time step."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from don_gym.envs.registry import register as _register
from don_gym.errors import InputError
from don_gym.version import __version__ as __version__

if TYPE_CHECKING:
    from don_gym.data.collect import collect
    from don_gym.data.transitions import Transitions
    from don_gym.deeponet.schemes import Tableau
    from don_gym.deeponet.storage import load
    from don_gym.deeponet.surrogate import Surrogate
    from don_gym.envs.task import Task
    from don_gym.identification import fit
    from don_gym.logs.reader import read_log

__all__ = ["InputError", "Surrogate", "Tableau", "Task", "Transitions", "collect", "fit", "load", "read_log"]

# Names load on first use, so that importing the package costs no more than importing Gymnasium.
_HOMES = {
    "Surrogate": "deeponet.surrogate",
    "Tableau": "deeponet.schemes",
    "Task": "envs.task",
    "Transitions": "data.transitions",
    "collect": "data.collect",
    "fit": "identification",
    "load": "deeponet.storage",
    "read_log": "logs.reader",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"don_gym.{_HOMES[name]}"), name)
    if name == "agents":
        return import_module("don_gym.agents")
    raise AttributeError(f"module 'don_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


_register()
