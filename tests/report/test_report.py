import csv
import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.text import Text

from shsodm_garage.cli import main
from shsodm_garage.errors import UserError
from shsodm_garage.report import committed, figures, page, write_report
from shsodm_garage.report.pooling import load_series
from shsodm_garage.report.styles import COLOURS, line_styles
from shsodm_garage.store.folder import RunFolder
from shsodm_garage.store.progress import DETERMINISTIC_RETURN
from tests.helpers import ROOT
from tests.report.runs import write_file, write_run


@pytest.fixture
def drawn(monkeypatch):
    """The figures by name. Rendering them is most of a report's time, so it is skipped."""
    found = {}

    def keep(picture, kind):
        found[picture.name] = picture.figure
        return b"image"

    monkeypatch.setattr(page, "_rendered", keep)
    return found


def test_files_with_missing_cells_and_a_single_seed(tmp_path, drawn):
    write_run(tmp_path / "a", [10, 30], seed=0)
    write_run(tmp_path / "b", [10, 50], seed=1)
    write_run(tmp_path / "c", [77], env="Ant-v4", algo="trpo")
    write_run(tmp_path / "d", [20, 25], algo="ppo", clip_range=0.1)
    write_run(tmp_path / "e", [20, 35], algo="ppo", clip_range=0.4)
    write_run(tmp_path / "f", [9999], purpose="timing", batch_size=1000)
    text = write_report(tmp_path, tmp_path / "report")
    assert write_report(tmp_path, tmp_path / "report") == text  # Its own table.csv is no curve.
    text = re.sub(" +", " ", text)
    assert "| SHSODM | 40 ± 14 (n=2, 200) | – | step, 500 |" in text
    assert "| SHSODM, published (-v2) | 1856 ± 74 (n=5, 10M) | – | trajectory, unstated |" in text
    assert "| TRPO | – | 77 (n=1, 100) | none, the task’s own |" in text
    assert "9999" not in text
    assert "500.0" in (tmp_path / "report/direction-time.md").read_text()
    assert "a; b" in (tmp_path / "report/runs.md").read_text()
    text = (tmp_path / "report/index.html").read_text()
    assert re.findall(r'src="(.{5})[^>]*><figcaption>\w', text) == ["data:"] * 3
    assert list(drawn) == ["curves-paper", "committed-paper", "direction-time-paper"]


def test_above_nine_rows_the_tables_are_whole_and_a_figure_needs_rows(tmp_path, drawn):
    for i in range(1, 11):
        write_run(tmp_path / f"{i}", [0, 10 + i], radius=i)
    text = write_report(tmp_path, tmp_path / "report")
    assert all(f"{10 + i} (n=1, 200)" in text for i in range(1, 11))
    assert ("--rows" in text, drawn) == (True, {})
    write_report(tmp_path, tmp_path / "report", rows=["shsodm"])
    assert len(drawn["curves-rows"].axes[0].lines) == 10


def test_a_method_that_was_timed_with_other_settings_is_labelled_apart(tmp_path, drawn):
    write_run(tmp_path / "a", [1, 2], algo="scrn")
    write_run(tmp_path / "b", [1], algo="scrn", purpose="timing", batch_size=1000, rho=1000)
    assert "| SCRN  " in write_report(tmp_path, tmp_path / "report")
    label = "SCRN (purpose=timing, rho=1000.0)"
    assert [x.get_text() for x in drawn["direction-time-paper"].axes[0].get_yticklabels()] == [
        label
    ]
    assert label in (tmp_path / "report/direction-time.md").read_text()


def test_the_published_figures_stand_beside_seeds_0_to_4_and_then_come_all(tmp_path, drawn):
    for seed, value in enumerate([10, 20, 30, 40, 50, 60, 70, 920]):
        write_run(tmp_path / str(seed), [0, value], seed=seed)
    text = re.sub(" +", " ", write_report(tmp_path, tmp_path / "report"))
    assert "| SHSODM | 30 ± 16 (n=5, 200) |" in text
    assert re.search(r"\| 8 \| 200 \| 150 \(.*?\) \| 45 \(", text)
    assert "(n=8, 200)" in write_report(tmp_path, tmp_path / "report", rows=["shsodm"])


