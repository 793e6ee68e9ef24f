"""SAC, TD3 and PPO that discount by elapsed time, for any env whose ``info`` has "dt".

They take the stock classes' arguments and one more, ``reference_dt``: the step length, in seconds, to which
``gamma``, ``gae_lambda`` and ``ent_coef`` refer. By default it is the mean step before the first update.
A step of length dt is discounted by gamma ** (dt / reference_dt), times ``info["discount"]`` if there is
one. So ``gamma=1`` leaves the discounting to an env's ``discount_rate``.
Under a wrapper such as ``RepeatAction``, dt is the length of the whole repeated step.
"""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium.spaces import Dict
from stable_baselines3 import PPO, SAC, TD3
from torch.nn.functional import mse_loss

from don_gym.agents.model_free import buffers
from don_gym.agents.model_free.whole_steps import WholeSteps
from don_gym.errors import InputError, positive


class _Timed:
    """What the three share: the reference step, and the choice of a buffer."""

    observation_space: Any
    env: Any
    _last_obs: Any
    _buffer_kwargs: ClassVar[str]
    """The name of the argument that holds the buffer's arguments."""
    _shared: ClassVar[dict[str, Any]]
    """The settings that the agent and its buffer share, with their defaults."""

    def __init__(self, *args: Any, reference_dt: float | None = None, **kwargs: Any) -> None:
        kwargs["reference_dt"] = reference_dt
        for name in self._shared.keys() & (kwargs.get(self._buffer_kwargs) or {}).keys():
            given = kwargs[self._buffer_kwargs][name]
            if kwargs.get(name, given) not in (given, self._shared[name]):
                raise InputError(
                    f"{name} is {kwargs[name]}, but {given} in {self._buffer_kwargs}. Give it once."
                )
            kwargs[name] = given
        reference_dt = kwargs.pop("reference_dt")
        self.reference_dt = None if reference_dt is None else positive("reference_dt", reference_dt)
        super().__init__(*args, **kwargs)

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: Any = None,
        reset_num_timesteps: bool = True,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        resets = reset_num_timesteps or self._last_obs is None
        if resets or getattr(self, "_whole_steps", None) is None:
            self._whole_steps = WholeSteps(self.env, just_reset=resets)
        stock = super()._setup_learn  # type: ignore[misc]
        return stock(total_timesteps, callback, reset_num_timesteps, *args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_whole_steps"]  # type: ignore[misc]

    def _update_info_buffer(self, infos: buffers.Infos, dones: np.ndarray | None = None) -> None:
        # The one place where the stock collectors hand over a step's infos before they store the step.
        super()._update_info_buffer(infos, dones)  # type: ignore[misc]
        self._whole_steps.correct(infos, dones)

    def _buffer_class(self, given: type | None, plain: type, for_dicts: type) -> type:
        if given is not None and not issubclass(given, plain):
            raise InputError(f"{given.__name__} does not store each step's dt, as a semi-MDP agent needs.")
        return given or (for_dicts if isinstance(self.observation_space, Dict) else plain)


class _OffPolicy(_Timed):
    replay_buffer: Any
    replay_buffer_class: Any
    replay_buffer_kwargs: dict[str, Any]
    gamma: float
    n_steps: int
    _buffer_kwargs = "replay_buffer_kwargs"
    _shared: ClassVar = {"gamma": 0.99, "n_steps": 1, "reference_dt": None}

    def _setup_model(self) -> None:
        self.replay_buffer_class = self._buffer_class(
            self.replay_buffer_class, buffers.TimedReplayBuffer, buffers.TimedDictReplayBuffer
        )
        self.replay_buffer_kwargs = self.replay_buffer_kwargs | {
            name: getattr(self, name) for name in self._shared
        }
        # The stock class warns that it cannot pass n_steps to a buffer that is not its own.
        n_steps, self.n_steps = self.n_steps, 1
        super()._setup_model()  # type: ignore[misc]
        self.n_steps = n_steps

    def load_replay_buffer(self, path: Any, truncate_last_traj: bool = True) -> None:
        """Take another run's steps, but keep this agent's ``gamma``, ``n_steps`` and ``reference_dt``."""
        before = self.replay_buffer
        super().load_replay_buffer(path, truncate_last_traj)  # type: ignore[misc]
        loaded, self.replay_buffer = self.replay_buffer, before
        self._buffer_class(type(loaded), buffers.TimedReplayBuffer, buffers.TimedDictReplayBuffer)
        self.replay_buffer, self.reference_dt = loaded, self.reference_dt or loaded.reference_dt
        for name in self._shared:
            setattr(loaded, name, getattr(self, name))


class SemiMDPTD3(_OffPolicy, TD3):
    """TD3 whose targets are discounted by each step's own length."""

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        super().train(gradient_steps, batch_size)
        self.reference_dt = self.replay_buffer.reference_dt


class SemiMDPSAC(_OffPolicy, SAC):
    """SAC whose targets are discounted by each step's own length, and whose entropy is paid by the second.

    A bonus for each step would pay an agent that picks its own dt for the number of its decisions.
    """

    def _draw(self, observations: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """Actions and their log-densities (batch, 1), without the checks of ``torch.distributions``."""
        if self.use_sde:
            actions, log_prob = self.actor.action_log_prob(observations)
            return actions, log_prob.reshape(-1, 1)
        mean, log_std, _ = self.actor.get_action_dist_params(observations)
        noise = torch.randn_like(mean)
        actions = torch.tanh(mean + log_std.exp() * noise)
        surprise = (noise.square() + math.log(2 * math.pi)) / 2 + log_std + torch.log(1 - actions**2 + 1e-6)
        return actions, -surprise.sum(dim=1, keepdim=True)

    @torch.no_grad()
    def _targets(self, batch: buffers.TimedSamples, ent_coef: torch.Tensor) -> torch.Tensor:
        actions, log_prob = self._draw(batch.next_observations)
        value = torch.cat(self.critic_target(batch.next_observations, actions), dim=1).amin(1, keepdim=True)
        soft_value = value - ent_coef * batch.durations * log_prob
        return batch.rewards + (1 - batch.dones) * batch.discounts * soft_value

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        self.policy.set_training_mode(True)
        tuner = self.ent_coef_optimizer
        self._update_learning_rate([self.actor.optimizer, self.critic.optimizer, *([tuner] if tuner else [])])
        weights, trailing = list(self.critic.parameters()), list(self.critic_target.parameters())
        records = []
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size, env=self._vec_normalize_env)
            if self.use_sde:
                self.actor.reset_noise()
            actions, log_prob = self._draw(batch.observations)
            if tuner is None or self.log_ent_coef is None:
                ent_coef = self.ent_coef_tensor
            else:
                ent_coef = self.log_ent_coef.detach().exp()
                excess = batch.durations * (log_prob.detach() + float(self.target_entropy))
                self.log_ent_coef.grad = -excess.mean().reshape(1)
                tuner.step()

            targets = self._targets(batch, ent_coef)
            values = self.critic(batch.observations, batch.actions)
            critic_loss = torch.stack([mse_loss(value, targets) for value in values]).sum() / 2
            _descend(self.critic.optimizer, critic_loss)

            value = torch.cat(self.critic(batch.observations, actions), dim=1).min(1, keepdim=True).values
            actor_loss = (ent_coef * batch.durations * log_prob - value).mean()
            _descend(self.actor.optimizer, actor_loss)

            if self._n_updates % self.target_update_interval == 0:
                with torch.no_grad():
                    for target, weight in zip(trailing, weights, strict=True):
                        target.lerp_(weight, self.tau)
                    for kept, mean in zip(self.batch_norm_stats_target, self.batch_norm_stats, strict=True):
                        kept.copy_(mean)
            self._n_updates += 1
            records.append((ent_coef.item(), actor_loss.item(), critic_loss.item()))

        self.reference_dt = self.replay_buffer.reference_dt
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        for name, mean in zip(("ent_coef", "actor_loss", "critic_loss"), np.mean(records, 0), strict=True):
            self.logger.record(f"train/{name}", mean)


def _descend(optimizer: torch.optim.Optimizer, loss: torch.Tensor) -> None:
    """One step, with gradients for this optimiser's weights alone."""
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]
    for weight in weights:
        weight.grad = None
    loss.backward(inputs=[weight for weight in weights if weight.requires_grad])
    optimizer.step()


