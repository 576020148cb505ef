"""YAML as people type and save it.

PyYAML follows YAML 1.1, where `1e-3` is text, `010` is 8 and a repeated key wins in silence. So
it only parses here, and this module decides what the scalars mean.
"""

import json
import re
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from shsodm_garage.errors import UserError

MAX_BYTES = 64 * 1024
MAX_DEPTH = 8
MAX_VALUES = 10_000  # After aliases are expanded.

WORDS = {
    **dict.fromkeys(["true", "yes", "on"], True),
    **dict.fromkeys(["false", "no", "off"], False),
    **dict.fromkeys(["null", "none", "~", ""]),
    **{".nan": float("nan"), ".inf": float("inf"), "-.inf": -float("inf")},
}


def read_mapping(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_BYTES // 1024} KiB")
    # A legacy code page does no harm in a comment; in a value, `parse` refuses it.
    values = parse(raw.decode(json.detect_encoding(raw), errors="replace"), str(path))
    if values is not None and not isinstance(values, dict):
        raise UserError(f"{path} must hold 'key: value' lines, with a space after each colon")
    return values or {}


def parse(text: str, source: str) -> Any:
    text = re.sub("[\u00a0\u202f]", " ", re.sub("[\ufeff\u200b]", "", text)).rstrip("\x1a")
    text = re.sub(r"(?m)(?<=:)\t+|[ \t]+(?=\r?$|#)", " ", text)  # Tabs that indent nothing.
    try:
        _check_depth(text, source)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = ", ".join(filter(None, [error.context, error.problem]))
        hint = "; indent with spaces, not tabs" if "'\\t'" in problem else ""
        raise UserError(f"{source}{line}: {problem}{hint}") from None
    except yaml.YAMLError as error:
        raise UserError(f"{source} is not YAML text: {str(error).splitlines()[0]}") from None
    seen = count(1)

    def convert(node: yaml.Node, depth: int) -> Any:
        where = f"{source}, line {node.start_mark.line + 1}"
        if next(seen) > MAX_VALUES or depth > MAX_DEPTH:
            raise UserError(f"{where}: aliases exceed {MAX_VALUES} values or {MAX_DEPTH} levels")
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            if "\ufffd" in node.value:
                raise UserError(f"{where}: {node.value!r} is not UTF-8 or UTF-16; save it as UTF-8")
            return node.value if node.style else scalar(node.value)
        mapping = {}
        for key, value in node.value:
            where = f"{source}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise UserError(f"{where}: a key must be a name")
            if key.value in mapping:
                raise UserError(f"{where}: duplicate key {key.value!r}")
            mapping[key.value] = convert(value, depth + 1)
        return mapping

    return None if root is None else convert(root, 0)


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

    class Dumper(yaml.SafeDumper):
        def represent_str(self, data: str) -> yaml.ScalarNode:
            quote = None if isinstance(scalar(data), str) else '"'
            return self.represent_scalar("tag:yaml.org,2002:str", data, quote)

    Dumper.add_representer(str, Dumper.represent_str)
    return yaml.dump(values, Dumper=Dumper, sort_keys=False, default_flow_style=None)


def _check_depth(text: str, source: str) -> None:
    """Before PyYAML recurses into it."""
    depth = 0
    for event in yaml.parse(text, Loader=yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise UserError(f"{source} nests deeper than the limit of {MAX_DEPTH} levels")
