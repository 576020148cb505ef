"""The exported model against the actions that the task receives in a deterministic evaluation."""

import shutil
from contextlib import nullcontext

import gymnasium
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TransformObservation
from gymnasium.wrappers.utils import RunningMeanStd

import shsodm_garage
from tests.helpers import ROOT

VECTOR, BOX = spaces.Box(-3, 5, (3,), np.float64), spaces.Box(-1, 1, (2,))
LOPSIDED = spaces.Box(
    np.array([[0, -np.inf], [2, 0.0]]), np.array([[9, np.inf], [2.5, np.inf]]), dtype=np.float64
)
NESTED = spaces.Dict(
    b=spaces.Tuple([spaces.Discrete(3, start=-1), spaces.MultiBinary(2)]),
    a=spaces.MultiDiscrete([[2, 3]], start=[[5, 0]]),
    c=spaces.Box(-1, 1, ()),
)
CASES = {
    "rescaled and clipped": (VECTOR, LOPSIDED, {}),
    "garage's policy": (VECTOR, LOPSIDED, {"preset": "paper"}),
    "two heads": (VECTOR, BOX, {"policy": "two-headed"}),
    "large offset": (spaces.Box(1e9, 1e9 + 1, (2,), np.float64), BOX, {}),
    "discrete": (spaces.Discrete(5, start=2), spaces.Discrete(4, start=-2), {}),
    "image": (spaces.Box(0, 255, (2, 3, 1), np.uint8), spaces.MultiBinary([2, 2]), {}),
    "nested": (NESTED, spaces.MultiDiscrete([3, 4], start=[1, -1]), {}),
}


def leaves(name, value):
    if isinstance(value, dict | tuple):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(f"{name}.{key}", part)
    else:
        yield name, value


@pytest.mark.parametrize("case", CASES)
def test_raw_observations_in_and_the_tasks_own_actions_out(tmp_path, case):
    observation_space, action_space, settings = CASES[case]
    seen, taken = [], []

    class Recorder(gymnasium.Env):
        def __init__(self):
            self.observation_space, self.action_space = observation_space, action_space

        def reset(self, *, seed=None, options=None):
            observation_space.seed(seed)
            self.observation = observation_space.sample()
            return self.observation, {}

        def step(self, action):
            seen.append(dict(leaves("observations", self.observation)))
            taken.append(action)
            return self.observation, np.sin(len(taken) * np.sum(action)), True, False, {}

    small = {"steps": 100, "batch_size": 50, "hidden_sizes": [6, 5], "horizon": 1, "radius": 2}
    run = shsodm_garage.train(Recorder, out=tmp_path / "run", **small, **settings)
    del seen[:], taken[:]
    shsodm_garage.evaluate(run, Recorder, episodes=40, deterministic=True)
    del seen[:-40], taken[:-40]  # The check that copies are independent comes first.
    assert len({str(action) for action in taken}) > 1
    description = shsodm_garage.export(run, tmp_path / "policy.onnx", Recorder)
    assert ("Input observations: float64" in description) == (case == "large offset")

    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    types = {i.name: i.type[7:-1].replace("float", "float32") for i in session.get_inputs()}
    for size in (1, 40):
        feed = {name: np.array([row[name] for row in seen[:size]], types[name]) for name in types}
        (actions,) = session.run(["actions"], feed)
        assert (actions.shape, actions.dtype) == ((size, *action_space.shape), action_space.dtype)
        np.testing.assert_allclose(actions, taken[:size], atol=1e-4)


def test_a_version_1_run_exports_and_no_file_is_overwritten(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-1/vr-shsodm", tmp_path / "run")
    shsodm_garage.export(folder, tmp_path / "policy.onnx")
    session, policy = (
        onnxruntime.InferenceSession(tmp_path / "policy.onnx"),
        shsodm_garage.load_policy(folder),
    )
    observations = np.random.default_rng(0).normal(size=(5, 3)).astype(np.float32)
    mean = policy.get_actions(observations)[1]["mean"]
    np.testing.assert_allclose(
        session.run(None, {"observations": observations})[0], 2 * mean.clip(-1, 1), atol=1e-5
    )
    with pytest.raises(shsodm_garage.UserError, match="already exists"):
        shsodm_garage.export(folder, folder / "snapshot.pt")


class Centred(gymnasium.ObservationWrapper):
    """Keeps its statistics in no object that has a mean, a variance and a count."""

    total = seen = 0

    def observation(self, observation):
        self.total = self.total + observation
        self.seen += 1
        return observation - self.total / self.seen


def renamed(task):
    task = gymnasium.Wrapper(task)
    task.asset_returns = RunningMeanStd(shape=(3,))
    return task


def jittered(task):
    return TransformObservation(task, lambda x: x + np.float32(np.random.normal()), None)


@pytest.mark.parametrize(
    ("wrap", "is_refused"),
    [
        (NormalizeObservation, True),
        (renamed, True),
        (Centred, True),
        (NormalizeReward, False),
        (jittered, False),
    ],
)
def test_statistics_of_observations_are_refused_under_any_name(tmp_path, wrap, is_refused):
    def make():
        return wrap(gymnasium.make("Pendulum-v1"))

    run = shsodm_garage.train(make, out=tmp_path / "run", steps=1, batch_size=9, horizon=9)
    refusal = pytest.raises(shsodm_garage.UserError, match="statistics")
    with refusal if is_refused else nullcontext():
        shsodm_garage.export(run, tmp_path / "policy.onnx", make)
    assert (tmp_path / "policy.onnx").exists() != is_refused
