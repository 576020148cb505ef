"""One-step tasks, and policies such as users write."""

import gymnasium
import numpy as np
import torch
from garage.np.baselines import ZeroBaseline
from garage.torch.policies.stochastic_policy import StochasticPolicy
from gymnasium import spaces
from torch import nn
from torch.distributions import Categorical

from shsodm_garage import PPO, SCRN, SHSODM, TRPO, VPG, VRSCRN, VRSHSODM, BatchedSampler

# With settings at which a few updates are enough.
ALGORITHMS = {
    SHSODM: {"radius": 0.2},
    VRSHSODM: {"radius": 0.2, "importance": "step"},
    SCRN: {"radius": 0.2, "rho": 0.3, "lipschitz": 0.1},
    VRSCRN: {"radius": 0.2, "rho": 0.3, "lipschitz": 0.1, "importance": "step"},
    TRPO: {"max_kl": 0.2, "fisher_damping": 0.01},
    VPG: {"learning_rate": 0.2},
    PPO: {"learning_rate": 0.1, "epochs": 2, "minibatch_size": 50, "clip_range": 0.5},
}


class Echo(gymnasium.Env):
    """Shows a bit, in some units, and pays for each part of the action that repeats it."""

    def __init__(self, action_space=None, offset=0.0, scale=1.0, shape=(2,), dtype=np.float64):
        high = 255 if dtype == np.uint8 else np.inf
        self.observation_space = spaces.Box(0 if high == 255 else -high, high, shape, dtype)
        self.action_space = action_space or spaces.Discrete(2)
        self.offset, self.scale = offset, scale

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.bit, space = int(self.np_random.integers(2)), self.observation_space
        self.shown = np.full(
            space.shape, self.offset + self.scale * (2 * self.bit - 1), space.dtype
        )
        return self.shown, {}

    def step(self, action):
        assert self.action_space.contains(action)
        said = action > 0 if isinstance(self.action_space, spaces.Box) else action
        return self.shown, float(np.mean(said == self.bit)), True, False, {}


class Logits(StochasticPolicy):
    def __init__(self, env_spec, *layers):
        super().__init__(env_spec, "Logits")
        self.layers = nn.Sequential(*layers)

    def forward(self, observations):
        return Categorical(logits=self.layers(observations)), {}


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Masked(Logits):
    """Forbids the last action."""

    def forward(self, observations):
        logits = self.layers(observations)
        forbidden = torch.arange(logits.shape[1]) == logits.shape[1] - 1
        return Categorical(logits=logits.masked_fill(forbidden, -torch.inf)), {}


def train(env, policy, kind=SHSODM, baseline=None, epochs=6):
    """The mean reward afterwards. Chance gets a half at most."""
    sampler = BatchedSampler(policy, env, seed=0, n_envs=25)
    algo = kind(env.spec, policy, baseline or ZeroBaseline(env.spec), sampler, **ALGORITHMS[kind])
    for _ in range(epochs):
        assert algo.update(sampler.obtain_episodes(100))["Step/Finite"]
    return sampler.obtain_episodes(100).rewards.mean()