def test_a_column_has_tables_and_a_figure_of_its_own(tmp_path, drawn, capsys):
    for algo, values in {"shsodm": [0.01, 0.05, 0.03], "trpo": [0.002] * 3}.items():
        write_run(tmp_path / algo, [1, 2, 3], log={"Step/KL": values}, algo=algo)
    assert main(["report", str(tmp_path), "--y", "step/kl"]) == 0
    text = re.sub(" +", " ", capsys.readouterr().out)
    assert "| SHSODM | 0.03 (n=1, 300) |\n| TRPO | 0.002 (n=1, 300) |" in text
    assert "| SHSODM | 1 | 300 | 0.05 | 0.05 | 0.03 |" in text
    assert not re.search("return|published|reaches", text)
    (axes,) = drawn["curves-paper"].axes
    assert axes.get_ylabel() == "Step/KL"
    assert axes.lines[0].get_ydata() == pytest.approx([0.01, 0.05, 0.03])
    assert "reaches" in write_report(tmp_path, tmp_path / "report", y="Step/KL", reach=[0.02])


def test_runs_with_the_committed_settings_are_drawn_over_their_range(tmp_path, drawn):
    cheetah = {"env": "HalfCheetah-v4", "ends": [10**6, 2 * 10**6], "algo": "trpo"}
    write_run(tmp_path / "a", [5, 6], **cheetah, seed=50, workers=2)
    write_run(tmp_path / "b", [7, 8], **cheetah, max_kl=0.5)
    write_report(tmp_path, tmp_path / "report")
    (axes,) = drawn["committed-paper"].axes
    assert [line.get_ydata().tolist() for line in axes.lines] == [[5, 6]]
    kept = (ROOT / "results/paper/HalfCheetah-v4/trpo").glob("*/progress.csv")
    epochs = [np.loadtxt(file, delimiter=",", skiprows=1, usecols=1) for file in kept]
    means = [returns[190:200].mean() for returns in epochs]  # From 1.9M to 2M steps.
    corners = axes.collections[0].get_paths()[0].vertices
    assert {*corners[corners[:, 0] == 1.95e6, 1]} == {round(min(means)), round(max(means))}
    (same,), _ = load_series(ROOT / "results/paper/HalfCheetah-v4/trpo")
    assert committed.committed_range(same) is None


def test_the_command_against_time_with_another_librarys_curve(tmp_path, drawn, capsys):
    write_run(tmp_path / "new/a", [10, 30], log={"Time/Epoch": 4, "Time/CPU": 2})
    write_run(tmp_path / "old/b", [10, 30], algo="trpo")
    sac = write_file(tmp_path / "x.csv", "steps,return,cpu_seconds\n100,0,5\n200,40,10\n")
    folders = [str(tmp_path / "new"), str(tmp_path / "old")]
    flags = ["--x", "time", "--reach", "20", "--curve", "Hopper-v4", "SAC", str(sac)]
    assert main(["report", *folders, *flags, "--rows", "shsodm as Ours", "sac", "trpo"]) == 0
    (axes,) = drawn["curves-rows"].axes
    assert axes.get_xlabel() == "CPU seconds"
    assert [line.get_xydata().tolist() for line in axes.lines] == [
        [[1, 10], [3, 30]],
        [[2.5, 0], [7.5, 40]],
    ]
    text = re.sub(" +", " ", capsys.readouterr().out)
    assert "| Ours | 2 |\n| SAC | 5 |" in text
    assert re.search("lack of Time/Epoch.*old/b", text)
    assert "published" not in text
    assert main(["report", folders[1], "--x", "time"]) == 1
    assert "needs the column Time/Epoch" in capsys.readouterr().err
    assert not (tmp_path / "old/report").exists()


def test_a_method_keeps_its_colour_and_lines_differ_in_grey(tmp_path):
    for algo in ("shsodm", "vr-shsodm", "scrn", "vr-scrn", "trpo", "vpg", "ppo"):
        write_run(tmp_path / algo, [1], algo=algo)
    for name, change in {"a": {"hessian": "zero"}, "b": {"radius": 0.01}}.items():
        write_run(tmp_path / name, [1], **change)
    series = load_series(tmp_path)[0]
    found = list(line_styles(series).values())
    assert (found[0].color, found[-1].color) == (COLOURS["shsodm"], COLOURS["ppo"])
    assert len({style.color for style in found}) == len({style[1:] for style in found}) == 9
    control = [s for s in series if s.first.is_control]
    assert [style.color for style in line_styles(control).values()] == ["black"]


