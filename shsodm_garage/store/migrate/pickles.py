"""garage's pickles from earlier releases, which `shsodm migrate` rewrites."""

from collections.abc import Iterator
from pathlib import Path

import cloudpickle

from shsodm_garage.envs.environment import STAMP
from shsodm_garage.envs.registry import quiet_construction
from shsodm_garage.errors import UserError
from shsodm_garage.store.folder import GARAGE_SNAPSHOT, write_atomically
from shsodm_garage.store.migrate import pickled_algorithms, pickled_tasks  # noqa: F401
from shsodm_garage.store.migrate.unpickler import PACKAGE, Unpickler

# Today's environments, samplers and algorithms put this name in their state. No earlier one did.
(STAMP_NAME,) = map(str.encode, STAMP)


def migrate_pickles(root: Path) -> Iterator[Path]:
    """Rewrite each old pickle at or below `root`, and keep it as it was under a name in .old."""
    if not (files := [*root.rglob(GARAGE_SNAPSHOT), *root.rglob("itr_*.pkl")]):
        raise UserError(f"there is no {GARAGE_SNAPSHOT} or itr_N.pkl under {root}")
    for path in sorted(files):
        old = path.read_bytes()
        if PACKAGE.encode() in old and STAMP_NAME not in old:
            try:
                with quiet_construction():
                    new = cloudpickle.dumps(Unpickler(old).load())
            except Exception as error:
                raise UserError(f"cannot convert {path}: {error!r}") from error
            write_atomically(path.with_name(f"{path.name}.old"), old)
            # A reader stops at the pickle's end. This marks one that holds none of those three.
            write_atomically(path, new + STAMP_NAME)
            yield path
