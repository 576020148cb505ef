import pickle
from contextlib import nullcontext

import cloudpickle
import numpy as np
import pytest
import torch
from garage.np.baselines import LinearFeatureBaseline, ZeroBaseline
from garage.sampler import LocalSampler
from garage.torch import _functions as garage_torch
from garage.torch.policies import CategoricalCNNPolicy, DiscreteCNNPolicy, GaussianMLPPolicy
from gymnasium import spaces
from torch import nn
from torch.distributions import Bernoulli, Independent
from torch.nn.utils import parametrizations, prune

from shsodm_garage import PPO, SHSODM, TRPO, CategoricalMLPPolicy, GymnasiumEnv, MLPBaseline
from shsodm_garage.estimators import likelihood
from shsodm_garage.optim import read, write
from shsodm_garage.policies import (
    MultiCategoricalMLPPolicy,
    ObservationNormaliser,
    TwoHeadedGaussianMLPPolicy,
)
from shsodm_garage.policies.copying import copy_of
from shsodm_garage.sampling.actors import make_actor
from tests.policies.examples import ALGORITHMS, Apply, Echo, Logits, Masked, train

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*weight_norm. is deprecated", "ignore:Providing a hidden_channels"
)
BOX = spaces.Box(-1, 1, (1,))
SPEC = GymnasiumEnv(Echo, 1).spec


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    np.random.seed(0)


def task(*arguments, **options):
    return GymnasiumEnv(lambda: Echo(*arguments, **options), 1)


@pytest.mark.parametrize("kind", ALGORITHMS)
def test_every_algorithm_trains_a_policy_with_every_quirk(kind):
    """Float64, a mask, both weight_norms, pruning, idle layers, and frozen and unused weights."""
    env = task(spaces.Discrete(3))
    first, frozen = nn.utils.weight_norm(nn.Linear(2, 4)), nn.Linear(4, 4).requires_grad_(False)
    last = parametrizations.weight_norm(nn.Linear(4, 3))
    prune.identity(first, "bias")
    policy = Masked(env.spec, first, nn.Dropout(), nn.BatchNorm1d(4), frozen, nn.Tanh(), last)
    policy.unused = nn.Parameter(torch.ones(2))
    policy.double().eval()
    before = read([policy.unused, frozen.weight])
    assert train(env, policy, kind, epochs=10) > 0.8
    assert read([policy.unused, frozen.weight]).equal(before)


@pytest.mark.parametrize("kind", ALGORITHMS)
@pytest.mark.parametrize(
    ("space", "make"),
    [(BOX, TwoHeadedGaussianMLPPolicy), (spaces.MultiDiscrete([2, 3]), MultiCategoricalMLPPolicy)],
)
def test_every_algorithm_trains_our_policies_in_any_units(kind, space, make):
    env = task(space, offset=1e9, scale=1e-3)
    assert train(env, make(env.spec, (4,), normalise_observations=True), kind) > 0.75


@pytest.mark.parametrize("kind", [SHSODM, TRPO, PPO])
def test_garages_cnn_policy_learns_from_images(kind):
    env = task(offset=128, scale=127, shape=(4, 4, 1), dtype=np.uint8)
    policy = CategoricalCNNPolicy(env.spec, "NHWC", 3, hidden_channels=(2,), hidden_sizes=(8,))
    train(env, policy, kind, MLPBaseline(env.spec, (4,), epochs=1))
    chances = policy(torch.tensor([[1.0], [255.0]]).expand(2, 16))[0].probs.diagonal()
    assert chances.mean() > 0.62  # garage applies softmax twice, which caps this at 0.73.


class Coins(Logits):
    def forward(self, observations):
        return Independent(Bernoulli(logits=self.layers(observations)), 1), {}


@pytest.mark.parametrize("kind", [SHSODM, PPO])
def test_a_bernoulli_policy_learns_binary_actions(kind):
    env = task(spaces.MultiBinary(2))
    assert train(env, Coins(env.spec, nn.Linear(2, 2)), kind) > 0.8


