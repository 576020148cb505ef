"""A connection to Ray: to a running cluster, or to a private one on this machine."""

import logging
import os
import site
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from shsodm_garage.errors import UserError


@contextmanager
def ray_session(address: str) -> Iterator[Any]:
    """Yield the `ray` module, connected. The address "local" starts Ray on loopback."""
    with ExitStack() as stack:
        variables, options = {"RAY_USAGE_STATS_ENABLED": "0"}, {}
        if address == "local":
            home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            variables |= _keep_to_this_machine(home)
            options = {"include_dashboard": False, "_node_ip_address": "127.0.0.1"}
        with _environment(variables):
            ray = _import_ray()
            try:
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
            except (ConnectionError, ValueError, RuntimeError) as error:
                raise UserError(f"cannot reach Ray at {address}: {error}") from None
        stack.callback(ray.shutdown)
        yield ray


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables.keys() & os.environ.keys()}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


def _keep_to_this_machine(home: Path) -> dict[str, str]:
    # Even with usage reporting off, Ray asks cloud metadata servers which cloud it is on,
    # unless its home folder holds this file.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # On Linux too, this means loopback only.
        "RAY_worker_niceness": "0",
    }


def _import_ray() -> Any:
    try:
        import ray
    except ImportError:
        raise UserError("--ray-address needs Ray: install the `ray` extra") from None
    return ray
