from benchmarks.publish import pages
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.sections import sections
from tests.helpers import ROOT
from tests.report.runs import write_file, write_run


def test_all_of_results_gives_the_published_numbers():
    def numbers(series):
        return {(s.task, s.seeds, s.end, s.max_returns().mean()) for s in series}

    found = {s.name: s.series for s in sections(load_series(ROOT / "results")[0])}
    for preset in ("paper", "tuned"):
        # A search's full-length runs may stand beside these rows, but must not be pooled into one.
        home = ROOT / "results" / preset
        ours = [s for s in found[preset] if any(home in c.path.parents for c in s.curves)]
        assert numbers(ours) == numbers(pages.runs(preset))


def test_the_critics_figure_has_steps_and_cpu_time_for_each_task(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "RESULTS", tmp_path)
    for env in ("Hopper-v4", "Ant-v4"):
        rivals, timed = tmp_path / "critic-rivals" / env, {"log": {"Time/CPU": 2}, "env": env}
        write_run(tmp_path / "critic" / env, [1, 2], preset="critic", **timed)
        for algo in ("shsodm", "ppo"):
            write_run(rivals / algo, [1, 2], algo=algo, preset="tuned", **timed)
        write_file(rivals / "SAC" / "seed0.csv", "steps,return,cpu_seconds\n200,1,9\n")
    panels = [(axes.get_xlabel(), len(axes.lines)) for axes in pages.critic_figure().axes]
    assert panels == [("Environment steps", 4), ("CPU seconds", 4)] * 2
    assert {s.label for s in pages.runs("critic+critic-rivals@100 | sac as Theirs")} == {"Theirs"}


def test_a_table_can_show_the_evaluations(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "RESULTS", tmp_path)
    write_run(tmp_path / "runs/a", [1, 2], log={"Deterministic/AverageReturn": 7})
    (series,) = pages.runs("runs | shsodm as Ours | y=deterministic")
    assert (series.label, list(series.first.returns)) == ("Ours", [7, 7])
