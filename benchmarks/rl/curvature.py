"""python -m benchmarks.rl.curvature: each Hessian estimator's error, where the truth is known.

The task is linear-quadratic and the policy linear-Gaussian, so the return is an explicit function
of the parameters, and autograd gives its exact gradient and Hessian.
"""

import gymnasium
import numpy as np
import torch
from garage.np.baselines import LinearFeatureBaseline

from benchmarks.record import save_table
from shsodm_garage import BatchedSampler, DiagonalGaussianMLPPolicy, GymnasiumEnv
from shsodm_garage.estimators import AdvantageEstimator, PolicyDerivatives
from shsodm_garage.optim import read
from shsodm_garage.report.formats import Table
from shsodm_garage.runs import machine

# Two damped point masses, each with a position and a velocity.
A = np.kron(np.eye(2), [[0.98, 0.1], [0, 0.95]])
B = np.kron(np.eye(2), [[0], [0.2]])
CONTROL_COST, DISCOUNT, HORIZON, BATCH, REPEATS = 0.1, 0.99, 100, 4000, 60
ESTIMATORS = [("trajectory", 1.0), *(("causal", k) for k in (1.0, 0.95, 0.9, 0.7)), ("step", 0.0)]
ESTIMATORS += [("phi", 0.0), ("zero", 0.0)]


class LinearQuadratic(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (4,), np.float64)
    action_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        self.state = self.np_random.normal(size=4)
        return self.state, {}

    def step(self, action: np.ndarray) -> tuple:
        cost = self.state @ self.state + CONTROL_COST * action @ action
        self.state = A @ self.state + B @ action
        return self.state, -cost, False, False, {}


def expected_cost(point: torch.Tensor) -> torch.Tensor:
    """−J, by carrying the state's mean and covariance forward."""
    noise, gain, bias = (2 * point[:2]).exp().diag(), point[2:10].view(2, 4), point[10:]
    a, b = torch.tensor(A), torch.tensor(B)
    mean, covariance, total = torch.zeros(4).double(), torch.eye(4).double(), point.new_zeros(())
    for time in range(HORIZON):
        control = gain @ mean + bias
        effort = control @ control + (gain @ covariance @ gain.T + noise).trace()
        total = total + DISCOUNT**time * (mean @ mean + covariance.trace() + CONTROL_COST * effort)
        loop = a + b @ gain
        mean, covariance = a @ mean + b @ control, loop @ covariance @ loop.T + b @ noise @ b.T
    return total


def errors(samples: torch.Tensor, truth: torch.Tensor) -> list[str]:
    """Bias, noise and their total, in the Frobenius norm and relative to the truth."""
    variance = samples.var(0).sum()
    squared_bias = ((samples.mean(0) - truth).square().sum() - variance / len(samples)).clamp(min=0)
    parts = (squared_bias, variance, squared_bias + variance)
    return [f"{part.sqrt() / truth.norm():.2f}" for part in parts]


def partly_trained(env: GymnasiumEnv) -> DiagonalGaussianMLPPolicy:
    """A linear policy, part of the way to the optimum."""
    policy = DiagonalGaussianMLPPolicy(env.spec, hidden_sizes=(), init_std=0.5).double()
    with torch.no_grad():
        policy.network[0].weight.copy_(torch.tensor(np.kron(np.eye(2), [[-0.3, -0.5]])))
    return policy


def main() -> None:
    torch.manual_seed(0)
    env = GymnasiumEnv(LinearQuadratic(), HORIZON)
    policy = partly_trained(env)
    sampler, baseline = BatchedSampler(policy, env, seed=0), LinearFeatureBaseline(env.spec)
    exact = AdvantageEstimator(
        discount=DISCOUNT, gae_lambda=1, center_adv=False, discount_weights=True
    )
    baseline.fit(exact(sampler.obtain_samples(0, BATCH), baseline)[1])
    batches = [
        exact(sampler.obtain_samples(0, BATCH), baseline, torch.float64)[0] for _ in range(REPEATS)
    ]

    point, functional = read(list(policy.parameters())), torch.autograd.functional
    gradients = torch.stack([PolicyDerivatives(policy, batch).gradient for batch in batches])
    rows = [["the gradient", *errors(gradients, functional.jacobian(expected_cost, point))]]
    hessian, axes = functional.hessian(expected_cost, point), torch.eye(len(point)).double()
    for form, trace in ESTIMATORS:
        estimates = (PolicyDerivatives(policy, batch, form, trace) for batch in batches)
        samples = torch.stack([torch.stack([e.hvp(axis) for axis in axes]) for e in estimates])
        rows.append(
            [f"causal, trace {trace:g}" if form == "causal" else form, *errors(samples, hessian)]
        )
    caption = f"Relative error at batch {BATCH:,}, over {REPEATS} batches."
    save_table("curvature", Table(caption, ["Estimator", "Bias", "Noise", "Total"], rows))


if __name__ == "__main__":
    machine.tune_process()
    main()
