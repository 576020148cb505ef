"""Device discipline, on a stand-in for a GPU. tests/test_cuda.py needs a real one."""

import pytest
import torch
from garage.experiment.deterministic import set_seed
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from benchmarks.speed import gpu
from shsodm_garage.algos import critic
from shsodm_garage.algos.device import resolve_device
from shsodm_garage.estimators.critic import critics
from shsodm_garage.optim import homogeneous_step, read
from shsodm_garage.runs.build import build
from tests.helpers import SMALL_CRITIC, tiny_config
from tests.optim.test_homogeneous import CASES

META, CPU = torch.device("meta"), torch.device("cpu")
COPIES = (torch.ops.aten._to_copy.default, torch.ops.aten.copy_.default)
UNORDERED = (torch.ops.aten.index_add.default, torch.ops.aten.index_add_.default)


class StandIn(TorchDispatchMode):
    """Gives meta tensors real values, kept in shadow CPU storage, so that control flow can run.

    As with CUDA, mixing devices raises. Each copy between them is recorded by its shape.
    """

    def __init__(self):
        super().__init__()
        self.shadows, self.to_device, self.to_host = {}, [], []

    def values_of(self, item):
        if isinstance(item, torch.device):
            return CPU
        if not (isinstance(item, torch.Tensor) and item.is_meta):
            return item
        storage = item.untyped_storage()
        entry = self.shadows.setdefault(
            storage._cdata, (storage, torch.UntypedStorage(storage.nbytes()))
        )
        empty = torch.empty(0, dtype=item.dtype)
        return empty.set_(entry[1], item.storage_offset(), item.shape, item.stride())

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        devices = {x.device for x in tensors if x.dim() or x.is_meta}
        target = kwargs.get("device") or (META if META in devices else CPU)
        if META not in (*devices, target):
            return operation(*args, **kwargs)
        if operation in COPIES:
            target = args[0].device if len(tensors) == 2 else target
            if tensors[-1].device != target:
                (self.to_device if target == META else self.to_host).append(tensors[-1].shape)
        else:
            assert devices <= {META}, f"{operation} mixes devices"
            assert operation not in UNORDERED, f"on CUDA, {operation} adds in no fixed order"
        values = operation(*tree_map(self.values_of, args), **tree_map(self.values_of, kwargs))
        if operation._schema.is_mutable:
            return values if target == CPU else operation(*args, **kwargs)  # It may change shape.
        if target == CPU or not any(map(torch.is_tensor, tree_leaves(values))):
            return values
        try:
            results = operation(*args, **kwargs)
        except NotImplementedError:  # Its shape depends on the values.
            results = torch.empty_like(values, device=META)
        for result, value in zip(tree_leaves(results), tree_leaves(values), strict=True):
            if result is not None and not operation.is_view:
                self.values_of(result).copy_(value)
        return results


def two_updates(device, **settings):
    set_seed(0)
    _, sampler, algo = build(tiny_config(**settings))
    algo.device, sizes, rows = torch.device(device), [], []
    for _ in range(2):
        episodes = sampler.obtain_samples(0, 200)
        rows.append(algo.update(episodes))
        assert rows[-1]["Step/Accepted"]
        sizes.append(len(episodes.rewards))
    return read(list(algo.policy.parameters())), sizes, rows


SETTINGS = [
    {"algo": "shsodm", "preset": "paper"},
    {"algo": "shsodm", "preset": "paper", "norm": "euclidean"},
    {"algo": "shsodm", "preset": "paper", "norm": "kfac"},
    {"algo": "vr-shsodm", "preset": "tuned"},
    {"algo": "scrn", "preset": "tuned", "env": "CartPole-v1", "inner_steps": 12},
]


def test_stand_in_refuses_to_mix_devices():
    with StandIn(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(2).to(META) + torch.ones(2)


@pytest.mark.parametrize("settings", SETTINGS)
def test_batch_moves_once_and_only_the_new_weights_come_back(settings):
    expected, sizes, _ = two_updates(CPU, **settings)
    with StandIn() as device:
        weights = two_updates(META, **settings)[0]
    torch.testing.assert_close(weights, expected, atol=1e-4, rtol=0)
    assert [shape[0] for shape in device.to_device if shape and shape[0] >= 200] == [
        size for size in sizes for _ in range(4)
    ]
    assert [shape for shape in device.to_host if shape == weights.shape or shape.numel() > 120] == [
        weights.shape
    ] * 2


CRITICS = [
    {"preset": "critic", **SMALL_CRITIC, "critic_updates": 2, "round_steps": 200, **task}
    for task in ({}, {"env": "CartPole-v1", "algo": "scrn", "inner_steps": 3})
]


def critic_updates(device, monkeypatch, **settings):
    monkeypatch.setattr(critic, "resolve_device", lambda *_: torch.device(device))
    monkeypatch.setattr(critics, "fastest_dtype", lambda _: torch.float32)
    return two_updates(device, **settings)


@pytest.mark.parametrize("settings", CRITICS)
def test_the_critic_mixes_no_devices(settings, monkeypatch):
    expected = critic_updates(CPU, monkeypatch, **settings)[0]
    with StandIn():
        weights = critic_updates(META, monkeypatch, **settings)[0]
    torch.testing.assert_close(weights, expected, atol=1e-3, rtol=0)


def test_the_gpu_benchmark_times_what_it_can_and_lists_the_rest(monkeypatch):
    monkeypatch.setattr(gpu, "WIDTHS", (8, -1))
    monkeypatch.setattr(gpu, "REPEATS", 1)
    monkeypatch.setitem(gpu.ESTIMATORS, "paper", (128, "Time/Direction"))
    failures = []
    rows = list(gpu.rows("cpu", failures))
    assert [row[0] for row in rows if float(row[3]) > 0] == list(gpu.WORK)
    assert ["width -1" in failure for failure in failures] == [True] * 4


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr("shsodm_garage.algos.device._fault_of_gpu", lambda _: None)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)


@pytest.mark.usefixtures("two_gpus")
def test_cuda_is_the_callers_current_device():
    assert [resolve_device(name).index for name in ("cuda", "cuda:0")] == [1, 0]


@pytest.mark.usefixtures("two_gpus")
@pytest.mark.parametrize(
    ("settings", "kind"),
    [
        ({"hidden_sizes": [64, 64]}, "cpu"),
        ({"hidden_sizes": [256, 256]}, "cuda"),
        ({"preset": "critic", "critic_hidden_sizes": [128, 128]}, "cpu"),
        ({"preset": "critic", "critic_hidden_sizes": [512, 512]}, "cuda"),
    ],
)
def test_auto_has_a_threshold_for_each_estimator(settings, kind, monkeypatch):
    monkeypatch.setattr(critic, "CriticEstimator", lambda *_: None)
    assert build(tiny_config(**settings, device="auto")).algorithm.device.type == kind


def test_hard_case_stays_on_the_device():
    g, hessian = CASES["hard, exactly"]
    with StandIn():
        step = homogeneous_step(g.to(META), hessian.to(META).mv)
    assert step.direction.is_meta
    assert step.theta == pytest.approx(9)
