import csv
import re
import subprocess
import sys

import pytest
from matplotlib.figure import Figure

from benchmarks import publish
from shsodm_garage.cli import main
from shsodm_garage.errors import UserError
from shsodm_garage.report import figures, write_report
from shsodm_garage.report.looks import COLOURS, looks
from shsodm_garage.report.sections import sections
from shsodm_garage.report.series import load_series
from shsodm_garage.report.statistics import max_average_return
from tests.helpers import ROOT
from tests.report.runs import write_file, write_run


@pytest.fixture
def drawn(monkeypatch):
    """The figures by name. Rendering them is most of a report's time, so it is skipped."""
    found = {}

    def keep(figure, path, **_):
        found[path.stem] = figure
        path.write_bytes(path.name.encode())

    monkeypatch.setattr(Figure, "savefig", keep)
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
    assert "| SHSODM | 40 ± 14 (n=2, 0.2k) | – |" in text
    assert "| SHSODM, published (-v2) | 1856 ± 74 (n=5, 10M) | – |" in text
    assert "| TRPO | – | 77 (n=1, 0.1k) |" in text
    assert "9999" not in text
    assert "500.0" in (tmp_path / "report/direction-time.md").read_text()
    assert "a; b" in (tmp_path / "report/runs.md").read_text()
    page = (tmp_path / "report/index.html").read_text()
    assert re.findall(r'src="(.{5})[^>]*><figcaption>\w', page) == ["data:"] * 3
    assert list(drawn) == ["curves-paper", "ppo-paper", "direction-time-paper"]


def test_the_page_shows_no_figure_twice(tmp_path, drawn):
    for algo in ("shsodm", "trpo", "ppo"):
        write_run(tmp_path / algo, [1, 2], algo=algo)
    write_report(tmp_path, tmp_path / "report")
    page = (tmp_path / "report/index.html").read_text()
    assert re.findall(r'alt="(.*?)"', page) == ["curves-paper", "direction-time-paper"]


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
    found = list(looks(series).values())
    assert (found[0].color, found[-1].color) == (COLOURS["shsodm"], COLOURS["ppo"])
    assert len({look.color for look in found}) == len({look[1:] for look in found}) == 9
    control = [s for s in series if s.curves[0].is_control]
    assert [look.color for look in looks(control).values()] == ["black"]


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
    assert r"\$\textbackslash{}input\{x\}\_\%\$" in read["tex"]
    assert "code points" in read["md"]
    assert "<script>" not in (tmp_path / "report/index.html").read_text()


def test_nothing_to_report(tmp_path):
    with pytest.raises(UserError, match="no run under"):
        write_report(tmp_path, tmp_path / "report")


def test_all_of_results_gives_the_published_numbers():
    def numbers(series):
        return {(s.config.env, s.seeds, s.end, max_average_return(s)[0]) for s in series}

    found = {s.name: s.scored for s in sections(load_series(ROOT / "results")[0])}
    for preset in ("paper", "tuned"):
        # A search's full-length runs may stand beside these rows, but must not be pooled into one.
        home = ROOT / "results" / preset
        ours = [s for s in found[preset] if any(home in c.path.parents for c in s.curves)]
        assert numbers(ours) == numbers(publish.runs(preset))


def test_the_critics_figure_has_probes_and_cpu_time_for_each_task(tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "RESULTS", tmp_path)
    for env in ("Hopper-v4", "Ant-v4"):
        rivals, timed = tmp_path / "critic-rivals" / env, {"log": {"Time/CPU": 2}, "env": env}
        write_run(tmp_path / "critic" / env, [1, 2], preset="critic", **timed)
        for algo in ("shsodm", "ppo"):
            write_run(rivals / algo, [1, 2], algo=algo, preset="tuned", **timed)
        write_file(rivals / "SAC" / "seed0.csv", "steps,return,seconds\n200,1,9\n")
    panels = [(axes.get_xlabel(), len(axes.lines)) for axes in publish.critic_figure().axes]
    assert panels == [("Probes", 4), ("CPU seconds", 4)] * 2
    assert {s.label for s in publish.runs("critic+critic-rivals@100 | sac as Theirs")} == {"Theirs"}


def test_the_report_imports_the_store_and_the_settings_alone():
    code = "import sys, shsodm_garage.report; print(*sys.modules)"
    names = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    rooms = {name.split(".")[1] for name in names if name.startswith("shsodm_garage.")}
    assert (rooms, "torch" in names) == (
        {"defaults", "errors", "report", "settings", "store"},
        False,
    )
