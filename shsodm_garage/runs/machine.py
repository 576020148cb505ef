"""This machine: what it is, what fits in it, and how to use it well."""

import contextlib
import ctypes
import json
import os
import platform
import subprocess
import sys
from importlib import metadata
from itertools import pairwise
from pathlib import Path

import psutil
import torch
from garage import EnvSpec
from threadpoolctl import threadpool_limits

import shsodm_garage
from shsodm_garage.errors import UserError
from shsodm_garage.estimators.critic.constants import ATOMS
from shsodm_garage.settings.config import BaseConfig, CriticConfig

CGROUP = Path("/sys/fs/cgroup")
M_TRIM_THRESHOLD = -1  # From glibc's malloc.h.
M_MMAP_THRESHOLD = -3


def tune_process() -> None:
    """Compute on one thread, and keep freed memory for the next tensor.

    Several threads sum in another order, which would make returns depend on the core count.
    By default glibc hands each large tensor back to the kernel, and faults it in again.
    """
    torch.set_num_threads(1)
    threadpool_limits(1)
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(M_TRIM_THRESHOLD, 2**30)


def usable_cores() -> int:
    """Within a container's limit, under either version of cgroups."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    limit = _cgroup("cpu.max") or _cgroup("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    return min(cores, max(1, limit[0] // limit[1])) if limit and limit[0] > 0 else cores


def usable_memory() -> int:
    """The bytes that are free, within a container's limit."""
    limits = _cgroup("memory.max") + _cgroup("memory/memory.limit_in_bytes")
    return min([psutil.virtual_memory().available, *limits])


def _cgroup(*files: str) -> list[int]:
    """The numbers in these files, or none where there is no such limit."""
    try:
        return [int(word) for file in files for word in (CGROUP / file).read_text().split()]
    except (OSError, ValueError):
        return []


def check_memory(
    config: BaseConfig, env_spec: EnvSpec, concurrent_runs: int = 1, to_train: bool = True
) -> None:
    """Refuse a run that would swap, from a rough count of its largest arrays."""
    inputs = int(env_spec.observation_space.flat_dim)
    outputs = int(env_spec.action_space.flat_dim)
    sizes = [inputs, *config.hidden_sizes, outputs]
    options = {} if config.has_own_rule else config.algorithm_options()
    parameters = sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(sizes))
    graphs = 2 * options.get("period", 1) - 1
    vectors = 3 * options.get("lanczos_steps", 0) + 4 * options.get("fisher_steps", 0)
    needs = {
        "batch_size": config.batch_size * (400 + 60 * inputs + 40 * graphs * sum(sizes[1:])),
        "hidden_sizes": 4 * parameters * (20 * graphs + min(vectors, 3 * parameters)),
    }
    if isinstance(config, CriticConfig):
        widths = [inputs + outputs, *config.critic_hidden_sizes, outputs]
        needs["replay_size"] = 5 * config.replay_size * (widths[0] + 2)
        needs["critic_hidden_sizes"] = 128 * sum(a * b for a, b in pairwise(widths))
        needs["critic_minibatch_size"] = 40 * config.critic_minibatch_size * (sum(widths) + ATOMS)
        needs["step_states"] = 40 * config.step_states * sum(sizes)
    elif getattr(config, "baseline", None) == "linear":
        needs["baseline"] = 32 * (2 * inputs) ** 2
    needs = needs if to_train else {"hidden_sizes": 20 * parameters}
    needs["horizon"] = env_spec.max_episode_length * (100 + 16 * inputs)  # Episodes are whole.
    needed = concurrent_runs * sum(needs.values())
    free = usable_memory()
    if needed > free:
        key = max(needs, key=needs.__getitem__)
        value = getattr(config, key) or env_spec.max_episode_length
        runs = f" for {concurrent_runs} runs at once" if concurrent_runs > 1 else ""
        raise UserError(
            f"{key} {value} needs about {needed / 1e9:,.1f} GB of memory{runs} "
            f"(batch {config.batch_size:,}, {parameters:,} parameters, {inputs:,} inputs), "
            f"and {free / 1e9:.1f} GB is free"
        )


def describe(device: str = "cpu") -> dict[str, object]:
    """Versions and hardware, for a run's record. Holds no path and no host name.

    Asking a GPU's name starts CUDA, which fails on an old driver, so a CPU run does not ask.
    """
    packages = ("torch", "numpy", "gymnasium", "mujoco")
    return {
        "shsodm_garage": shsodm_garage.__version__,
        "commit": _commit(),
        "python": platform.python_version(),
        **{package: metadata.version(package) for package in packages},
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": _cpu_name(),
        "cores": usable_cores(),
        "gpus": [torch.cuda.get_device_name(device)] if device.startswith("cuda") else [],
    }


def _cpu_name() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor()


def _commit() -> str | None:
    """The checkout's commit, or the one that pip installed from."""
    root = Path(shsodm_garage.__file__).parents[1]
    with contextlib.suppress(OSError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        if (root / ".git").exists():
            git = ["git", "-C", str(root)]
            commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
            edits = [*git, "status", "--porcelain", "shsodm_garage", "configs"]
            return commit + ("-dirty" if subprocess.check_output(edits) else "")
        origin = metadata.distribution("shsodm-garage").read_text("direct_url.json")
        return json.loads(origin or "{}").get("vcs_info", {}).get("commit_id")
    return None
