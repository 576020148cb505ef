from benchmarks.publish import pages
from benchmarks.publish.paper import committed_ranges
from benchmarks.publish.published import published_figure, published_table
from shsodm_garage.report import committed
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.sections import MAX_ROWS
from shsodm_garage.report.series import row_labels
from tests.report.runs import write_run


def test_the_papers_folder_gives_its_table_alone():
    series, notes = load_series(pages.RESULTS / "paper")
    assert (notes, {s.end for s in series}) == ([], {10**7})
    assert len(series) == len(pages.runs("paper"))
    assert len(row_labels(series)) <= MAX_ROWS


def test_the_packages_range_is_of_the_committed_runs():
    shipped = committed.FILE.read_text("utf-8")
    assert shipped == committed_ranges(pages.runs("paper")), "run `make docs`"


def test_the_headline_has_steps_and_cpu_time_and_marks_what_is_published():
    series = pages.runs(pages.HEADLINE)
    panels = [(x.get_xlabel(), len(x.lines)) for x in published_figure(series).axes]
    assert panels == [("Environment steps", 3)] * 4 + [("CPU seconds", 1)] * 4
    labels = ["SHSODM, critic", "SAC, published", "SimbaV2, published", "The best published"]
    assert [row[1] for row in published_table(series).rows] == labels * 3


def test_a_run_counts_at_each_length_that_it_reached(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "RESULTS", tmp_path)
    for task, seed, returns in [("Hopper", 0, [5, 7, 7]), ("Hopper", 1, [9]), ("Walker2d", 0, [2])]:
        ends = [100_000 * (i + 1) for i in range(len(returns))]
        env = f"{task}-v4"
        write_run(tmp_path / f"runs/{env}/shsodm/seed{seed}", returns, ends, env=env, seed=seed)
    rows = published_table(pages.runs("runs")).rows
    assert [row for row in rows if row[1] == "SHSODM, critic"] == [
        ["100k", "SHSODM, critic", "2 (n=1)", "7 ± 2.8 (n=2)"],
        ["300k", "SHSODM, critic", "–", "7 (n=1)"],
    ]


def test_a_table_can_show_the_evaluations(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "RESULTS", tmp_path)
    write_run(
        tmp_path / "runs/Hopper-v4/shsodm/seed0", [1, 2], log={"Deterministic/AverageReturn": 7}
    )
    (series,) = pages.runs("runs | shsodm as Ours | y=deterministic")
    assert (series.label, list(series.first.values)) == ("Ours", [7, 7])
