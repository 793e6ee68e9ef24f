"""Twins: an env's reward and termination, learned from its steps as short formulas."""

from don_gym.twins.learning import learn_task
from don_gym.twins.twin import Twin, end_margin, step_reward, twin_of
from don_gym.twins.verdict import twin_in_words

__all__ = ["Twin", "end_margin", "learn_task", "step_reward", "twin_in_words", "twin_of"]
