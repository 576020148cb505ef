"""YAML, within limits on its size, and with the words that people type for booleans and None."""

import io
import json
import re
from itertools import count
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, SafeConstructor, SafeRepresenter, ScalarNode, YAMLError
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.error import MarkedYAMLError

from shsodm_garage.errors import UserError

MAX_BYTES = 64 * 1024
MAX_DEPTH = 8
MAX_VALUES = 10_000  # After aliases are expanded.
QUOTED_OR_BLANK = re.compile(
    r"""(?P<quoted> (?<![^\s\[{,:]) (?: "(?:\\.|[^"\\])*" | '(?:''|[^'])*' | \#[^\r\n]* ) )
    | (?<=:) [\t\u00a0]+ | \t [ \t]* (?=\r?$|\#)""",
    re.MULTILINE | re.VERBOSE,
)
TAG = "tag:yaml.org,2002:"
# To YAML 1.2, `no` and `None` are text, which a task would take for true.
WORDS = {
    **dict.fromkeys(["true", "yes", "on"], True),
    **dict.fromkeys(["false", "no", "off"], False),
    **dict.fromkeys(["null", "none", "~", ""]),
    **{f"{sign}.inf": float(f"{sign}inf") for sign in ("", "+", "-")},
    ".nan": float("nan"),
}


def read_mapping(path: Path) -> dict[str, Any]:
    """The keys and values in a file."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_BYTES // 1024} KiB")
    # A legacy code page does no harm in a comment; in a value, `parse` refuses it.
    values = parse(raw.decode(json.detect_encoding(raw), "replace"), str(path))
    if values is not None and not isinstance(values, dict):
        raise UserError(f"{path} must hold 'key: value' lines, with a space after each colon")
    return values or {}


def parse(text: str, source: str) -> Any:
    """The value that `text` spells. An error begins with `source`."""
    yaml = _yaml()
    seen = count(1)

    def checked(value: Any, depth: int) -> Any:
        if next(seen) > MAX_VALUES or depth > MAX_DEPTH:
            raise UserError(f"{source}: aliases exceed {MAX_VALUES} values or {MAX_DEPTH} levels")
        if isinstance(value, str) and "\ufffd" in value:
            raise UserError(f"{source}: {value!r} is not UTF-8 or UTF-16; save it as UTF-8")
        if isinstance(value, dict):
            return {str(key): checked(item, depth + 1) for key, item in value.items()}
        return [checked(item, depth + 1) for item in value] if isinstance(value, list) else value

    # The library refuses tabs even where they indent nothing, and web pages have no-break spaces.
    text = QUOTED_OR_BLANK.sub(lambda found: found["quoted"] or " ", text)
    try:
        return checked(yaml.load(text), 0)
    except MaxDepthExceededError:
        raise UserError(f"{source} nests deeper than the limit of {MAX_DEPTH} levels") from None
    except MarkedYAMLError as error:
        problem = ", ".join(filter(None, [error.context, error.problem]))
        hint = "; indent with spaces, not tabs" if "'\\t'" in problem else ""
        raise UserError(f"{source}, line {error.problem_mark.line + 1}: {problem}{hint}") from None
    except (YAMLError, TypeError) as error:  # The second is for a key that holds a mapping.
        raise UserError(f"{source} is not YAML text: {str(error).splitlines()[0]}") from None


def scalar(text: str) -> Any:
    """A boolean, None or number if the text spells one, else the text."""
    word = text.strip().lower().replace("\u2212", "-")
    if word in WORDS:
        return WORDS[word]
    for kind in (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    return text


def dump(values: dict[str, Any]) -> str:
    """YAML that `parse` reads back to the same values."""
    _yaml().dump(values, text := io.StringIO())
    return text.getvalue()


class _Constructor(SafeConstructor):
    def value(self, node: ScalarNode) -> Any:
        text = self.construct_scalar(node)
        return text if node.style else scalar(text)


class _Representer(SafeRepresenter):
    def text(self, data: str) -> ScalarNode:
        quote = None if isinstance(scalar(data), str) else '"'
        return self.represent_scalar(TAG + "str", data, quote)

    def real(self, data: float) -> ScalarNode:
        """With a point, without which a script that uses PyYAML would take 1e-05 for text."""
        node = self.represent_float(data)
        node.value = re.sub(r"^(-?\d+)e", r"\1.0e", node.value)
        return node


for _kind in ("str", "bool", "int", "float", "timestamp", "value"):
    _Constructor.add_constructor(TAG + _kind, _Constructor.value)
_Representer.add_representer(str, _Representer.text)
_Representer.add_representer(float, _Representer.real)


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    yaml.Representer = _Representer
    yaml.max_depth = MAX_DEPTH + 1
    yaml.allow_unicode = False
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.width = MAX_BYTES
    return yaml
