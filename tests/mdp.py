"""A small MDP whose return can be differentiated exactly, and whose episodes can be listed."""

from itertools import product

import akro
import numpy as np
import torch
from garage import EnvSpec, EpisodeBatch, StepType
from torch.func import functional_call

from shsodm_garage.estimators import AdvantageEstimator
from shsodm_garage.optim import read, write
from shsodm_garage.policies import CategoricalMLPPolicy

HORIZON, DISCOUNT, END = 3, 0.9, 2
SPEC = EnvSpec(akro.Box(0.0, 1.0, shape=(2,), dtype=np.float64), akro.Discrete(2), HORIZON)
START = np.array([0.7, 0.3])
REWARDS = np.array([[1.0, -0.5], [0.2, 2.0]])  # By state and action.
MOVES = np.array([[[0.6, 0.3, 0.1], [0.1, 0.5, 0.4]], [[0.5, 0.5, 0.0], [0.2, 0.2, 0.6]]])
FEATURES = np.array([[1.0, 0], [0, 1], [0, 0]])
EXACT = AdvantageEstimator(discount=DISCOUNT, gae_lambda=1, center_adv=False, discount_weights=True)


def make_policy(seed=0, shift=None):
    torch.manual_seed(seed)
    policy = CategoricalMLPPolicy(SPEC, hidden_sizes=(2,)).double()
    point = torch.randn(len(read(list(policy.parameters()))), dtype=torch.float64)
    write(list(policy.parameters()), point if shift is None else point + shift)
    return policy


def exact_derivatives(policy):
    """The gradient and Hessian of −J, by dynamic programming. No trajectory is involved."""
    names, parameters = zip(*policy.named_parameters(), strict=True)

    def loss(point):
        pieces = point.split([p.numel() for p in parameters])
        values = {n: x.view_as(p) for n, x, p in zip(names, pieces, parameters, strict=True)}
        probabilities = functional_call(policy, values, torch.eye(2).double())[0].probs
        value = torch.zeros(2).double()
        for _ in range(HORIZON):
            q = torch.tensor(REWARDS) + DISCOUNT * torch.tensor(MOVES[..., :END]) @ value
            value = (probabilities * q).sum(1)
        return -torch.tensor(START) @ value

    point, functional = read(parameters), torch.autograd.functional
    return functional.jacobian(loss, point), functional.hessian(loss, point)


def all_episodes(policy):
    """Every episode with its probability. They are one to three steps long."""
    probabilities = policy(torch.eye(2).double())[0].probs.detach().numpy()

    def extend(chance, states, actions):
        if states[-1] == END or len(actions) == HORIZON:
            yield chance, to_batch(states, actions)
            return
        for action, following in product(range(2), range(3)):
            step = probabilities[states[-1], action] * MOVES[states[-1], action, following]
            if step:
                yield from extend(chance * step, [*states, following], [*actions, action])

    return [episode for state in range(2) for episode in extend(START[state], [state], [])]


def to_batch(states, actions):
    kinds = [StepType.MID] * (len(actions) - 1)
    kinds.append(StepType.TERMINAL if states[-1] == END else StepType.TIMEOUT)
    return EpisodeBatch(
        env_spec=SPEC,
        observations=FEATURES[states[:-1]],
        last_observations=FEATURES[states[-1:]],
        actions=np.array(actions),
        rewards=REWARDS[states[:-1], actions],
        step_types=np.array(kinds, dtype=StepType),
        lengths=np.array([len(actions)]),
        episode_infos={},
        env_infos={},
        agent_infos={},
    )


def dense(operator, like):
    return torch.stack([operator(axis) for axis in torch.eye(len(like), dtype=like.dtype)])
