"""How a launcher's parts differ from those that its config builds."""

from collections.abc import Iterator
from contextlib import suppress

from garage import Environment
from garage.np.algos import RLAlgorithm
from torch import nn

from shsodm_garage.envs import GymnasiumEnv, describe_task
from shsodm_garage.envs.description import SEED, plain_text
from shsodm_garage.errors import UserError
from shsodm_garage.runs.build import build_seeded
from shsodm_garage.runs.process import own_random_streams
from shsodm_garage.settings.config import BaseConfig

LEVELS = 3  # Of a part's own parts, such as garage's wrapper, its optimiser and that one's rates.


def find_edits(config: BaseConfig, env: Environment, algorithm: RLAlgorithm) -> list[str]:
    """A line for each class or setting that differs, under its part's name."""
    with own_random_streams():
        try:
            parts = build_seeded(config)
        except UserError as error:
            return [f"env or another part cannot be built: {error}"]
        built = _describe(parts.env, parts.algorithm)
        parts.env.close()
    made = _describe(env, algorithm)
    return [
        f"{key} is {made.get(key, 'absent')}, not {built.get(key, 'absent')}"
        for key in made | built
        if made.get(key) != built.get(key)
    ]


def _describe(env: Environment, algorithm: RLAlgorithm) -> dict[str, str]:
    parts = {"env": env, "policy": algorithm.policy}
    parts |= {name: getattr(algorithm, f"_{name}", None) for name in ("baseline", "sampler")}
    parts["algorithm"] = algorithm
    found: dict[str, str] = {}
    for name, part in parts.items():
        found |= _settings(name, part, LEVELS, [x for x in parts.values() if x is not part])
    # Other first values do not stop a saved policy from loading, so they are named apart.
    for name, weights in algorithm.policy.named_parameters():
        values = weights.detach().cpu().double().unique().numpy()
        found[f"policy.{name}"] = f"{weights.dtype} {[*weights.shape]} {weights.requires_grad}"
        found[f"weights.policy.parameters.{name}"] = plain_text(values.squeeze()[()])
    return found


def _settings(
    name: str, part: object, levels: int, others: list[object]
) -> Iterator[tuple[str, str]]:
    """The part's class and its plain attributes, and the same of its own parts."""
    with suppress(TypeError):
        yield name, plain_text(part)
        return
    yield name, getattr(part, "__name__", type(part).__name__)
    if isinstance(part, GymnasiumEnv):
        task = describe_task(part) | {"changes": str(len(part.history.changes))}
        task["horizon"] = str(part.spec.max_episode_length)
        task["actions"] = plain_text(vars(part.actions).get("half_width"))
        yield from ((f"{name}.{key}", text) for key, text in task.items())
    elif levels and not hasattr(part, "__name__"):
        attributes = part if isinstance(part, dict) else getattr(part, "__dict__", {})
        if isinstance(part, nn.Module):  # Its layers count as the module itself.
            attributes = attributes | {"_modules": None, "_parameters": None, "_env_spec": None}
            for key, layer in part.named_children():
                yield from _settings(f"{name}.{key}", layer, levels, others)
        for key, value in attributes.items():
            if isinstance(key, str) and not (SEED.search(key) or any(value is x for x in others)):
                yield from _settings(f"{name}.{key.lstrip('_')}", value, levels - 1, others)
