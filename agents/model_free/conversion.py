"""From a trained Stable-Baselines3 policy to the NumPy ``Actor`` that acts as it does."""

from typing import Any

import numpy as np
from stable_baselines3 import PPO, SAC
from torch import nn

from don_gym.agents.model_free.normalisation import CLIP, Units
from don_gym.agents.policies.actor import Actor
from don_gym.errors import InputError

_ACTIVATIONS = {nn.ReLU: "relu", nn.Tanh: "tanh", nn.SiLU: "silu"}


def to_actor(agent: Any, units: Units) -> Actor:
    """A copy of the actor of a SAC, TD3 or PPO that sees observations in ``units``."""
    policy = agent.policy
    if policy.activation_fn not in _ACTIVATIONS or agent.use_sde or list(_extractor(agent).parameters()):
        raise InputError(
            "A Policy holds an MLP with ReLU, Tanh or SiLU, without gSDE or a feature extractor. "
            "For other networks, use SemiMDPSAC, SemiMDPTD3 or SemiMDPPPO directly."
        )
    if isinstance(agent, PPO):
        layers, (kernel, bias) = _layers(policy.mlp_extractor.policy_net), *_layers(policy.action_net)
        spread = np.zeros_like(kernel), policy.log_std.detach().cpu().numpy()
        layers.append((np.hstack([kernel, spread[0]]), np.hstack([bias, spread[1]])))
    elif isinstance(agent, SAC):
        mean, spread = *_layers(policy.actor.mu), *_layers(policy.actor.log_std)
        layers = _layers(policy.actor.latent_pi)
        layers.append((np.hstack([mean[0], spread[0]]), np.hstack([mean[1], spread[1]])))
    else:
        layers = _layers(policy.actor.mu)
    return Actor(
        tuple(layers),
        activation=_ACTIVATIONS[policy.activation_fn],
        squash=not isinstance(agent, PPO),
        actions=agent.action_space.shape[0],
        center=units.center,
        scale=units.scale,
        clip=CLIP,
    )


def _extractor(agent: Any) -> nn.Module:
    return (agent.policy if isinstance(agent, PPO) else agent.actor).features_extractor


def _layers(network: nn.Module) -> list[tuple[np.ndarray, np.ndarray]]:
    return [
        (layer.weight.detach().cpu().numpy().T.copy(), layer.bias.detach().cpu().numpy().copy())
        for layer in network.modules()
        if isinstance(layer, nn.Linear)
    ]
