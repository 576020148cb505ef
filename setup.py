"""Bundle garage, whose last release cannot be installed as a dependency.

garage 2021.3.0 pins torch < 1.8, requires TensorFlow and has metadata that current pip rejects.
This build downloads the release, checks it, applies EDITS and ships it as the `garage` package.

SHSODM_BUNDLE_GARAGE=0       leaves garage out, for people with their own checkout
SHSODM_GARAGE_ARCHIVE=FILE   takes the release from FILE instead of downloading it
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

from setuptools import find_packages, setup

VERSION = "2021.3.0"
SHA256 = "4db5dd5b753e4681d89adee36f3e84d9ef952b9b3a370ed0bbe7497b290acfc6"
# Not a temporary folder: an editable install imports garage from here.
STAGE = Path(".garage")


class Edit(NamedTuple):
    name: str
    file: str
    old: str
    new: str


EDITS = [
    Edit(
        "import TensorFlow only for TensorFlow workers (1 of 2)",
        "sampler/worker_factory.py",
        "from garage.tf.samplers import TFWorkerClassWrapper\n",
        "",
    ),
    Edit(
        "import TensorFlow only for TensorFlow workers (2 of 2)",
        "sampler/worker_factory.py",
        "        if is_tf_worker:\n",
        "        if is_tf_worker:\n"
        "            from garage.tf.samplers import TFWorkerClassWrapper\n",
    ),
    Edit(
        "import Ray only for RaySampler (1 of 2)",
        "sampler/__init__.py",
        "from garage.sampler.ray_sampler import RaySampler\n",
        "",
    ),
    Edit(
        "import Ray only for RaySampler (2 of 2)",
        "sampler/__init__.py",
        "# yapf: enable\n",
        "# yapf: enable\n\n\n"
        "def __getattr__(name):\n"
        "    if name == 'RaySampler':\n"
        "        from garage.sampler.ray_sampler import RaySampler\n"
        "        return RaySampler\n"
        "    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')\n\n",
    ),
    Edit("import cma only for CMAES (1 of 2)", "np/algos/cma_es.py", "import cma\n", ""),
    Edit(
        "import cma only for CMAES (2 of 2)",
        "np/algos/cma_es.py",
        "        self._es = cma.",
        "        import cma\n        self._es = cma.",
    ),
    Edit("NumPy 2 has no bool8", "experiment/experiment.py", "np.bool8", "np.bool_"),
    Edit(
        "run launchers where git is not installed",
        "experiment/experiment.py",
        "except subprocess.CalledProcessError:",
        "except (subprocess.CalledProcessError, FileNotFoundError):",
    ),
    Edit(
        "keep the Gaussian policy's log-std on its mean's device",
        "torch/modules/gaussian_mlp_module.py",
        "torch.zeros(*broadcast_shape) + self._init_std",
        "self._init_std.to(mean).expand(broadcast_shape)",
    ),
    Edit(
        "restore TRPO's optimiser with the hooks that torch 2 expects",
        "torch/optimizers/conjugate_gradient_optimizer.py",
        "self.defaults = state['defaults']",
        "super().__setstate__({'defaults': state['defaults']})",
    ),
    Edit(
        "restore runs that never called set_seed",
        "trainer.py",
        "        set_seed(self._seed)\n",
        "        if self._seed is not None:\n            set_seed(self._seed)\n",
    ),
    Edit(
        "hide the notice that the old gym prints on import",
        "__init__.py",
        "# yapf: disable\n",
        "# yapf: disable\n"
        "import contextlib\nimport io\n\n"
        "with contextlib.redirect_stderr(io.StringIO()):\n"
        "    import gym\n",
    ),
]


def download_archive() -> None:
    # pip runs the setup.py of what it downloads. Given the hash, it checks that first.
    with tempfile.TemporaryDirectory() as folder:
        pinned = Path(folder) / "garage.txt"
        pinned.write_text(f"garage=={VERSION} --hash=sha256:{SHA256}\n", encoding="utf-8")
        command = [sys.executable, "-m", "pip", "download", "--no-deps", "--no-build-isolation"]
        command += ["--require-hashes", "--requirement", str(pinned), "--dest", str(STAGE)]
        if subprocess.run(command).returncode:
            sys.exit(f"Cannot download garage {VERSION}. Point SHSODM_GARAGE_ARCHIVE at a copy.")


def fetch_archive() -> Path:
    archive = Path(os.environ.get("SHSODM_GARAGE_ARCHIVE") or STAGE / f"garage-{VERSION}.tar.gz")
    if not archive.exists() and archive.parent == STAGE:
        download_archive()
    if not archive.is_file() or hashlib.sha256(archive.read_bytes()).hexdigest() != SHA256:
        sys.exit(f"{archive} is not the garage {VERSION} release (sha256 {SHA256}).")
    return archive


def stage_garage() -> Path:
    """Unpack and edit garage; return the folder that holds the package."""
    release = STAGE / f"garage-{VERSION}"
    with tarfile.open(fetch_archive()) as archive:
        shutil.rmtree(release, ignore_errors=True)
        # The checksum vouches for the members; newer Pythons still want a filter named.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(STAGE, [m for m in archive if m.isfile()])
    package = release / "src" / "garage"
    shutil.copy(release / "LICENSE", package)
    for edit in EDITS:
        path = package / edit.file
        text = path.read_text(encoding="utf-8")
        if text.count(edit.old) != 1:
            sys.exit(f"The garage edit '{edit.name}' does not match {edit.file} exactly once.")
        path.write_text(text.replace(edit.old, edit.new), encoding="utf-8")
    return package.parent


packages = [*find_packages(include=["shsodm_garage*"]), "shsodm_garage.presets"]
package_dir = {"shsodm_garage": "shsodm_garage", "shsodm_garage.presets": "configs"}
if os.environ.get("SHSODM_BUNDLE_GARAGE") != "0":
    source = stage_garage()
    packages += find_packages(str(source), exclude=["garage.examples*"])
    package_dir["garage"] = (source / "garage").as_posix()

setup(
    packages=packages,
    package_dir=package_dir,
    package_data={
        "shsodm_garage": ["py.typed", "__init__.pyi"],
        "shsodm_garage.report": ["page.html", "committed.json"],
        "shsodm_garage.presets": ["*.yaml"],
        "garage": ["LICENSE"],
    },
    include_package_data=False,
)
