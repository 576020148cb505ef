"""The tasks in garage's pickles of earlier releases keep their changes."""

import shutil

import cloudpickle
import pytest

from shsodm_garage import BatchedSampler, CategoricalMLPPolicy, GymnasiumEnv
from shsodm_garage.store.migrate.pickles import migrate_pickles
from tests.helpers import ROOT
from tests.sampling.scripted import sampling


@pytest.mark.parametrize(
    ("name", "gravity", "mass"),
    [
        ("1/garage-vr", 10, 1),
        ("1/garage-instance", 3, 1),
        ("2/garage-critic", 3, 1),
        *((f"3/garage-{name}", 3, 2) for name in ("critic", "ppo", "scrn", "vr")),
    ],
)
def test_a_pickle_is_converted_once_and_its_copies_have_its_changes(tmp_path, name, gravity, mass):
    path = shutil.copytree(ROOT / f"tests/data/format-{name}", tmp_path / "run") / "params.pkl"
    assert [list(migrate_pickles(tmp_path)) for _ in range(2)] == [[path], []]
    stored = cloudpickle.loads(path.read_bytes())
    with sampling(stored["env"], stored["algo"].policy) as sampler:
        sampler.obtain_episodes(2)
        assert sampler.gather(lambda task: task.unwrapped.g) == [gravity] * 2
        assert sampler.gather(lambda task: task.unwrapped.m) == [mass] * 2
    path.write_bytes(cloudpickle.dumps(stored))
    assert list(migrate_pickles(tmp_path)) == []


def test_a_new_pickle_and_a_strangers_are_left_alone(tmp_path):
    env = GymnasiumEnv("CartPole-v1")
    contents = [env, BatchedSampler(CategoricalMLPPolicy(env.spec), env), {"algo": None}]
    for number, content in enumerate(contents):
        (tmp_path / f"itr_{number}.pkl").write_bytes(cloudpickle.dumps(content))
    assert list(migrate_pickles(tmp_path)) == []