def test_many_spreads_are_bars_and_few_are_bands(tmp_path):
    for algo in ("shsodm", "scrn", "trpo"):
        for seed in (0, 1):
            write_run(tmp_path / f"{algo}{seed}", [1, 2 + seed], algo=algo, seed=seed)
    series = load_series(tmp_path)[0]
    bars = [len(figures.learning_curves(series[:n]).axes[0].containers) for n in (2, 3)]
    assert bars == [0, 3]


def test_users_text_stays_text(tmp_path):
    name = r"=1+1|<script>$\input{x}_%$方"
    write_run(tmp_path / "a", [1, 2], env=name)
    write_report(tmp_path, tmp_path / "report")
    read = {kind: (tmp_path / f"report/table.{kind}").read_text() for kind in ("md", "csv", "tex")}
    assert next(csv.DictReader(read["csv"].splitlines()))["task"] == "'" + name
    assert r"=1+1\|\<script\>\$\\input" in read["md"]
    assert r"\${\textbackslash}input\{x\}\_\%\$" in read["tex"]
    assert "<script>" not in (tmp_path / "report/index.html").read_text()


def test_each_table_and_figure_names_its_return_and_another_kind_is_marked(tmp_path, drawn):
    write_run(tmp_path / "a", [1, 2, 3, 4], log={DETERMINISTIC_RETURN: ["nan", 50, "nan", 70]})
    write_run(tmp_path / "b", [5, 6, 7, 8], algo="trpo")
    for y, cells in {
        "training": ["| SHSODM | 4 (", "| TRPO | 8 ("],
        "deterministic": ["| SHSODM | 70 (", "| TRPO, training return | 8 ("],
    }.items():
        text = re.sub(" +", " ", write_report(tmp_path, tmp_path / "report", y=y))
        assert [cell in text for cell in cells] == [True, True]
        assert text.count(f"by {y} return") == text.count("\n|-") == 4
        assert ("published" in text) == (y == "training")
        assert drawn["curves-paper"].axes[0].get_ylabel() == f"{y.title()} return"
    with (tmp_path / "report/table.csv").open() as file:
        kinds = [row["return"] for row in csv.DictReader(file)]
    assert kinds == ["deterministic return", "training return"]
    with pytest.raises(UserError, match="eval_every"):
        write_report(tmp_path / "b", tmp_path / "report", y="deterministic")


@pytest.mark.parametrize(
    "home", ["/home/jane doe", "/home/o'jane", "C:\\Users\\jane", "\\\\server\\jane", "~jane/a"]
)
def test_no_absolute_path_is_published(tmp_path, drawn, home):
    one, two = tmp_path / "jane/runs", tmp_path / "jane/more/runs"
    write_run(one / "a", [1, 2], init_from=f"{home}/base")
    write_run(one / "b", [1, 2], env_kwargs={"files": [f"{home}/x.xml", f"{home}/y.xml"]})
    write_run(two / "a", [1, 2], seed=1)
    RunFolder(two / "a").update_record(edited=[f"env.file is {home + '/z.xml'!r}, not 'a/b'"])
    write_run(two / "damaged", ["x"])
    write_file(two / "bad/config.yaml", f"env: Hopper-v4\nseed: {home}/seed")
    write_file(two / "loose.csv", "steps,return\n1,1\n")
    write_file(tmp_path / "jane/Hopper-v4/SAC/seed0.csv", "steps,return\n200,1\n")
    named = write_file(tmp_path / "jane/td3.csv", "steps,return\n200,1\n")
    roots, out = [one, two, tmp_path / "jane/Hopper-v4"], tmp_path / "report"
    text = write_report(roots, out, curves=[["Hopper-v4", "TD3", named]])
    for part in ("init_from=…/base", "…/x.xml", "…/y.xml", "…/z.xml", "a/b", "runs (2)/damaged"):
        assert part in text
    published = [file.name + file.read_text() for file in out.iterdir()]
    published += [label.get_text() for figure in drawn.values() for label in figure.findobj(Text)]
    assert re.findall(f"jane|{tmp_path.name}", "".join(published)) == []


def test_nothing_to_report(tmp_path):
    with pytest.raises(UserError, match="no run under"):
        write_report(tmp_path, tmp_path / "report")


def test_the_report_imports_the_store_and_the_settings_alone():
    code = "import sys, shsodm_garage.report; print(*sys.modules)"
    names = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    packages = {name.split(".")[1] for name in names if name.startswith("shsodm_garage.")}
    modules = {"errors", "hyperparameters", "imports"}
    assert packages <= {*modules, "report", "settings", "store", "updates"}
    assert "torch" not in names
