"""What users do with a GPU, with the CPU as the oracle. Skipped where there is none."""

import copy
import pickle

import pytest
import torch
from torch import nn

from shsodm_garage import evaluate, export, resume, train
from shsodm_garage.estimators import PolicyDerivatives
from shsodm_garage.optim import HSODM, VRHSODM, homogeneous_step, minimize, minimize_sum, read
from shsodm_garage.runs.build import build
from tests.algos.test_device import CRITICS, SETTINGS, critic_updates, two_updates
from tests.helpers import SMALL_CRITIC, TINY, results, start, tiny_config

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
CRITIC = {"preset": "critic", **SMALL_CRITIC}
RUNS = pytest.mark.parametrize(
    "settings",
    [
        {"preset": "paper"},
        {"preset": "paper", "algo": "vr-scrn", "period": 5},
        {"preset": "tuned"},
        {"preset": "tuned", "algo": "vr-shsodm", "period": 5, "env": "CartPole-v1"},
        CRITIC,
        CRITIC | {"env": "CartPole-v1", "algo": "scrn"},
    ],
)


def run(out, device, steps, settings):
    settings = TINY | settings | {"device": device, "steps": steps}
    return train(out=out, show_progress=False, **settings)


@pytest.mark.parametrize("settings", SETTINGS)
def test_products_and_a_short_solve_follow_the_cpu(settings):
    _, sampler, algo = build(tiny_config(**settings))
    batch = algo._advantages(sampler.obtain_samples(0, 200), algo._baseline)[0]
    vector, found = torch.randn(len(read(list(algo.policy.parameters())))), []
    for device in map(torch.device, ("cuda", "cpu")):
        policy = copy.deepcopy(algo.policy).to(device)
        model, v = PolicyDerivatives(policy, batch.to(device)).model(), vector.to(device)
        step = homogeneous_step(model.gradient, model.hvp, radius=0.1, max_steps=2).direction
        found.append([x.cpu() for x in (model.gradient, model.hvp(v), model.fvp(v), step)])
    for on_gpu, on_cpu in zip(*found, strict=True):
        assert (on_gpu - on_cpu).norm() < 1e-4 * on_cpu.norm()


@pytest.mark.parametrize("settings", SETTINGS)
def test_an_update_achieves_what_the_cpus_does(settings):
    """Thirty Lanczos steps amplify rounding, and K-FAC draws other noise, so the weights differ."""
    on_gpu, on_cpu = (two_updates(place, **settings)[2][0] for place in ("cuda", "cpu"))
    for column in ("Step/KL", "Step/SurrogateGain"):  # Within one backtrack, whose KL is 0.64.
        assert on_gpu[column] == pytest.approx(on_cpu[column], rel=0.6)
    assert on_gpu["Solver/GradientNorm"] == pytest.approx(on_cpu["Solver/GradientNorm"], rel=1e-4)


@pytest.mark.parametrize("settings", CRITICS)
def test_the_critic_achieves_what_the_cpus_does(settings, monkeypatch):
    on_gpu, on_cpu = (critic_updates(x, monkeypatch, **settings)[2][0] for x in ("cuda", "cpu"))
    assert on_gpu["Critic/MeanValue"] == pytest.approx(on_cpu["Critic/MeanValue"], rel=0.5)
    assert 0 < on_gpu["Step/KL"] <= 0.3


@RUNS
def test_a_resumed_run_is_exact(tmp_path, settings):
    run(tmp_path / "whole", "cuda", 1400, settings)
    run(tmp_path / "part", "cuda", 500, settings)
    resume(tmp_path / "part", steps=1400, show_progress=False)
    assert results(tmp_path / "part") == results(tmp_path / "whole")


@RUNS
@pytest.mark.parametrize(("first", "second"), [("cuda", "cpu"), ("cpu", "cuda")])
def test_a_run_moves_between_devices(tmp_path, settings, first, second):
    before = read(list(run(tmp_path, first, 500, settings).policy.parameters()))
    policy = resume(tmp_path, steps=1400, device=second, show_progress=False).policy
    assert all(row["Step/Finite"] for row in results(tmp_path))
    assert not torch.equal(read(list(policy.parameters())), before)


def test_a_run_opens_where_there_is_no_gpu(tmp_path, monkeypatch):
    run(tmp_path / "run", "cuda", 500, CRITIC | {"env": "Pendulum-v1"})
    export(tmp_path / "run", tmp_path / "policy.onnx")
    expected = evaluate(tmp_path / "run")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    code = "import shsodm_garage as s, sys; print(s.evaluate(sys.argv[1]))"
    assert str(expected) in start("-c", code, tmp_path / "run").communicate()[0]


