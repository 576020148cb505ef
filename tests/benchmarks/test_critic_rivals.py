import csv

from benchmarks.rl.critic_rivals import soap
from tests.helpers import SMALL_CRITIC
from tests.tasks import TARGET


def test_soap_on_the_same_critic_learns_and_leaves_a_curve(tmp_path):
    settings = {"batch_size": 400, "steps": 3200, "env_kwargs": {"end_chance": 0}, **SMALL_CRITIC}
    soap(TARGET, 1e-2, tmp_path / "seed0.csv", hidden_sizes=[8, 8], **settings)
    with (tmp_path / "seed0.csv").open() as file:
        first, *_, last = (float(row["Evaluation/AverageReturn"]) for row in csv.DictReader(file))
    assert first < 0.7 * first < last
