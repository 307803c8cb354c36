"""A recipe's YAML as plain data, with the line of every key. No tag, however written, runs code."""

import re
from pathlib import Path
from typing import Any

import yaml

from catalogs.base.errors import InputError
from catalogs.base.streams import open_text

Location = tuple[str | int, ...]

MAX_CHARS = 200_000
MAX_DEPTH = 12
MAX_VALUES = 50_000  # with aliases written out
_MERGE = "tag:yaml.org,2002:merge"
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "timestamp", "value")}
_CONTAINER_TAGS = {"tag:yaml.org,2002:map", "tag:yaml.org,2002:seq"}
_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path, self.values = path, 0
        self.lines: dict[Location, int] = {}

    def refuse(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{self.path} line {node.start_mark.line + 1}: {problem}")

    def value(self, node: yaml.Node, location: Location, depth: int = 0) -> Any:
        self.values += 1
        if depth > MAX_DEPTH or self.values > MAX_VALUES:
            raise self.refuse(node, "its aliases expand to far more than a recipe holds; write the values out")
        if node.tag not in _PLAIN_TAGS | _CONTAINER_TAGS:
            raise self.refuse(node, f"the tag {node.tag} is not allowed; a recipe holds only plain values")
        self.lines.setdefault(location, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*location, at), depth + 1) for at, item in enumerate(node.value)]
        return self._mapping(node, location, depth) if isinstance(node, yaml.MappingNode) else _scalar(node)

    def _mapping(self, node: yaml.MappingNode, location: Location, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.refuse(key, "a key must be a plain word")
            if key.tag == _MERGE:
                for part in item.value if isinstance(item, yaml.SequenceNode) else [item]:
                    if not isinstance(shared := self.value(part, location, depth + 1), dict):
                        raise self.refuse(key, "<< takes a mapping; give it an alias of one")
                    merged = shared | merged
            elif key.value in own:
                raise self.refuse(key, f"the key {key.value} appears twice; remove one")
            else:
                self.lines[(*location, key.value)] = key.start_mark.line + 1
                own[key.value] = self.value(item, (*location, key.value), depth + 1)
        return merged | own


def _scalar(node: yaml.Node) -> Any:
    """Numbers as people mean them: YAML 1.1 would read 010 as eight, 14:20 as 860, and 1e3 as text."""
    text = node.value
    if getattr(node, "style", None):
        return text
    if node.tag.endswith(":null"):
        return None
    if re.fullmatch(r"[+-]?\d{1,30}", text):
        return int(text)
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return float(text)
    return _WORDS.get(text.lower(), text)


def _require_shallow(text: str, path: Path) -> None:
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            line = event.start_mark.line + 1 if event.start_mark else 1
            raise InputError(f"{path} line {line}: it nests more than {MAX_DEPTH} deep; check the brackets")


def read_yaml(path: Path) -> tuple[Any, dict[Location, int]]:
    """The data of a file in any usual encoding, and where each part of it starts."""
    with open_text(path) as file:
        text = file.read(MAX_CHARS + 1)
    if len(text) > MAX_CHARS:
        raise InputError(f"{path} has more than {MAX_CHARS:,} characters, which no recipe needs; is it a catalog?")
    # Text copied from a web page has no-break spaces, and a tab after a value is invisible.
    text = re.sub(r"(?<=\S)[ \t]+(?=#|$)|(?<=:)\t[ \t]*", " ", text.replace("\xa0", " "), flags=re.MULTILINE)
    try:
        _require_shallow(text, path)
        node = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        remedy = (
            "indent with spaces, not tabs"
            if "'\\t'" in str(error.problem)
            else "check the indents, quotes and brackets"
        )
        raise InputError(f"{path} line {line}: this is not valid YAML ({error.problem}); {remedy}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, OverflowError):
        raise InputError(f"{path} holds characters that YAML does not allow; save the recipe as plain text") from None
    reader = _Reader(path)
    return None if node is None else reader.value(node, ()), reader.lines
