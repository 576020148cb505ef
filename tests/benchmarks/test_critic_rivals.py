import csv

from benchmarks.record import save_curve
from benchmarks.rl.critic_rivals import adam
from tests.helpers import SMALL_CRITIC
from tests.tasks import TARGET


def test_adam_on_the_same_critic_learns_and_leaves_a_curve(tmp_path):
    settings = {"batch_size": 400, "env_kwargs": {"end_chance": 0}, **SMALL_CRITIC}
    save_curve(adam(TARGET, 0, 3e-3, 4, **settings), 2400, tmp_path / "seed0.csv")
    with (tmp_path / "seed0.csv").open() as file:
        first, *_, last = csv.DictReader(file)
    assert last["steps"] == "2400"
    assert float(last["return"]) > 0.7 * float(first["return"])
