"""`shsodm_garage.experiments.*`, the first release's import paths, as aliases of today's."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOMS = {
    "settings": ["config", "resolve", "yaml_reader"],
    "store": ["folder", "outputs", "snapshot"],
    "runs": ["build", "evaluate", "launch", "machine", "run", "signals"],
    "grids": ["cluster", "grid", "ray_session", "reproduce", "scheduler"],
}
_ALIASES = {f"{__name__}.errors": "shsodm_garage.errors"} | {
    f"{__name__}.{module}": f"shsodm_garage.{room}.{module}"
    for room, modules in _ROOMS.items()
    for module in modules
}


class _Importer(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _ALIASES else None

    def exec_module(self, module: ModuleType) -> None:
        # The module itself and no copy, so that patching either name patches both.
        sys.modules[module.__name__] = import_module(_ALIASES[module.__name__])


__path__: list[str] = []  # Python imports submodules from packages alone.
sys.meta_path.append(_Importer())
