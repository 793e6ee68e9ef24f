"""What a network is, apart from its weights. Free of JAX, so that envs can read it."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from don_gym.errors import InputError, unknown, whole

FORMS = ("increment", "paper")
STAGE_TIMES = {1: (0.0,), 2: (0.0, 0.5), 4: (0.0, 0.5, 0.5, 1.0)}
"""By the number of stages: where in the longest step each one looks, as in the midpoint and RK4 methods."""


@dataclass(frozen=True)
class Architecture:
    """The shape of a DeepONet.

    Attributes:
        states, inputs, sensors: n, m, and the number of input readings in a step.
        angles: states that enter as sine and cosine.
        ignore: states that the dynamics do not depend on, which stay out of the branch net.
        mirror: whether F(-x, -u) = -F(x, u) is built in.
        form: "increment" is x + h·scale·(β·τ); "paper" is offset + scale·(β·τ).
        width, depth: of the branch net's hidden layers.
        trunk_width, trunk_depth: of the trunk net's.
        basis: q, the entries of β and of τ for each state.
        stages: how often the branch net applies its layers. With more than one, the layers give a slope (n,),
            each stage reads it at x + STAGE_TIMES·max_step·scale·(the slope before), and β is those slopes.
        periods: a full turn of each of the ``angles``, by default 2π.
    """

    states: int
    inputs: int
    sensors: int = 1
    angles: tuple[int, ...] = ()
    ignore: tuple[int, ...] = ()
    mirror: bool = False
    form: str = "increment"
    width: int = 16
    depth: int = 2
    trunk_width: int = 6
    trunk_depth: int = 1
    basis: int = 5
    stages: int = 1
    periods: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name in ("states", "sensors", "width", "depth", "trunk_width", "trunk_depth", "basis"):
            whole(name, getattr(self, name))
        for name in ("angles", "ignore"):
            picked = tuple(sorted({whole(f"Each of {name}", i, 0) for i in getattr(self, name)}))
            if picked and picked[-1] >= self.states:
                raise InputError(f"{name} has the index {picked[-1]}, but there are {self.states} states.")
            object.__setattr__(self, name, picked)
        object.__setattr__(self, "periods", tuple(map(float, self.periods or [2 * np.pi] * len(self.angles))))
        if len(self.periods) != len(self.angles) or not all(0 < turn < np.inf for turn in self.periods):
            raise InputError(f"Each of the angles {self.angles} needs a positive period, not {self.periods}.")
        if self.stages != 1 and (
            self.stages not in STAGE_TIMES or self.basis != self.stages or self.sensors > 1
        ):
            raise InputError("A branch net of 2 or 4 stages needs a basis of that size, and held inputs.")
        if self.form not in FORMS:
            raise unknown("form", self.form, FORMS)
        if self.form == "paper" and (self.ignore or self.mirror):
            raise InputError(
                "The paper's form predicts the whole state, so it takes neither ignore nor mirror."
            )
        if not self.features:
            raise InputError(
                "Every state is ignored and there is no input, so there is nothing to learn from."
            )

    @property
    def turns(self) -> np.ndarray:
        """(n,), each angle's period, and 0 for the other states."""
        turns = np.zeros(self.states)
        turns[list(self.angles)] = self.periods
        return turns

    @property
    def periodic(self) -> list[int]:
        """The states that enter as sine and cosine. The paper's form must see an angle to predict it."""
        return [i for i in self.angles if i not in self.ignore and self.form != "paper"]

    @property
    def plain(self) -> list[int]:
        """The states that enter as they are."""
        return [i for i in range(self.states) if i not in self.periodic and i not in self.ignore]

    @property
    def features(self) -> int:
        """The length of the branch net's input."""
        return 2 * len(self.periodic) + len(self.plain) + self.sensors * self.inputs

    @property
    def mirror_signs(self) -> np.ndarray:
        """(features,), what negating the state and the input does to them: only the cosines stay."""
        signs = -np.ones(self.features)
        signs[len(self.periodic) : 2 * len(self.periodic)] = 1
        return signs

    def encode(self, x: Any, u: Any, xp: ModuleType = np) -> Any:
        """The unscaled branch input (..., features) of states (..., n) and inputs (..., sensors·m)."""
        angles = x[..., np.array(self.periodic, int)]
        if any(turn != 2 * np.pi for turn in self.periods):
            angles = angles * (2 * np.pi / self.turns[self.periodic])
        return xp.concatenate([xp.sin(angles), xp.cos(angles), x[..., np.array(self.plain, int)], u], axis=-1)

    def weight_shapes(self) -> dict[str, tuple[int, ...]]:
        """The name and shape of each of one member's weights."""
        shapes: dict[str, tuple[int, ...]] = {}
        nets = (
            ("branch", self.features, self.width, self.depth, self.states * self.basis // self.stages),
            ("trunk", 1, self.trunk_width, self.trunk_depth, self.states * self.basis),
        )
        for net, inputs, width, depth, outputs in nets:
            layers = {"u": (inputs, width), "v": (inputs, width), "out": (width + inputs, outputs)}
            layers |= {f"hidden{i}": (width if i else inputs, width) for i in range(depth)}
            for layer, shape in layers.items():
                shapes[f"{net}/{layer}/kernel"], shapes[f"{net}/{layer}/bias"] = shape, shape[1:]
        return shapes

    @property
    def parameters(self) -> int:
        """How many numbers one member's weights hold."""
        return sum(int(np.prod(shape)) for shape in self.weight_shapes().values())


class Scaling(NamedTuple):
    """The maps between physical units and the network's."""

    center: Any
    """(features,), subtracted from the branch input..."""
    width: Any
    """(features,), which is then divided by this."""
    offset: Any
    """(n,), added to the output in the paper's form; zero in the increment form."""
    scale: Any
    """(n,), multiplies β·τ."""
    spread: Any
    """(n,), the states' standard deviations in the data: the unit of errors and uncertainty."""
    max_step: Any
    """(), the longest step in seconds; the trunk sees 2h / max_step - 1."""