def test_a_normaliser_in_a_users_policy_is_updated_by_what_reaches_it():
    env, normaliser = task(offset=1e9), ObservationNormaliser(1)
    policy = Logits(env.spec, Apply(lambda x: 2 * x[:, :1]), normaliser, nn.Linear(1, 2))
    assert train(env, policy) > 0.8
    assert normaliser.count == 600
    assert normaliser.precise_mean.item() == pytest.approx(2e9, abs=0.5)


class Attention(nn.MultiheadAttention):
    def forward(self, x):
        tokens = x.view(-1, 2, 2)
        return super().forward(tokens, tokens, tokens, need_weights=False)[0].sum(1)


@pytest.mark.parametrize(
    "layers",
    [
        lambda: [nn.utils.weight_norm(nn.Linear(2, 3))],
        lambda: [parametrizations.weight_norm(nn.Linear(2, 3))],
        lambda: [nn.Linear(2, 4), Attention(2, 1, batch_first=True), nn.Linear(2, 3)],
    ],
    ids=["weight_norm", "parametrized", "attention"],
)
def test_hessian_products_match_differences_of_gradients(layers):
    """torch's fused kernels give wrong second derivatives here, or none."""
    policy, observations = Masked(SPEC, *layers()).double(), torch.randn(5, 2).double()
    actions, weights = torch.tensor([0, 1, 1, 0, 1]), torch.randn(5).double()
    point = read(list(policy.parameters()))
    vector = torch.randn_like(point)

    def at(distance):
        moved = copy_of(policy)
        write(list(moved.parameters()), point + distance * vector)
        return likelihood(moved, observations, actions)

    here = at(0)
    here.weigh(weights)
    expected = (at(1e-6).weigh(weights) - at(-1e-6).weigh(weights)) / 2e-6
    torch.testing.assert_close(here.hvp(vector, torch.zeros_like), expected)


def test_a_parametrized_policy_can_be_sent_to_a_worker_and_on():
    policy = Logits(SPEC, parametrizations.weight_norm(nn.Linear(2, 2)))
    actor, observations = make_actor(policy), torch.randn(3, 2)
    for _ in range(2):
        actor = pickle.loads(cloudpickle.dumps(actor))
    assert actor.policy(observations)[0].probs.equal(policy(observations)[0].probs)


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        return x


def blank():
    """A last layer that starts at zero, and so hides what comes before it."""
    layer = nn.Linear(2, 2)
    nn.init.zeros_(layer.weight)
    return layer


@pytest.mark.parametrize("kind", [SHSODM, PPO])
@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (lambda: nn.Dropout(0.001), r"layers.0 \(Dropout\) applies dropout"),
        (nn.AlphaDropout, "applies dropout"),
        (nn.RReLU, "RReLU"),
        (lambda: Apply(nn.functional.dropout), "new distribution at each call"),
        (lambda: Apply(lambda x: x + np.random.rand()), "new distribution at each call"),
        (lambda: nn.BatchNorm1d(2), "batch normalisation"),
        (lambda: nn.BatchNorm1d(2, track_running_stats=False).eval(), "batch normalisation"),
        (lambda: Apply(lambda x: x - x.mean(0)), "depends on the others in the batch"),
        (lambda: Apply(lambda x: x.cumsum(0)), "depends on the others in the batch"),
        (lambda: nn.utils.spectral_norm(nn.Linear(2, 2)), "spectral_norm"),
        (lambda: parametrizations.spectral_norm(nn.Linear(2, 2)), "spectral_norm"),
        (Counter, "changes its buffer layers.0.calls"),
        (lambda: nn.LazyLinear(2), "lazy layers"),
        (lambda: nn.Linear(2, 2).bfloat16(), "bfloat16"),
        (lambda: nn.Linear(2, 2, device="meta"), "needs it on the CPU"),
        (lambda: nn.Linear(5, 2), "failed on observations"),
    ],
)
def test_a_policy_with_no_one_likelihood_is_refused_by_name(kind, layer, message):
    with pytest.raises(TypeError, match=message):
        kind(SPEC, Logits(SPEC, layer(), blank()), ZeroBaseline(SPEC), None)


