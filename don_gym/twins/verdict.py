"""How far a twin's reward and ends can be trusted, in words."""

from collections.abc import Mapping
from typing import Any

_POOR = 0.3
_FEW_ENDS = 5


def twin_in_words(held_out: Mapping[str, Any]) -> list[str]:
    """The lines that a twin adds to a model's verdict; none for any other model."""
    if "reward" not in held_out:
        return []
    reward, ends = held_out["reward"], held_out["termination"]
    if reward["error"] is None:
        lines = ["Reward: learned from too few steps to hold any out."]
    else:
        lines = [
            f"Reward: held-out error {reward['error']:.2g} a step, "
            f"{100 * reward['relative_error']:.2g} % of its spread."
        ]
    if not ends["ends"]:
        return [*lines, "Termination: none in the data, so the twin's episodes end only at the time limit."]
    return [
        *lines,
        f"Termination: held out, it missed {ends['missed']} of {ends['ends']} ends, "
        f"and ended {ends['false']} of {ends['steps'] - ends['ends']:,} other steps.",
    ]


def warnings_about(held_out: Mapping[str, Any]) -> list[str]:
    """What a user must know before training on the twin."""
    if "reward" not in held_out:
        return []
    warnings, ends = [], held_out["termination"]
    if (held_out["reward"]["relative_error"] or 0) > _POOR:
        warnings.append(
            "The reward is predicted poorly: it is noisy, rarely seen, or depends on something that is not "
            "observed. Collect more steps, or give the env a Task."
        )
    if 0 < ends["ends"] < _FEW_ENDS:
        warnings.append(f"Only {ends['ends']} of the episodes terminated, so where they do is a guess.")
    elif ends["missed"] + ends["false"] > max(_POOR * ends["ends"], 2):
        warnings.append(
            "Termination is predicted poorly: it is rarely seen, or depends on time, chance or something "
            "that is not observed. Collect more steps, or give the env a Task."
        )
    if held_out.get("observation", {}).get("relative_error", 0) > 0.03:
        warnings.append(
            "The env's observation is no simple function of its state, so the twin's differs from it."
        )
    return warnings
