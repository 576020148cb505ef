import csv
import re

import numpy as np
import pytest

from shsodm_garage.errors import UserError
from shsodm_garage.report import write_report
from shsodm_garage.report.series import load_series
from shsodm_garage.report.statistics import final_return, max_average_return
from shsodm_garage.settings.resolve import resolve
from shsodm_garage.store.folder import RunFolder


def write_run(path, returns, ends=None, **settings):
    ends = ends or [100 * (i + 1) for i in range(len(returns))]
    path.mkdir(parents=True)
    defaults = {"env": "Hopper-v4", "preset": "paper", "steps": ends[-1]}
    RunFolder(path).write_config(resolve(**{**defaults, **settings}))
    rows = [f"{end},{value},0.5\n" for end, value in zip(ends, returns, strict=True)]
    header = "TotalEnvSteps,Evaluation/AverageReturn,Time/Direction\n"
    (path / "progress.csv").write_text("".join([header, *rows]))


def test_max_is_of_the_mean_curve_over_the_common_length(tmp_path):
    write_run(tmp_path / "a", [10, 90, 60, 20, 999], seed=0)
    write_run(tmp_path / "b", [0, 80, 40], ends=[250, 380, 400], seed=1)
    (series,), _ = load_series(tmp_path)
    best, final = max_average_return(series), final_return(series)
    assert (best.mean, best.std) == pytest.approx((70, np.std([60, 80], ddof=1)))
    assert (best.low, best.high) == (70, 90)  # Resamples give 70, 80 or 90.
    assert final.mean == pytest.approx((20 + (80 + 40) / 2) / 2)


def test_bootstrap_interval_approaches_the_normal_one(tmp_path):
    values = np.random.default_rng(0).normal(100, 10, 60)
    for seed, value in enumerate(values):
        write_run(tmp_path / str(seed), [value], seed=seed)
    estimate = final_return(load_series(tmp_path)[0][0])
    expected = values.mean() + np.array([-1.96, 1.96]) * values.std() / np.sqrt(60)
    assert [estimate.low, estimate.high] == pytest.approx(expected, abs=0.3)


def test_runs_pool_only_if_their_settings_agree(tmp_path):
    write_run(tmp_path / "a", [1, 2], seed=0, radius=0.1)
    write_run(tmp_path / "b", [1, 2], seed=1, radius=0.1, workers=2)
    write_run(tmp_path / "c", [1, 2], seed=2, radius=0.2)
    write_run(tmp_path / "d copy", [1, 2], seed=0, radius=0.1)
    write_run(tmp_path / "e begun", [1], seed=3, radius=0.1, steps=200)
    write_run(tmp_path / "f damaged", ["x"], seed=4)
    series, notes = load_series(tmp_path)
    assert [(s.label, len(s.curves)) for s in series] == [
        ("SHSODM (radius=0.1)", 2),
        ("SHSODM (radius=0.2)", 1),
    ]
    assert sorted(note.split()[2] for note in notes) == ["d", "e", "f"]


def test_files_with_missing_cells_and_a_single_seed(tmp_path):
    write_run(tmp_path / "a", [10, 30], seed=0)
    write_run(tmp_path / "b", [10, 50], seed=1)
    write_run(tmp_path / "c", [77], env="Ant-v4", algo="trpo")
    write_run(tmp_path / "d", [20, 25], algo="ppo", clip_range=0.1)
    write_run(tmp_path / "e", [20, 35], algo="ppo", clip_range=0.4)
    write_run(tmp_path / "f", [9999], purpose="timing", batch_size=1000)
    text = re.sub(" +", " ", write_report(tmp_path, tmp_path / "report"))
    assert "| SHSODM | 40 ± 14 (n=2, 0.2k) | – |" in text
    assert "| SHSODM, published (-v2) | 1856 ± 74 (n=5, 10M) | – |" in text
    assert "| TRPO | – | 77 (n=1, 0.1k) |" in text
    assert "9999" not in text
    assert "500.0" in (tmp_path / "report/direction-time.md").read_text()
    page = (tmp_path / "report/index.html").read_text()
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 3
    assert len(list((tmp_path / "report").glob("*.pdf"))) == 3


def test_users_text_stays_text(tmp_path):
    name = r"=1+1|<script>$\input{x}_%$"
    write_run(tmp_path / "a", [1, 2], env=name)
    write_report(tmp_path, tmp_path / "report")
    read = {kind: (tmp_path / f"report/table.{kind}").read_text() for kind in ("md", "csv", "tex")}
    assert next(csv.DictReader(read["csv"].splitlines()))["task"] == "'" + name
    assert r"=1+1\|\<script\>\$\\input" in read["md"]
    assert r"\$\textbackslash{}input\{x\}\_\%\$" in read["tex"]
    assert "<script>" not in (tmp_path / "report/index.html").read_text()


def test_nothing_to_report(tmp_path):
    with pytest.raises(UserError, match="no run under"):
        write_report(tmp_path, tmp_path / "report")
