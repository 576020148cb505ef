import numpy as np
import pytest
import torch
from garage import EpisodeBatch

from shsodm_garage.estimators import AdvantageEstimator, MLPBaseline
from tests import mdp

FELL = mdp.to_batch([0, 1, mdp.END], [0, 1])  # Rewards 1, 2.
TIMED_OUT = mdp.to_batch([1, 0, 0, 1], [0, 1, 0])  # Rewards 0.2, −0.5, 1.


class Values:
    """5 in state 0, 7 in state 1, and 3 in the terminal state, where it must not be used."""

    def predict(self, path):
        return 3 + path["observations"] @ [2, 4]


@pytest.mark.parametrize("bootstrap", [False, True])
def test_gae_by_hand(bootstrap):
    estimator = AdvantageEstimator(
        discount=0.5, gae_lambda=0.5, center_adv=False, bootstrap=bootstrap
    )
    batch, paths = estimator(EpisodeBatch.concatenate(FELL, TIMED_OUT), Values(), torch.float64)
    last = 1 + 3.5 * bootstrap
    a, b, c, d, e = 1 + 3.5 - 5, 2 - 7, 0.2 + 2.5 - 7, -0.5 + 2.5 - 5, last - 5
    expected = [a + b / 4, b, c + d / 4 + e / 16, d + e / 4, e]
    np.testing.assert_allclose(2 * batch.weights, expected)
    np.testing.assert_allclose(paths[1]["returns"], [0.2 - 0.25 + last / 4, -0.5 + last / 2, last])


def test_centring_divides_by_the_standard_deviation():
    weights = AdvantageEstimator()(EpisodeBatch.concatenate(FELL, TIMED_OUT), Values())[0].weights
    assert (5 * weights).std(correction=0) == pytest.approx(1, rel=1e-5)
    assert weights.sum() == pytest.approx(0, abs=1e-6)
    assert AdvantageEstimator()(mdp.to_batch([0, mdp.END], [0]), Values())[0].weights == 0


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_critic_fits_returns_of_any_scale(activation):
    torch.manual_seed(0)
    observations = np.random.default_rng(0).uniform(90, 110, (2000, 2))
    path = {"observations": observations, "returns": 1e4 + 50 * abs(observations[:, 0] - 100)}
    critic = MLPBaseline(mdp.SPEC, activation=activation)
    assert not critic.predict(path).any()
    for _ in range(4):
        critic.fit([path])
    assert np.abs(critic.predict(path) - path["returns"]).mean() < 0.15 * path["returns"].std()


@pytest.mark.parametrize(
    "sizes", [[1e5, 0, 1e5], [1, *[0] * 30, 1], [1, 1e6, 1], [1e4, 1e2, 1, 1e-2]]
)
def test_the_baseline_follows_returns_that_vanish_jump_or_shrink(sizes):
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    critic = MLPBaseline(mdp.SPEC, activation="relu", minibatch_size=50)
    for size in [*sizes[:1] * 5, *sizes, *sizes[-1:] * 15]:
        observations = rng.normal(size=(300, 2))
        path = {"observations": observations, "returns": size * observations.prod(1)}
        critic.fit([path])
    assert (critic.predict(path) - path["returns"]).std() < 0.25 * path["returns"].std()
