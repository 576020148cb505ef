from benchmarks.publish.controls import ablation_table
from benchmarks.rl import ablation
from shsodm_garage.report.pooling import load_series
from tests.report.runs import write_run


def test_table_finds_each_variant_and_cuts_longer_runs(tmp_path):
    ends = [ablation.STEPS // 2, ablation.STEPS, 2 * ablation.STEPS]
    for cell in ablation.cells(tmp_path, [0]):
        settings = cell.config.model_dump(exclude={"steps"})
        final = 20 if settings["hessian"] == "zero" else 30
        write_run(cell.folder.path, [10, final, 999], ends, **settings)
    rows = ablation_table(load_series(tmp_path)[0]).rows
    assert [row[1] for row in rows[:3]] == ["30, n=1", "20, n=1", "30, n=1"]
    assert rows[2][-1] == "1.00"
