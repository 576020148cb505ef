"""A saved policy as an ONNX model: raw observations in, the task's own likeliest actions out.

The graph is written out, and not traced, since a config's policy is always a plain MLP and the
tasks' spaces are NumPy code.
"""

import pickle
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from garage.torch import NonLinearity
from garage.torch.policies.stochastic_policy import StochasticPolicy
from gymnasium import spaces
from numpy.typing import DTypeLike
from torch import nn

from shsodm_garage import __version__
from shsodm_garage.envs import BoxActions, GymnasiumEnv, running_moments, streams
from shsodm_garage.envs.contract import is_vector, single_spaces
from shsodm_garage.envs.spaces import ActionMap, DiscreteActions
from shsodm_garage.envs.wrappers import is_of_rewards, spy
from shsodm_garage.errors import UserError
from shsodm_garage.policies import ObservationNormaliser
from shsodm_garage.policies.mlp import NormalisedSiLU
from shsodm_garage.policies.normaliser import normalisers
from shsodm_garage.runs.build import Task
from shsodm_garage.runs.evaluate import opened
from shsodm_garage.runs.saved import SavedRun
from shsodm_garage.sampling.copies import Copies
from shsodm_garage.store.folder import Folder, write_atomically

# What onnxruntime has read since 1.12.
OPSET = 17
IR_VERSION = 8


def export(
    run_folder: Folder,
    out: Folder,
    env: Task | None = None,
    *,
    best: bool = False,
) -> str:
    """Write a run's deterministic policy to `out` as an ONNX model, and describe its interface.

    The model takes the task's raw observations and gives its own actions. `env` and `best` are as
    for `load_policy`.
    """
    out = Path(out)
    if out.exists():
        raise UserError(f"{out} already exists")
    graph = Graph()
    with opened(SavedRun(run_folder), env, best) as (policy, task):
        if _has_observation_statistics(task, policy):
            raise UserError(
                "this task's wrapper normalises its observations by statistics that the model "
                "would leave out: train without the wrapper, with normalise_observations"
            )
        normaliser = next(iter(normalisers(policy)), None)
        dtype = np.float64 if normaliser and _needs_float64(normaliser) else np.float32
        x = _flatten(graph, single_spaces(task.task)[0], "observations", dtype)
        if normaliser:
            x = _normalise(graph, x, normaliser, dtype)
        _act(graph, _network(graph, x, policy), task.actions)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, graph.serialise())
    return "\n".join(graph.description)


class Graph:
    """Nodes whose arguments are the names of earlier values, or arrays."""

    def __init__(self) -> None:
        try:
            import onnx
        except ImportError:
            raise UserError("export needs onnx: install the `onnx` extra") from None
        self._onnx = onnx
        self._nodes: list[Any] = []
        self._ends: dict[str, list[Any]] = {"Input": [], "Output": []}
        self._constants: list[Any] = []
        self.description: list[str] = []

    def declare(self, end: str, name: str, dtype: DTypeLike, shape: tuple[int, ...]) -> str:
        info = self._onnx.helper.make_tensor_value_info(name, self._type(dtype), ["batch", *shape])
        self._ends[end].append(info)
        sizes = ", ".join(map(str, ["batch", *shape]))
        self.description.append(f"{end} {name}: {np.dtype(dtype).name} ({sizes})")
        return name

    def add(self, kind: str, *arguments: object, name: str = "", **attributes: Any) -> str:
        inputs = [x if isinstance(x, str) else self._constant(x) for x in arguments]
        name = name or f"{kind}_{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(kind, inputs, [name], **attributes))
        return name

    def cast(self, x: str, dtype: DTypeLike, name: str = "") -> str:
        return self.add("Cast", x, name=name, to=self._type(dtype))

    def serialise(self) -> bytes:
        helper = self._onnx.helper
        model = helper.make_model(
            helper.make_graph(self._nodes, "policy", *self._ends.values(), self._constants),
            producer_name="shsodm-garage",
            producer_version=__version__,
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=IR_VERSION,
        )
        self._onnx.checker.check_model(model, full_check=True)
        return model.SerializeToString()

    def _constant(self, value: object) -> str:
        name = f"constant_{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(np.asarray(value), name))
        return name

    def _type(self, dtype: DTypeLike) -> int:
        return self._onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _has_observation_statistics(env: GymnasiumEnv, policy: StochasticPolicy) -> bool:
    """Whether it has moments that are not a reward's, or a wrapper that acts as if it had.

    Such a wrapper shows one first observation in two ways, before and after a step.
    """
    for key, moments in running_moments(env.task).items():
        if np.ndim(moments.mean) or not is_of_rewards(key):
            return True
    if is_vector(env.task) or env.task is env.task.unwrapped:
        return False
    with closing(Copies(env)) as copies:
        copy = copies.get(0, 0)
        shown = []
        with spy(copy.env.task.unwrapped, "reset", 0) as raw:
            for _ in range(2):
                with streams.borrowed("export"):
                    copy.seed(0, 0)
                    observation, _ = copy.reset()
                    shown.append(observation)
                    copy.step(policy.get_actions(observation[None])[0][0])
    is_same_start = pickle.dumps(raw[0]) == pickle.dumps(raw[-1])
    return is_same_start and not np.array_equal(shown[0], shown[1], equal_nan=True)


