"""The paper's experiments, and its baselines, bounds and scores for use on any model."""

from don_gym.studies.baselines import Fnn, fit_fnn
from don_gym.studies.bounds import ErrorBounds, error_bounds
from don_gym.studies.chaos import Orbit, follow_orbit
from don_gym.studies.runner import reproduce
from don_gym.studies.scores import relative_error
from don_gym.studies.training import Effort

__all__ = [
    "Effort",
    "ErrorBounds",
    "Fnn",
    "Orbit",
    "error_bounds",
    "fit_fnn",
    "follow_orbit",
    "relative_error",
    "reproduce",
]
