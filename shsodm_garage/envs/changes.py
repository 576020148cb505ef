"""Changes to a task. `apply` records one for every copy, and a checksum refuses any other."""

from collections.abc import Callable, Iterable
from contextlib import closing

import gymnasium

from shsodm_garage.envs.contract import TaskError, name_of
from shsodm_garage.envs.copying import Frozen, Shared
from shsodm_garage.envs.survey import Key, attributes, checksum, is_cached, layers
from shsodm_garage.envs.wrappers import has_moments

Maker = Callable[[], gymnasium.Env]
Checksums = dict[Key, int | None]  # None for an attribute that is absent.

# Where Gymnasium leaves what it has drawn or counted, for the user to take away.
OUTPUTS = ("mujoco_renderer", "episode_count", "return_queue", "length_queue", "time_queue")
# A checksum costs many steps. After this many calls in a row, it waits for the episode's end.
CHECKED_CALLS = 16


class Change(Shared):
    """A function of a task, with its variables as they are now."""

    def __init__(self, function: Callable[[gymnasium.Env], object]) -> None:
        try:
            self._function = Frozen(function)
        except Exception as error:  # Each library refuses to be pickled with an error of its own.
            raise TaskError(f"the function cannot be sent to every copy: {error}") from error

    def __call__(self, task: gymnasium.Env) -> None:
        self._function.load()(task)


def checksums(task: gymnasium.Env) -> Checksums:
    """One for each attribute. Running moments need none, since every rollout is sent them."""
    chain = layers(task)
    model = vars(chain[-1]).get("model")  # MuJoCo's is summed once, and not again inside `data`.
    return {
        (depth, name): checksum(value, chain if value is model else [*chain, model])
        for (depth, name), value in attributes(task)
        if not (name in OUTPUTS or is_cached(chain[depth], name) or has_moments(value))
    }


class History:
    """How to make a task again, and whether that would still give this task.

    Attributes:
        task: The user's own.
        maker: Builds the task as it first was. None for an instance, which is copied as it is.
        changes: What has been applied to it since.
    """

    def __init__(
        self, task: gymnasium.Env, maker: Maker | None, changes: Iterable[Change] = ()
    ) -> None:
        self.task = task
        self.maker = maker
        self.changes = list(changes)
        self._expected: Checksums | None = None  # None while the task may change itself.
        self._edits: Checksums = {}  # Found before that, so that playing does not excuse them.
        self._has_refused = False
        self._calls = 0

    def apply(self, function: Callable[[gymnasium.Env], object]) -> None:
        """Call `function` on the task, and record it. After a refusal, this is the remedy."""
        change = Change(function)
        edits = self._find_edits()
        before = dict(attributes(self.task))
        function(self.task)
        after = dict(attributes(self.task))
        in_place = {key for key in self._find_edits() if before.get(key) is after.get(key)}
        if self.maker and in_place:
            self._check_shared(change, in_place, self.maker)
        self._accept(None if self._has_refused else edits)
        self._has_refused = False
        self.changes.append(change)

    def check(self) -> None:
        """Refuse a change that was not applied."""
        self._calls = 0
        edits = self._find_edits()
        self._has_refused = bool(edits)
        if edits:
            raise TaskError(
                f"{self._name(edits)} was changed directly, so the copies that are sampled lack "
                "the change. Make it with env.apply(lambda task: ...), which runs on every copy, "
                "and play the task through env.reset and env.step"
            )

    def check_before_copying(self) -> None:
        """An instance is copied as it is, so until then it may change in any way."""
        if not self.maker:
            self._accept()
        self.check()

    def accept_shared(self, read_a_copy: Callable[[], Checksums]) -> None:
        """Accept what copies have written to objects that they share with the task.

        A value that a copy still has as it was is no such object: someone edited it meanwhile.
        """
        edits = self._find_edits()
        if edits:
            theirs = read_a_copy()
            self._accept({key: old for key, old in edits.items() if theirs.get(key) == old})

    def pause(self, is_closing: bool = False) -> None:
        """The task is about to change itself, in `reset`, `step` or the like."""
        if self._expected is not None and not is_closing:
            self._edits = self._find_edits()
        self._expected = None
        self._calls += 1

    def resume(self, is_mid_episode: bool = False) -> None:
        """Whatever changes from now on is an edit."""
        if self._expected is None and not (is_mid_episode and self._calls > CHECKED_CALLS):
            self._accept(self._edits)

    def _check_shared(self, change: Change, keys: set[Key], maker: Maker) -> None:
        """Every copy makes the change, so on an object that they share it must be idempotent."""
        with closing(maker()) as twin:
            for earlier in self.changes:
                earlier(twin)
            for _ in range(2):
                self._accept()
                change(twin)
                keys &= self._find_edits().keys()
                if not keys:
                    return
        raise TaskError(
            f"every copy shares {self._name(keys)}, so each would change it once more: "
            "give env.apply a function that sets its value"
        )

    def _accept(self, but: Checksums | None = None) -> None:
        self._expected = checksums(self.task) | (but or {})

    def _find_edits(self) -> Checksums:
        """The expected checksums of the attributes that have other ones."""
        self.resume()
        expected = self._expected or {}
        now = checksums(self.task)
        return {
            key: expected.get(key) for key in expected | now if expected.get(key) != now.get(key)
        }

    def _name(self, keys: Iterable[Key]) -> str:
        return f"{name_of(self.task)}.{max(keys)[1]}"