def _needs_float64(normaliser: ObservationNormaliser) -> bool:
    """Whether float32 would round away a thousandth of some coordinate's spread."""
    spread = normaliser.variance.sqrt()
    return bool(((spread > 0) & (normaliser.mean.abs() * 2**-24 > 1e-3 * spread)).any())


def _flatten(graph: Graph, space: spaces.Space, name: str, dtype: DTypeLike) -> str:
    """Gymnasium's `flatten` for a batch. Each leaf of a Dict or a Tuple is an input of its own."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        rows = [_flatten(graph, part, f"{name}.{key}", dtype) for key, part in parts]
        return graph.add("Concat", *rows, axis=1)
    if not isinstance(
        space, spaces.Box | spaces.MultiBinary | spaces.Discrete | spaces.MultiDiscrete
    ):
        raise UserError(f"observations in {space} cannot be an ONNX model's input")
    given = dtype if np.issubdtype(space.dtype, np.floating) else space.dtype
    x = graph.add("Flatten", graph.declare("Input", name, given, space.shape or ()))
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).astype(int)
        values = np.concatenate(
            [s + np.arange(n) for s, n in zip(np.ravel(space.start), sizes, strict=True)]
        )
        repeated = graph.add(
            "Gather", graph.cast(x, np.int64), np.arange(len(sizes)).repeat(sizes), axis=1
        )
        x = graph.add("Equal", repeated, values.astype(np.int64))
    return graph.cast(x, dtype)


def _normalise(graph: Graph, x: str, normaliser: ObservationNormaliser, dtype: DTypeLike) -> str:
    mean = normaliser.precise_mean if dtype == np.float64 else normaliser.mean
    centred = graph.cast(graph.add("Sub", x, mean.numpy().astype(dtype)), np.float32)
    clip = np.float32(normaliser.CLIP)
    return graph.add("Clip", graph.add("Mul", centred, normaliser.scale.numpy()), -clip, clip)


def _network(graph: Graph, x: str, policy: StochasticPolicy) -> str:
    """The likeliest action, or the logits."""
    network = policy.network if hasattr(policy, "network") else policy._module._mean_module
    for layer in network.modules():
        if isinstance(layer, nn.Linear):
            bias = layer.bias.detach().numpy()
            x = graph.add("Gemm", x, layer.weight.detach().numpy(), bias, transB=1)
        elif isinstance(layer, NormalisedSiLU):
            x = graph.add("LayerNormalization", x, np.ones_like(bias))
            x = graph.add("Mul", x, graph.add("Sigmoid", x))
        elif isinstance(layer, nn.Tanh | NonLinearity):
            x = graph.add("Tanh", x)
    return graph.add("Tanh", x) if getattr(policy, "squashes", False) else x


def _act(graph: Graph, x: str, actions: ActionMap) -> None:
    if isinstance(actions, BoxActions):
        centre, half_width, low, high = (
            np.asarray(part, np.float64)
            for part in (actions.centre, actions.half_width, actions.low, actions.high)
        )
        x = graph.add("Add", graph.add("Mul", graph.cast(x, np.float64), half_width), centre)
        x = graph.add("Min", graph.add("Max", x, low), high)
    else:
        space = actions.space
        sizes = np.ravel(space.n if isinstance(actions, DiscreteActions) else space.nvec).astype(
            np.int64
        )
        spans = zip(sizes.cumsum() - sizes, sizes.cumsum(), strict=True)
        blocks = [graph.add("Slice", x, [start], [end], [1]) for start, end in spans]
        x = graph.add("Concat", *(graph.add("ArgMax", block, axis=1) for block in blocks), axis=1)
        x = graph.add("Add", x, np.ravel(actions.start).astype(np.int64))
    x = graph.add("Reshape", x, np.array([-1, *actions.shape], np.int64))
    graph.cast(x, actions.dtype, graph.declare("Output", "actions", actions.dtype, actions.shape))
