import akro
import numpy as np
import pytest
from dowel import tabular
from garage import EnvSpec, EpisodeBatch, StepType

from shsodm_garage.algos.performance import log_episodes


def logged(**infos):
    """The columns for three episodes of two steps, whose returns are 1, 5 and 9."""
    spec = EnvSpec(akro.Box(-1, 1, shape=(1,)), akro.Discrete(2), 2)
    episodes = EpisodeBatch(
        env_spec=spec,
        episode_infos={},
        observations=np.zeros((6, 1), np.float32),
        last_observations=np.zeros((3, 1), np.float32),
        actions=np.zeros(6, int),
        rewards=np.arange(6.0),
        env_infos={key: np.array(values) for key, values in infos.items()},
        agent_infos={},
        step_types=np.array([StepType.FIRST, StepType.TERMINAL] * 3, dtype=StepType),
        lengths=np.array([2, 2, 2]),
    )
    tabular.clear()
    assert log_episodes(0, episodes, 0.9) == 5
    assert episodes.env_infos.keys() == infos.keys()
    row = dict(tabular.as_dict)
    tabular.clear()
    return row


def test_a_plain_task_has_the_evaluation_columns_alone():
    row = logged(height=[1] * 6)
    assert {key.split("/")[0] for key in row} == {"Evaluation"}
    assert "Evaluation/SuccessRate" not in row


@pytest.mark.parametrize("key", ["success", "is_success"])
def test_an_episode_succeeds_if_any_step_says_so(key):
    row = logged(**{key: [np.nan, 1, np.nan, 0, 0, 0]})
    assert row["Evaluation/SuccessRate"] == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("key", "labels", "names"),
    [
        ("task_name", ["push", "pull"], ["push", "pull"]),
        ("task_name", [7, 8], ["7", "8"]),
        ("task_id", [3, 0], ["Task #3", "Task #0"]),
        ("task_id", [3.0, 0.0], ["Task #3", "Task #0"]),
    ],
)
def test_each_task_has_its_own_columns(key, labels, names):
    row = logged(**{key: np.repeat(labels, [4, 2]), "success": [0, 1, 0, 0, 0, 1]})
    assert [row[f"{name}/AverageReturn"] for name in names] == [3, 9]
    assert [row[f"{name}/SuccessRate"] for name in names] == [0.5, 1]
    assert row["Evaluation/AverageReturn"] == row["Average/AverageReturn"] == 5
