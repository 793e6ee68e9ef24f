"""Every model that the experiments fit, and the folder in which they wait to be used again.

Ours are what ``fit`` makes of all the samples, told only which states are angles. The baselines' sizes and
efforts were chosen on seed 100, with other starts than the tests'.
"""

import json
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.storage import load
from don_gym.deeponet.surrogate import Surrogate
from don_gym.identification import fit
from don_gym.studies.baselines import Fnn, fit_fnn, fit_plain_deeponet
from don_gym.studies.datasets import Dataset
from don_gym.studies.training import Effort


@dataclass(frozen=True)
class Baseline:
    """A plain DeepONet, or if ``fnns`` is not 0, an ensemble of that many FNNs."""

    architecture: Architecture
    effort: Effort
    fnns: int = 0

    def run(self, data: Transitions, **options: Any) -> Surrogate | Fnn:
        """Fit it, with a ``seed`` and ``progress``."""
        a = self.architecture
        if not self.fnns:
            return fit_plain_deeponet(data, a, self.effort, **options)
        return fit_fnn(
            data,
            angles=a.angles,
            width=a.width,
            depth=a.depth,
            members=self.fnns,
            effort=self.effort,
            **options,
        )


@dataclass(frozen=True)
class Fit:
    """One model: ours, from ``fit`` with ``angles`` and ``iterations``, unless it is a ``baseline``."""

    data: Dataset
    angles: tuple[int, ...] = ()
    iterations: int | None = None
    baseline: Baseline | None = None

    @property
    def fnns(self) -> int:
        """How many FNNs the model is an ensemble of, or 0 for a DeepONet."""
        return self.baseline.fnns if self.baseline else 0

    def shrunk(self) -> "Fit":
        """The same fit on a tenth of the data and with hardly any training."""
        data = replace(self.data, samples=self.data.samples // 10)
        if self.baseline is None:
            return replace(self, data=data, iterations=3)
        effort = replace(
            self.baseline.effort, adam_steps=250, iterations=min(self.baseline.effort.iterations, 3)
        )
        return replace(self, data=data, baseline=replace(self.baseline, effort=effort))

    def settings(self) -> dict[str, Any]:
        """The fit as JSON would give it back."""
        return json.loads(json.dumps(asdict(self) | {"fnns": self.fnns}))

    def run(self, seed: int, progress: bool) -> Surrogate | Fnn:
        """Draw the data and fit. The model's recipe records the settings, and the CPU seconds of the fit."""
        data, start = self.data.draw(seed), time.process_time()
        model: Surrogate | Fnn
        if self.baseline:
            model = self.baseline.run(data, seed=seed, progress=progress)
        else:
            shown: Any = progress and "bar"
            model = fit(data, angles=self.angles, iterations=self.iterations, seed=seed, progress=shown)
        model.recipe.update(settings=self.settings(), cpu_seconds=round(time.process_time() - start, 1))
        return model


ADAM = Effort(adam_steps=40000, adam_rate=1e-3, adam_last_rate=2e-5, iterations=0)
"""The paper's optimiser. It gets wide networks, as it does badly on the small ones."""
_WIDE: dict[str, Any] = {"width": 48, "depth": 3, "trunk_width": 32, "trunk_depth": 2, "basis": 16}

_PENDULUM, _MORE_PENDULUM = Dataset("pendulum", 5000), Dataset("pendulum", 10000)
_PREDATOR_PREY, _CARTPOLE = Dataset("predator_prey", 2000), Dataset("cartpole", 20000)
_LORENZ, _GENERATOR = Dataset("lorenz", 20000, 0.02), Dataset("generator", 30000, 0.1)


def _paper(data: Dataset, states: int, inputs: int, sensors: int = 1) -> Fit:
    return Fit(data, baseline=Baseline(Architecture(states, inputs, sensors, form="paper", **_WIDE), ADAM))


def _compared(effort: Effort, fnns: int = 0, **size: Any) -> Fit:
    return Fit(_MORE_PENDULUM, baseline=Baseline(Architecture(2, 1, angles=(0,), **size), effort, fnns))


FITS = {
    "pendulum": Fit(_PENDULUM, angles=(0,)),
    "pendulum_paper": _paper(_PENDULUM, 2, 1),
    "predator_prey": Fit(_PREDATOR_PREY),
    "predator_prey_paper": _paper(_PREDATOR_PREY, 2, 1),
    "cartpole": Fit(_CARTPOLE, angles=(0,)),
    "cartpole_paper": _paper(_CARTPOLE, 4, 1),
    "lorenz": Fit(_LORENZ),
    "lorenz_paper": _paper(_LORENZ, 3, 0),
    "generator": Fit(_GENERATOR),
    "generator_paper": _paper(_GENERATOR, 2, 2, sensors=2),
    "compared_paper": _paper(_MORE_PENDULUM, 2, 1),
    "compared_adam": _compared(ADAM, **_WIDE),
    "compared": Fit(_MORE_PENDULUM, angles=(0,)),
    "fnn_adam": _compared(ADAM, fnns=3, width=64, depth=3),
    "fnn": _compared(Effort(iterations=80, patience=60), fnns=3, width=24),
    **{f"sensors_{k}": Fit(Dataset("swayed", 3000, 0.1, sensors=k), angles=(0,)) for k in (1, 2, 3)},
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
        wanted, path = self.fit(name), self.path(name)
        if not path.exists():
            wanted.run(self.seed, self.progress).save(path)
        return Fnn.load(path) if wanted.fnns else load(path)