def test_other_refusals():
    def refused(env, policy, message, kind=SHSODM):
        with pytest.raises(TypeError, match=message):
            kind(env.spec, policy, ZeroBaseline(env.spec), None)

    env = task()
    refused(env, Logits(SPEC, blank()).requires_grad_(False), "frozen")
    refused(env, Logits(SPEC, nn.Linear(2, 3)), "among 3 actions")
    for kind in (SHSODM, TRPO):
        refused(env, Logits(SPEC, nn.Linear(2, 2), nn.Hardsigmoid(), blank()), "twice", kind)
    env = task(spaces.MultiBinary(2))
    refused(env, GaussianMLPPolicy(env.spec), "use MultiCategoricalMLPPolicy")
    env = task(shape=(1, 4, 4))
    refused(env, DiscreteCNNPolicy(env.spec, "NCHW", 3, (2,), 1), "use CategoricalCNNPolicy")


def test_the_checks_pass_a_mask_from_the_observation_and_draw_no_random_numbers():
    policy = Logits(SPEC, Apply(lambda x: (x == 1).log()), Apply(torch.clone))
    policy.unused, state = nn.Parameter(torch.ones(1)), torch.get_rng_state()
    SHSODM(SPEC, policy, ZeroBaseline(SPEC), None)
    assert torch.get_rng_state().equal(state)


def test_a_linear_baseline_on_large_images_is_warned_of():
    spec = task(shape=(40, 40, 3)).spec
    with pytest.warns(UserWarning, match="use MLPBaseline"):
        SHSODM(spec, CategoricalMLPPolicy(spec, ()), LinearFeatureBaseline(spec), None)


def with_garages_sampler(env, policy):
    sampler = LocalSampler(policy, env, max_episode_length=1, n_workers=1)
    algo = SHSODM(env.spec, policy, ZeroBaseline(env.spec), sampler)
    return algo.update(sampler.obtain_samples(0, 30, None))["Step/Accepted"]


def test_float64_under_garages_sampler():
    assert with_garages_sampler(task(), CategoricalMLPPolicy(SPEC, ()).double())
    with pytest.raises(TypeError, match="float64: use BatchedSampler"):
        with_garages_sampler(task(), Logits(SPEC, blank()).double())


def test_garages_gpu_mode_is_harmless_or_named(monkeypatch):
    for name in ("_USE_GPU", "_DEVICE", "_GPU_ID"):
        monkeypatch.setattr(garage_torch, name, getattr(garage_torch, name))
    garage_torch.set_gpu_mode(True)
    for kind in (SHSODM, TRPO):
        assert train(task(), Logits(SPEC, blank()), kind) > 0.8
    assert with_garages_sampler(task(), CategoricalMLPPolicy(SPEC, ()))
    with pytest.raises(TypeError, match=r"set_gpu_mode\(False\)"):
        with_garages_sampler(task(), Logits(SPEC, blank()))


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(context, slope):
        return 3 * slope * context.saved_tensors[0] ** 2


class CubeOnce(Cube):
    backward = staticmethod(torch.autograd.function.once_differentiable(Cube.backward))


class CubeDetached(Cube):
    @staticmethod
    def backward(context, slope):
        return 3 * slope * context.saved_tensors[0].detach() ** 2


@pytest.mark.parametrize("function", [Cube, CubeOnce, CubeDetached])
@pytest.mark.parametrize("cast", [False, True])
def test_a_custom_function_is_refused_unless_its_second_derivative_is_right(function, cast):
    env = GymnasiumEnv(Echo, 1)
    policy = CategoricalMLPPolicy(env.spec, (8,))
    policy.network[1] = Apply(lambda x: function.apply(x.float() if cast else x))
    PPO(env.spec, policy, ZeroBaseline(env.spec), None)
    refusal = pytest.raises(
        TypeError, match=f"{function.__name__}Backward has no second derivative"
    )
    with nullcontext() if function is Cube else refusal:
        SHSODM(env.spec, policy, ZeroBaseline(env.spec), None)
