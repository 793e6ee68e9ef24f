"""The one form that all training data takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from don_gym.archive import FORMAT_VERSION, read_archive, write_archive
from don_gym.data.original import Original
from don_gym.errors import InputError, finite
from don_gym.files import PathLike, claim

_HEADER = ("state_names", "action_names", "disturbance_names", "notes", "units")
_PER_ROW = ("state", "action", "dt", "next_state", "offsets", "run", "disturbance", "measured")
_PER_ROW_OF_ENV = ("reward", "terminated", "truncated", "observation")


@dataclass(frozen=True, eq=False, init=False)
class Transitions:
    """N steps of a system with n states and m inputs, in physical units.

    Attributes:
        state: (N, n), at the start of each step.
        action: (N, m), the input held over the step; ``None`` or m = 0 for a system without one.
            For an input that varies inside the step, (N, sensors, m) with ``offsets``.
        dt: (N,), the steps' lengths in seconds; one number serves for all.
        next_state: (N, n), at the end of each step.
        offsets: (N, sensors), the seconds from the step's start at which each sensor read the input.
        run: (N,), for measured logs: rows with one label follow each other in time without a gap.
            ``fit`` trains on stretches of such runs, and on single steps where there are none.
        limits: (2, n), the hard stops at which states are clipped, infinite where there is none.
        disturbance: (N, d), inputs that are measured but cannot be set, held like the actions.
        measured: (N, 2, n), for logs with holes: false where ``state`` ([:, 0]) or ``next_state`` ([:, 1])
            has only a stand-in for a missing reading, which ``fit`` does not use.
        state_names, action_names, disturbance_names: one for each column.
        units: by column, where the source gives one.
        notes: what a reader left out of its source, and why.
        reward, terminated, truncated: (N,), as an env returned them. With rewards, ``fit`` makes a twin.
        starts: (k, n), states at which the env's episodes began.
        observation: (N, d), the env's observation at ``next_state``, where it is not the state itself.
        original: the env's spaces, step and time limit.
    """

    state: np.ndarray
    action: np.ndarray
    dt: np.ndarray
    next_state: np.ndarray
    offsets: np.ndarray | None
    run: np.ndarray | None
    limits: np.ndarray | None
    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    notes: tuple[str, ...]
    disturbance: np.ndarray
    disturbance_names: tuple[str, ...]
    measured: np.ndarray | None
    units: dict[str, str]
    reward: np.ndarray | None
    terminated: np.ndarray | None
    truncated: np.ndarray | None
    starts: np.ndarray | None
    observation: np.ndarray | None
    original: Original | None

    def __init__(
        self,
        state: ArrayLike,
        action: ArrayLike | None,
        dt: ArrayLike,
        next_state: ArrayLike,
        *,
        offsets: ArrayLike | None = None,
        run: ArrayLike | None = None,
        limits: ArrayLike | None = None,
        state_names: Sequence[str] = (),
        action_names: Sequence[str] = (),
        notes: Sequence[str] = (),
        disturbance: ArrayLike | None = None,
        disturbance_names: Sequence[str] = (),
        measured: ArrayLike | None = None,
        units: Mapping[str, str] | None = None,
        reward: ArrayLike | None = None,
        terminated: ArrayLike | None = None,
        truncated: ArrayLike | None = None,
        starts: ArrayLike | None = None,
        observation: ArrayLike | None = None,
        original: Original | None = None,
    ) -> None:
        x = _columns("state", state)
        if x.ndim != 2 or 0 in x.shape:
            raise InputError(f"state must have shape (N, n) with at least one row, not {x.shape}.")
        rows, n = x.shape
        u = np.zeros((rows, 0)) if action is None else _columns("action", action)
        if u.ndim != (2 if offsets is None else 3) or len(u) != rows:
            raise InputError(
                f"action must have shape ({rows}, m), or ({rows}, sensors, m) with offsets, not {u.shape}."
            )
        d = np.zeros((rows, 0)) if disturbance is None else _columns("disturbance", disturbance)
        if d.ndim != 2 or len(d) != rows:
            raise InputError(f"disturbance must have shape ({rows}, d), not {d.shape}.")
        h = finite("dt", dt)
        h = _shaped("dt", np.full(rows, h) if h.ndim == 0 else h, (rows,))
        if (h <= 0).any():
            raise InputError(f"dt must be positive, but row {np.argmax(h <= 0)} has {h[h <= 0][0]:g}.")
        fields = {
            "state": x,
            "action": u,
            "dt": h,
            "next_state": _shaped("next_state", _columns("next_state", next_state), x.shape),
            "offsets": None
            if offsets is None
            else _shaped("offsets", finite("offsets", offsets), u.shape[:2]),
            "run": None if run is None else _shaped("run", np.asarray(run, np.int64), (rows,)),
            "limits": None if limits is None else _shaped("limits", np.asarray(limits, float), (2, n)),
            "state_names": _names("state_names", state_names, n, "x"),
            "action_names": _names("action_names", action_names, u.shape[-1], "u"),
            "notes": tuple(notes),
            "disturbance": d,
            "disturbance_names": _names("disturbance_names", disturbance_names, d.shape[1], "d"),
            "measured": None
            if measured is None
            else _shaped("measured", np.asarray(measured, bool), (rows, 2, n)),
            "units": dict(units or {}),
            "reward": None if reward is None else _shaped("reward", finite("reward", reward), (rows,)),
            "starts": None if starts is None else _table("starts", starts, None, n),
            "observation": None if observation is None else _table("observation", observation, rows, None),
            "original": original,
        }
        for name, flags in (("terminated", terminated), ("truncated", truncated)):
            fields[name] = None if flags is None else _shaped(name, np.asarray(flags, bool), (rows,))
        vars(self).update(fields)

    @property
    def inputs(self) -> np.ndarray:
        """A model's input: ``action``, with the disturbances after it along its last axis."""
        held = (
            self.disturbance
            if self.offsets is None
            else self.disturbance[:, None].repeat(self.action.shape[1], 1)
        )
        return np.concatenate([self.action, held], axis=-1)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The actions, and then the disturbances."""
        return self.action_names + self.disturbance_names

    def __len__(self) -> int:
        return len(self.dt)

    def __getitem__(self, rows: slice | np.ndarray) -> "Transitions":
        """The rows that a slice, a mask or an index array picks."""
        arrays = self._arrays(_PER_ROW + _PER_ROW_OF_ENV)
        return replace(self, **{name: value[rows] for name, value in arrays.items()})

    @classmethod
    def concatenate(cls, parts: Sequence["Transitions"]) -> "Transitions":
        """The rows of several data sets of one system, in order. The first one's env is the original."""
        parts = list(parts)
        if not parts or not all(isinstance(part, Transitions) for part in parts):
            raise InputError("concatenate takes a list of at least one Transitions.")
        first = parts[0]
        joined: dict[str, Any] = {}
        for part in parts:
            if (part.state_names, part.input_names) != (first.state_names, first.input_names):
                raise InputError(f"Only data with the same columns can be joined, not {first} and {part}.")
        for name in _PER_ROW + _PER_ROW_OF_ENV:
            arrays = [getattr(part, name) for part in parts]
            if all(array is None for array in arrays):
                continue
            if name == "measured":
                whole = [np.ones((len(part), 2, part.state.shape[1]), bool) for part in parts]
                arrays = [full if a is None else a for a, full in zip(arrays, whole, strict=True)]
            if any(array is None for array in arrays) or len({array.shape[1:] for array in arrays}) > 1:
                raise InputError(
                    f"These data cannot be joined: their `{name}` is missing or differs in shape."
                )
            if name == "run":  # labels must not merge the runs of different parts
                shifts = np.cumsum([0, *(np.ptp(labels) + 1 for labels in arrays[:-1])])
                arrays = [labels - labels.min() + shift for labels, shift in zip(arrays, shifts, strict=True)]
            joined[name] = np.concatenate(arrays)
        starts = [part.starts for part in parts if part.starts is not None]
        limits = np.array([part.limits for part in parts if part.limits is not None])
        return replace(
            first,
            **joined,
            starts=np.concatenate(starts) if starts else None,
            limits=np.stack([limits[:, 0].min(0), limits[:, 1].max(0)])
            if len(limits) == len(parts)
            else None,
            notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
            units={name: unit for part in parts for name, unit in part.units.items()},
        )

    def __repr__(self) -> str:
        return f"Transitions({len(self)} steps, state={self.state_names}, action={self.action_names})"

    def _arrays(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write one safetensors file, which ``Transitions.load`` and ``don-gym fit`` read."""
        header = {name: getattr(self, name) for name in _HEADER}
        header["original"] = self.original and self.original.pack()
        arrays = self._arrays((*_PER_ROW, *_PER_ROW_OF_ENV, "limits", "starts"))
        return write_archive(claim(path, overwrite=overwrite), "data", FORMAT_VERSION, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Transitions":
        """Read a file that ``save`` wrote."""
        header, arrays = read_archive(path, "data", FORMAT_VERSION)
        original = header.pop("original", None)
        return cls(**{**header, **arrays}, original=original and Original.unpack(original))


def _columns(name: str, value: ArrayLike) -> np.ndarray:
    array = finite(name, value)
    return array[:, None] if array.ndim == 1 else array


def _table(name: str, value: ArrayLike, rows: int | None, columns: int | None) -> np.ndarray:
    array = np.atleast_2d(_columns(name, value))
    return _shaped(name, array, (rows or max(len(array), 1), columns or array.shape[-1]))


def _shaped(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
    return array


def _names(label: str, names: Sequence[str], count: int, prefix: str) -> tuple[str, ...]:
    if len(names) == 0:
        return tuple(f"{prefix}{i}" for i in range(count))
    if isinstance(names, str) or len(names) != count or len(set(names)) != count:
        raise InputError(f"{label} must list {count} different names, not {names!r}.")
    return tuple(map(str, names))
