"""An algorithm's name, which is one of ours or a step rule's `module:Name`, and that rule.

A run folder is data, so only a name that the user has given is ever imported.
"""

import pkgutil
import re

from shsodm_garage.errors import UserError, unknown
from shsodm_garage.settings.config import CONFIGS, RULES
from shsodm_garage.updates.contract import StepRule, as_rule

Algo = str | type[StepRule]
# The rules that this process has been given: a class as it is, and None for a name.
_GIVEN: dict[str, type[StepRule] | None] = {}


def algorithm_name(algo: object) -> str:
    """Our name for it, whatever its letter case and hyphens, or a rule's `module:Name`."""
    if algo is None:
        raise UserError("algo has no value")
    if isinstance(algo, type):
        name = f"{algo.__module__}:{algo.__name__}"
        _GIVEN[name] = as_rule(algo)
        return name
    if not isinstance(algo, str):
        raise UserError(f"algo must be a name or a step rule's class, not {algo!r}")
    if ":" in algo:
        if not re.fullmatch(r"[\w.]+:[\w.]+", algo.strip()):
            raise UserError(
                f"name a step rule as module:Name, such as my_rules:Dogleg, not {algo!r}"
            )
        return algo.strip()
    names = {known.replace("-", ""): known for known in CONFIGS}
    plain = re.sub("[-_]", "", algo.strip().lower())
    if plain not in names:
        raise unknown("algorithm", algo, CONFIGS)
    return names[plain]


def find_rule(name: str) -> type[StepRule] | None:
    """The class, which this may import. garage's algorithms have none."""
    if name in CONFIGS:
        return RULES.get(name)
    try:  # Anew each time, since a notebook may have reloaded it.
        found = _GIVEN.setdefault(name, None) or pkgutil.resolve_name(name)
    except Exception as error:
        raise UserError(f"cannot load the step rule {name}: {error!r}") from error
    return as_rule(found)


def check_named(stored: str, given: Algo | None = None) -> None:
    """Refuse a folder's rule unless the user has named it, here or earlier in this process."""
    if given is not None and (name := algorithm_name(given)) != stored:
        raise UserError(f"this run's algorithm is {stored}, not {name}")
    if given is None and stored not in (*CONFIGS, *_GIVEN):
        raise UserError(
            f"this run's step rule is code from outside. If you trust {stored}, name it again: "
            f"--algo {stored}, or `algo=` from Python"
        )
