"""The generators that a task may draw from besides its own `np_random`."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

TORCH = torch.default_generator
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


class Stream(NamedTuple):
    seed: Callable[[int], object]
    draw: Callable[[], float]
    get_state: Callable[[], object]
    set_state: Callable[[Any], object]


GLOBAL = {
    "random": Stream(random.seed, random.random, random.getstate, random.setstate),
    "numpy": Stream(np.random.seed, np.random.random, np.random.get_state, np.random.set_state),
    "torch": Stream(
        TORCH.manual_seed,
        lambda: torch.rand((), dtype=torch.float64, device="cpu").item(),
        TORCH.get_state,
        TORCH.set_state,
    ),
}


def global_states() -> dict[str, object]:
    return {name: stream.get_state() for name, stream in GLOBAL.items()}


@contextmanager
def borrowed(start: dict[str, object] | str) -> Iterator[None]:
    """Run from these `global_states`, or from a seed, and then put the generators back."""
    before = global_states()
    for name, stream in GLOBAL.items():
        if isinstance(start, str):
            stream.seed(_seed(start, name))
        else:
            stream.set_state(start[name])
    try:
        yield
    finally:
        for name, stream in GLOBAL.items():
            stream.set_state(before[name])


class GlobalStreams:
    """Makes what a task draws from `random`, NumPy and torch depend on its episode's seed alone.

    Copies take turns, so that needs a new seed before every call to a task. Few tasks draw there,
    so we learn which generators this one uses, and spend the time on those alone.

    Args:
        drawn: The generators that the task has used so far. None in a sampler's first rollout,
            when all three are seeded.
        seed: For those that are not seeded at every call.
    """

    def __init__(self, drawn: list[str] | None, seed: str) -> None:
        self.drawn = set(drawn or ())
        self._seed = seed
        self.seeded = list(GLOBAL) if drawn is None else drawn

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with borrowed(self._seed):
            yield
            for name in GLOBAL.keys() - self.seeded:
                self._check(name, _seed(self._seed, name))

    def call(self, episode: random.Random, function: Callable[..., Any], *arguments: object) -> Any:
        seeds = [(name, episode.getrandbits(32)) for name in self.seeded]
        for name, seed in seeds:
            GLOBAL[name].seed(seed)
        result = function(*arguments)
        for name, seed in seeds:
            self._check(name, seed)
        return result

    def _check(self, name: str, seed: int) -> None:
        if name not in self.drawn:
            stream = GLOBAL[name]
            following = stream.draw()
            stream.seed(seed)
            if stream.draw() != following:
                self.drawn.add(name)


def is_private(generator: object) -> bool:
    shared = (TORCH, np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
    return all(generator is not other for other in shared)


def reseed(generators: list[Any], episode: random.Random) -> None:
    """In place, so that whatever holds one of these generators follows."""
    for generator in generators:
        seed = episode.getrandbits(32)
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(seed).state
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(seed)
        else:
            generator.seed(seed)


def _seed(seed: str, name: str) -> int:
    return random.Random(f"{seed} {name}").getrandbits(32)