class SemiMDPPPO(_Timed, PPO):
    """PPO whose GAE, lambda included, and whose bootstrap at a truncation go by each step's own length."""

    rollout_buffer: buffers.TimedRolloutBuffer
    _buffer_kwargs = "rollout_buffer_kwargs"
    _shared: ClassVar = {"reference_dt": None}

    def _setup_model(self) -> None:
        self.rollout_buffer_class = self._buffer_class(
            self.rollout_buffer_class, buffers.TimedRolloutBuffer, buffers.TimedDictRolloutBuffer
        )
        self.rollout_buffer_kwargs = self.rollout_buffer_kwargs | {"reference_dt": self.reference_dt}
        super()._setup_model()

    def _update_info_buffer(self, infos: buffers.Infos, dones: np.ndarray | None = None) -> None:
        super()._update_info_buffer(infos, dones)
        buffer = self.rollout_buffer
        buffer.record(infos)
        for i in np.flatnonzero([] if dones is None else dones):
            last = infos[i].get("terminal_observation")
            if last is not None and infos[i].get("TimeLimit.truncated", False):
                with torch.no_grad():
                    value = self.policy.predict_values(self.policy.obs_to_tensor(last)[0])
                buffer.cut_values[buffer.pos, i] = value.item()

    def train(self) -> None:
        self.reference_dt = self.rollout_buffer.reference_dt
        super().train()
