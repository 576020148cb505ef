import pytest
import torch

from shsodm_garage.estimators.critic.exploration import Exploration


@pytest.mark.parametrize(
    ("reward", "is_searching"),
    [
        (lambda a: 0 * a[:, 0], True),
        (lambda a: -1 - 0.1 * a.square().sum(1), True),
        (lambda a: 1 + 0 * a[:, 0], False),
        (lambda a: -(a[:, 0] - 0.3).square(), False),
        (lambda a: (torch.arange(len(a)) == 7).float() - 1, False),
    ],
)
def test_the_search_lasts_while_rewards_say_nothing_but_the_cost_of_effort(reward, is_searching):
    torch.manual_seed(0)
    exploration, actions = Exploration(0.2), torch.randn(50, 2)
    exploration.watch(actions, reward(actions))
    assert (exploration.correlation > 0) == is_searching