@RUNS
def test_an_algorithm_survives_pickling(settings):  # As garage's own snapshots do it.
    _, sampler, algorithm = build(tiny_config(**settings, device="cuda"))
    algorithm.update(sampler.obtain_samples(0, 200))
    twins, episodes = (
        (algorithm, pickle.loads(pickle.dumps(algorithm))),
        sampler.obtain_samples(1, 200),
    )
    for each in twins:
        torch.manual_seed(0)
        each.update(episodes)
    assert torch.equal(*(read(list(each.policy.parameters())) for each in twins))


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_run_leaves_the_callers_seed_before_cuda_has_started(tmp_path, device):
    code = f"""
import torch, shsodm_garage
torch.manual_seed(7)
settings = dict(steps=200, batch_size=200, device={device!r}, out={str(tmp_path)!r})
shsodm_garage.train("Pendulum-v1", **settings)
print("seed", torch.cuda.initial_seed())
"""
    assert start("-c", code).communicate()[0].endswith("seed 7\n")


def test_the_optimiser_leaves_a_saddle():
    x = torch.zeros(9, device="cuda", requires_grad=True)
    optimizer = HSODM([x])
    for _ in range(15):
        optimizer.step(lambda: x[1:].square().sum() + (x[0] ** 2 - 1) ** 2)
    assert x[0].abs().item() == pytest.approx(1, abs=1e-4)


LAYERS = {
    "dense": lambda: nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 8)),
    "convolution": lambda: nn.Sequential(nn.Conv1d(6, 6, 3, padding=1), nn.BatchNorm1d(6)),
    "lstm": lambda: nn.LSTM(8, 8, 2),
    "gru": lambda: nn.GRU(8, 8),
    "attention": lambda: nn.TransformerEncoderLayer(8, 2, 16, 0, "gelu"),
}


def losses_of(model, kind, steps):
    like = next(model.parameters())
    x = torch.randn(20, 6, 8, generator=torch.Generator().manual_seed(0)).to(like)

    def closure():
        output = model(x)
        return ((output[0] if isinstance(output, tuple) else output) - x.sin() / 2).square().mean()

    optimizer = kind(model.parameters())
    return [optimizer.step(closure).item() for _ in range(steps)]


@pytest.mark.parametrize("kind", [HSODM, VRHSODM])
@pytest.mark.parametrize("layer", LAYERS)
def test_the_optimiser_follows_the_cpu(layer, kind):
    torch.manual_seed(0)
    model = LAYERS[layer]().double()
    on_gpu = losses_of(copy.deepcopy(model).cuda(), kind, 4)
    assert on_gpu == pytest.approx(losses_of(model, kind, 4), rel=1e-5)


@pytest.mark.parametrize("layer", LAYERS)
def test_the_optimiser_descends_in_float32(layer):
    torch.manual_seed(0)
    model = LAYERS[layer]()
    on_gpu = losses_of(copy.deepcopy(model).cuda(), HSODM, 12)
    assert on_gpu[-1] < 2 * losses_of(model, HSODM, 12)[-1] < 2 * on_gpu[0]


def test_dropout_keeps_its_mask_within_a_step():
    x, masks = torch.ones(50, device="cuda", requires_grad=True), []

    def closure():
        masks.append(nn.functional.dropout(torch.ones_like(x)))
        return (masks[-1] * x).cosh().sum()

    optimizer = HSODM([x])
    optimizer.step(closure)
    assert len(masks) > len(torch.stack(masks).unique(dim=0)) == 1
    optimizer.step(closure)
    assert len(torch.stack(masks).unique(dim=0)) == 2


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("size", [4, 40])
@pytest.mark.parametrize(("first", "second"), [("cuda", "cpu"), ("cpu", "cuda")])
def test_the_optimisers_state_moves_between_devices(first, second, size):
    def take_steps(optimizer, x):
        return [optimizer.step(lambda: rosenbrock(x)).item() for _ in range(4)]

    x = torch.zeros(size, dtype=torch.float64, device=first, requires_grad=True)
    take_steps(old := HSODM([x]), x)
    new = HSODM([y := x.detach().to(second, copy=True).requires_grad_()])
    new.load_state_dict(copy.deepcopy(old.state_dict()))
    assert take_steps(new, y) == pytest.approx(take_steps(old, x), rel=1e-6)


@pytest.mark.parametrize("size", [4, 40])
def test_minimize_finds_the_minimum(size):
    result = minimize(rosenbrock, torch.zeros(size, dtype=torch.float64, device="cuda"))
    assert result.success
    torch.testing.assert_close(result.x, torch.ones(size).double().cuda(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("place", ["cuda", "cpu"])
def test_minimize_sum_finds_the_least_squares_fit(place):
    torch.manual_seed(0)
    rows, targets = torch.randn(5000, 30).double(), torch.randn(5000).double()
    weights = torch.zeros(30, dtype=torch.float64, device="cuda", requires_grad=True)
    data = rows.to(place), targets.to(place)
    minimize_sum([weights], lambda x, y: (x.cuda() @ weights - y.cuda()).square().mean(), data)
    expected = torch.linalg.lstsq(rows, targets).solution
    torch.testing.assert_close(weights.detach().cpu(), expected, atol=1e-6, rtol=0)
