from benchmarks.publish import pages
from benchmarks.publish.published import published_figure, published_table
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.sections import sections
from tests.helpers import ROOT
from tests.report.runs import write_run


def test_all_of_results_gives_the_published_numbers():
    def numbers(series):
        return {(s.task, s.seeds, s.end, s.max_returns().mean()) for s in series}

    found = {s.name: s.series for s in sections(load_series(ROOT / "results")[0])}
    for preset in ("paper", "tuned"):
        # A search's full-length runs may stand beside these rows, but must not be pooled into one.
        home = ROOT / "results" / preset
        ours = [s for s in found[preset] if any(home in c.path.parents for c in s.curves)]
        assert numbers(ours) == numbers(pages.runs(preset))


def test_the_headline_has_steps_and_cpu_time_and_marks_what_is_published():
    series = pages.runs(pages.HEADLINE)
    panels = [(x.get_xlabel(), len(x.lines)) for x in published_figure(series).axes]
    assert panels == [("Environment steps", 3)] * 4 + [("CPU seconds", 1)] * 4
    labels = [row[1] for row in published_table(series).rows]
    assert labels == ["SHSODM, critic", "SAC, published", "SimbaV2, published"] * 3


def test_a_run_has_no_return_at_steps_that_it_did_not_reach():
    rows = published_table(pages.runs("critic@3e5 | shsodm | y=deterministic")).rows[::3]
    assert [(row[0], row.count("–")) for row in rows] == [("100k", 0), ("300k", 0), ("1M", 4)]


def test_a_table_can_show_the_evaluations(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "RESULTS", tmp_path)
    write_run(tmp_path / "runs/a", [1, 2], log={"Deterministic/AverageReturn": 7})
    (series,) = pages.runs("runs | shsodm as Ours | y=deterministic")
    assert (series.label, list(series.first.returns)) == ("Ours", [7, 7])
