"""Every model that the experiments fit, and the folder in which they wait to be used again.

Sizes and efforts were chosen on seed 100, with other starts than the tests'.
"""

import json
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.storage import load
from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.projection import Projection, project_steps
from don_gym.fitting.steps import Effort, fit_steps
from don_gym.pretrained.recipes import RECIPES
from don_gym.studies.baselines import Fnn, fit_fnn
from don_gym.studies.datasets import Dataset


@dataclass(frozen=True)
class Fit:
    """One model.

    Attributes:
        longest: if not 0, longer steps of the data are left out, and the model splits such steps.
        fnns: if not 0, the model is an ensemble of this many FNNs and not a DeepONet.
    """

    data: Dataset
    architecture: Architecture
    effort: Effort | Projection
    longest: float = 0.0
    fnns: int = 0

    def shrunk(self) -> "Fit":
        """The same fit on a tenth of the data and with hardly any training."""
        effort = self.effort
        if isinstance(effort, Effort):
            effort = replace(effort, adam_steps=250, iterations=min(effort.iterations, 3))
        return replace(self, data=replace(self.data, samples=self.data.samples // 10), effort=effort)

    def settings(self) -> dict[str, Any]:
        """The fit as JSON would give it back."""
        return json.loads(json.dumps(asdict(self)))

    def run(self, seed: int, progress: bool) -> Surrogate | Fnn:
        """Draw the data and fit. The model's recipe records the settings, and the CPU seconds of the fit."""
        data, a = self.data.draw(seed), self.architecture
        data = data[data.dt <= self.longest] if self.longest else data
        start = time.process_time()
        model: Surrogate | Fnn
        if isinstance(self.effort, Projection):
            model = project_steps(data, a, self.effort, seed=seed)
        elif self.fnns:
            shape: dict[str, Any] = {"angles": a.angles, "width": a.width, "depth": a.depth}
            model = fit_fnn(
                data, members=self.fnns, effort=self.effort, seed=seed, progress=progress, **shape
            )
        else:
            model = fit_steps(data, a, self.effort, seed=seed, progress=progress)
        model.recipe.update(settings=self.settings(), cpu_seconds=round(time.process_time() - start, 1))
        return model


ADAM = Effort(adam_steps=40000, adam_rate=1e-3, adam_last_rate=2e-5, iterations=0)
"""The paper's optimiser. It gets wide networks, as it does badly on the small ones."""
_WIDE: dict[str, Any] = {"width": 48, "depth": 3, "trunk_width": 32, "trunk_depth": 2, "basis": 16}
_SECOND_ORDER = Effort(iterations=150, patience=60)

_PENDULUM, _MORE_PENDULUM = Dataset("pendulum", 5000), Dataset("pendulum", 10000)
_PREDATOR_PREY, _CARTPOLE = Dataset("predator_prey", 2000), Dataset("cartpole", 20000)
_LORENZ, _GENERATOR = Dataset("lorenz", 20000, 0.02), Dataset("generator", 30000, 0.1)
_ROD, _CART = Architecture(2, 1, angles=(0,)), Architecture(4, 1, angles=(0,), ignore=(2,), mirror=True)
_COMPARED = Effort(iterations=80, patience=60)


def _paper(data: Dataset, states: int, inputs: int, sensors: int = 1) -> Fit:
    return Fit(data, Architecture(states, inputs, sensors, form="paper", **_WIDE), ADAM)


FITS = {
    "pendulum": Fit(_PENDULUM, replace(_ROD, mirror=True), _SECOND_ORDER),
    "pendulum_paper": _paper(_PENDULUM, 2, 1),
    "predator_prey": Fit(_PREDATOR_PREY, Architecture(2, 1, width=20, depth=1), _SECOND_ORDER),
    "predator_prey_paper": _paper(_PREDATOR_PREY, 2, 1),
    "cartpole": Fit(_CARTPOLE, replace(_CART, trunk_width=3, basis=3), _SECOND_ORDER, longest=0.05),
    "cartpole_all_steps": Fit(_CARTPOLE, replace(_CART, basis=6), Effort(iterations=80)),
    "cartpole_paper": _paper(_CARTPOLE, 4, 1),
    "lorenz": Fit(_LORENZ, RECIPES["lorenz"].architecture, RECIPES["lorenz"].effort),
    "lorenz_paper": _paper(_LORENZ, 3, 0),
    "generator": Fit(_GENERATOR, RECIPES["generator"].architecture, RECIPES["generator"].effort),
    "generator_paper": _paper(_GENERATOR, 2, 2, sensors=2),
    "compared_paper": _paper(_MORE_PENDULUM, 2, 1),
    "compared_adam": Fit(_MORE_PENDULUM, replace(_ROD, **_WIDE), ADAM),
    "compared": Fit(_MORE_PENDULUM, _ROD, _COMPARED),
    "fnn_adam": Fit(_MORE_PENDULUM, replace(_ROD, width=64, depth=3), ADAM, fnns=3),
    "fnn": Fit(_MORE_PENDULUM, replace(_ROD, width=24), _COMPARED, fnns=3),
    **{
        f"sensors_{k}": Fit(
            Dataset("swayed", 3000, 0.1, sensors=k),
            replace(_ROD, sensors=k, depth=1, trunk_width=4, basis=4),
            Effort(iterations=60),
        )
        for k in (1, 2, 3)
    },
}


@dataclass(frozen=True)
class Lab:
    """Where one seed's experiments get their models: from ``folder`` if they are there, or else afresh."""

    folder: Path
    seed: int
    quick: bool = False
    progress: bool = True

    def fit(self, name: str) -> Fit:
        """How the model ``name`` is made under this budget."""
        return FITS[name].shrunk() if self.quick else FITS[name]

    def path(self, name: str) -> Path:
        """The file of the model ``name``."""
        return self.folder / "models" / f"{name}-seed{self.seed}.safetensors"

    def model(self, name: str) -> Any:
        """The ``Surrogate`` or ``Fnn`` called ``name``."""
        fit, path = self.fit(name), self.path(name)
        if not path.exists():
            fit.run(self.seed, self.progress).save(path)
        return Fnn.load(path) if fit.fnns else load(path)
