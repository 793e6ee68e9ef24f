"""Agents that train on a surrogate, learning a system from scratch, and comparison with the truth."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from don_gym.agents.evaluation.comparison import compare
    from don_gym.agents.learning.loop import learn
    from don_gym.agents.loading import load
    from don_gym.agents.model_free.semi_mdp import SemiMDPPPO, SemiMDPSAC, SemiMDPTD3
    from don_gym.agents.policies.controller import Controller
    from don_gym.agents.policies.policy import Policy
    from don_gym.agents.training import train

__all__ = [
    "Controller",
    "Policy",
    "SemiMDPPPO",
    "SemiMDPSAC",
    "SemiMDPTD3",
    "compare",
    "learn",
    "load",
    "train",
]

# Names load on first use, so that running a saved policy needs neither torch nor JAX.
_HOMES = {
    "Controller": "policies.controller",
    "Policy": "policies.policy",
    "compare": "evaluation.comparison",
    "learn": "learning.loop",
    "load": "loading",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'don_gym.agents' has no attribute {name!r}")
    return getattr(import_module(f"don_gym.agents.{_HOMES.get(name, 'model_free.semi_mdp')}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
