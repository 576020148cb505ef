"""garage's pickles from earlier releases, which `shsodm migrate` rewrites."""

from collections.abc import Iterator
from pathlib import Path

import cloudpickle

from shsodm_garage.envs.registry import quiet_construction
from shsodm_garage.errors import UserError
from shsodm_garage.store.folder import GARAGE_SNAPSHOT, write_atomically
from shsodm_garage.store.migrate import pickled_algorithms, pickled_tasks  # noqa: F401
from shsodm_garage.store.migrate.unpickler import PACKAGE, Unpickler

SIGNS = ("sampling.environment", "estimators.advantages", "estimators.replayed")  # Of an old one.


def migrate_pickles(root: Path) -> Iterator[Path]:
    """Rewrite each old pickle at or below `root`, and keep it as it was under a name in .old."""
    if not (files := [*root.rglob(GARAGE_SNAPSHOT), *root.rglob("itr_*.pkl")]):
        raise UserError(f"there is no {GARAGE_SNAPSHOT} or itr_N.pkl under {root}")
    for path in sorted(files):
        old = path.read_bytes()
        if any(f"{PACKAGE}{x}".encode() in old for x in SIGNS):
            try:
                with quiet_construction():
                    new = cloudpickle.dumps(Unpickler(old).load())
            except Exception as error:
                raise UserError(f"cannot convert {path}: {error!r}") from error
            write_atomically(path.with_name(f"{path.name}.old"), old)
            write_atomically(path, new)
            yield path
