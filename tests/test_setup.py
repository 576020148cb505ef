import os
import shutil
import subprocess
import sys
import tarfile

import pytest

from tests.helpers import ROOT


@pytest.fixture
def run_setup(tmp_path):
    for name in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("shsodm_garage", "configs"):
        shutil.copytree(ROOT / name, tmp_path / name)

    def run(**variables):
        command = [sys.executable, "setup.py", "build"]
        options = {"cwd": tmp_path, "env": os.environ | variables, "text": True}
        return subprocess.run(command, capture_output=True, **options)

    return run


def test_another_archive_is_refused(run_setup):
    result = run_setup(SHSODM_GARAGE_ARCHIVE="README.md")
    assert result.returncode == 1
    assert "is not the garage 2021.3.0 release" in result.stderr


def test_a_download_with_another_hash_is_never_run(run_setup, tmp_path):
    source, links, mark = tmp_path / "garage-2021.3.0", tmp_path / "links", tmp_path / "was-run"
    source.mkdir()
    links.mkdir()
    (source / "setup.py").write_text(f"open({str(mark)!r}, 'w').close()")
    with tarfile.open(links / f"{source.name}.tar.gz", "w:gz") as archive:
        archive.add(source, source.name)
    result = run_setup(PIP_NO_INDEX="1", PIP_FIND_LINKS=str(links), SHSODM_GARAGE_ARCHIVE="")
    assert not mark.exists()
    assert "DO NOT MATCH THE HASHES" in result.stderr
    assert result.returncode == 1


def test_an_edit_that_does_not_match_stops_the_build(run_setup, tmp_path):
    script = tmp_path / "setup.py"
    script.write_text(script.read_text().replace('"np.bool8"', '"np.bool9"'))
    result = run_setup(SHSODM_GARAGE_ARCHIVE=str(ROOT / ".garage/garage-2021.3.0.tar.gz"))
    assert result.returncode == 1
    assert "'NumPy 2 has no bool8' does not match" in result.stderr


def test_garage_can_be_left_out(run_setup, tmp_path):
    assert run_setup(SHSODM_BUNDLE_GARAGE="0").returncode == 0
    assert [path.name for path in (tmp_path / "build/lib").iterdir()] == ["shsodm_garage"]
    assert (tmp_path / "build/lib/shsodm_garage/presets/paper.yaml").exists()
