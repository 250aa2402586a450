"""YAML read into strict models, with errors that name file, line and cause.

Every scalar but null is read as text and converted by the model, so `no` and `0012` stay as written.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from cpod.errors import CpodError

MAX_DEPTH = 20
MAX_VALUES = 500_000  # In one file, with aliases expanded.
_MAX_ERRORS_SHOWN = 20
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_CAUSES = {
    "missing": "is required",
    "string_type": "must be text",
    "string_too_short": "must not be empty",
    "too_short": "must not be empty",
    **dict.fromkeys(("dict_type", "model_type"), "must be a mapping of `key: value` lines"),
    **dict.fromkeys(("list_type", "tuple_type"), "must be a list"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "must be true or false"),
    **dict.fromkeys(("int_type", "int_parsing"), "must be a whole number"),
    **dict.fromkeys(("float_type", "float_parsing"), "must be a number"),
}

Step = str | int  # One step of a path into a document: a mapping's key, or a list's index.
Model = TypeVar("Model", bound=BaseModel)


class InvalidValue(ValueError):
    """A validator's error about something inside the value that it was given. `path` leads there."""

    def __init__(self, cause: str, *path: Step) -> None:
        super().__init__(cause)
        self.path = path


class StrictModel(BaseModel):
    """The base of models that are read from YAML. They are frozen, and an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data:
            if key not in known:
                raise InvalidValue(f"unknown key. {suggest(key, known)}", key)
        return data


def suggest(word: str, known: Sequence[str]) -> str:
    """A sentence that offers the known word closest to a mistyped one, or else lists them all."""
    close = get_close_matches(word[:100].lower(), known, n=1)
    return f"Did you mean `{close[0]}`?" if close else f"Expected one of: {', '.join(known)}."


def describe_errors(error: ValidationError) -> Iterator[tuple[tuple[Step, ...], str]]:
    """Each fault's path, and a sentence that names the path and the cause."""
    for fault in error.errors(include_input=False)[:_MAX_ERRORS_SHOWN]:
        path = tuple(step for step in fault["loc"] if step != "[key]")
        raised = fault.get("ctx", {}).get("error")
        if isinstance(raised, InvalidValue):
            path += raised.path
        cause = str(raised or _CAUSES.get(fault["type"]) or fault["msg"].replace("Input should", "must"))
        name = ".".join(step[:100] for step in path if isinstance(step, str))
        yield path, (f"{name}: " if name else "") + cause + ("" if cause.endswith((".", "?")) else ".")


@dataclass(frozen=True, slots=True)
class _YamlNode:
    """A YAML value with its line. `size` and `depth` say how large it is with aliases expanded."""

    value: "str | list[_YamlNode] | dict[str, _YamlNode] | None"
    line: int
    size: int = 1
    depth: int = 0

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: node.plain() for key, node in self.value.items()}
        if isinstance(self.value, list):
            return [node.plain() for node in self.value]
        return self.value

    def child(self, step: Step) -> "_YamlNode | None":
        if isinstance(self.value, dict):
            return self.value.get(str(step))
        if not isinstance(self.value, list):
            return None
        if isinstance(step, int):
            return self.value[step] if step < len(self.value) else None
        # A list of names may stand for a mapping. Of two equal names, the later one is at fault.
        for item in reversed(self.value):
            if item.value == step:
                return item
            if isinstance(item.value, dict) and step in item.value:
                return item.value[step]
        return None


@dataclass(frozen=True, slots=True)
class YamlDocument:
    """One document of a YAML file, which knows the line of each of its values."""

    source: str
    root: _YamlNode

    def locate(self, *path: Step) -> str:
        """`file:line` of the path, or of as much of it as is there."""
        node = self.root
        for step in path:
            if (child := node.child(step)) is None:
                break
            node = child
        return f"{self.source}:{node.line}"

    def read(self, model: type[Model]) -> Model:
        """The document as an instance of the model. Raises CpodError with a line for each fault."""
        try:
            return model.model_validate(self.root.plain())
        except ValidationError as error:
            lines = [f"{self.locate(*path)}: {cause}" for path, cause in describe_errors(error)]
            raise CpodError("\n".join(lines)) from None


def parse(text: str, source: str) -> list[YamlDocument]:
    """The documents of a file, without the empty ones."""
    if unprintable := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, unprintable.start()) + 1
        raise CpodError(f"{source}:{line}: the character U+{ord(unprintable[0]):04X} is not allowed in YAML.")
    try:
        return list(_YamlBuilder(text, source).documents())
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = f"not valid YAML: {error.problem}"
        if error.context and error.context_mark:
            cause += f" ({error.context} from line {error.context_mark.line + 1})"
        nearby = "".join(text.split("\n")[max(line - 2, 0) : line])
        if "\t" in nearby:
            cause += ". Indent with spaces, not tabs"
        if "```" in nearby:
            cause += ". Remove the ``` lines, which are Markdown"
        if "\xa0" in nearby:
            cause += ". Replace the no-break space on this line or the one before with a plain space"
        raise CpodError(f"{source}:{line}: {cause}.") from None


class _YamlBuilder:
    """Builds nodes from parser events, so that limits apply before anything is expanded."""

    def __init__(self, text: str, source: str) -> None:
        self._events: Iterator[Any] = iter(yaml.parse(text, Loader=_LOADER))
        self._source = source
        self._anchors: dict[str, _YamlNode] = {}
        self._values = 0

    def documents(self) -> Iterator[YamlDocument]:
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                self._anchors.clear()
                root = self._node(next(self._events), 0)
                if root.value is not None:
                    yield YamlDocument(self._source, root)

    def _error(self, line: int, cause: str) -> CpodError:
        return CpodError(f"{self._source}:{line}: {cause}.")

    def _count(self, line: int, values: int, depth: int) -> None:
        """Adds to the file's count of values, and raises if that or the depth is over its limit."""
        self._values += values
        if self._values > MAX_VALUES:
            raise self._error(line, f"the file holds more than {MAX_VALUES:,} values, aliases included")
        if depth > MAX_DEPTH:
            raise self._error(line, f"nested more than {MAX_DEPTH} levels deep")

    def _node(self, event: Any, depth: int) -> _YamlNode:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if (node := self._anchors.get(event.anchor or "")) is None:
                raise self._error(line, "this alias has no anchor. Quote text that starts with *")
            self._count(line, node.size, depth + node.depth)
            return node
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self._error(line, "YAML tags are not allowed. Quote text that starts with !")
        before = self._values
        self._count(line, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            is_null = event.value in _NULLS and not event.style and not event.tag
            node = _YamlNode(None if is_null else event.value, line)
        else:
            children = []
            while not isinstance(child := next(self._events), yaml.CollectionEndEvent):
                children.append(self._node(child, depth + 1))
            value = children if isinstance(event, yaml.SequenceStartEvent) else self._mapping(children)
            height = 1 + max((child.depth for child in children), default=0)
            node = _YamlNode(value, line, self._values - before, height)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _mapping(self, children: list[_YamlNode]) -> dict[str, _YamlNode]:
        """Pairs up alternating keys and values, and applies the merge key `<<`."""
        entries: dict[str, _YamlNode] = {}
        for key, node in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key.value, str):
                raise self._error(key.line, "a key must be text")
            if first := entries.get(key.value):
                raise self._error(key.line, f"duplicate key `{key.value[:100]}`, first on line {first.line}")
            entries[key.value] = _YamlNode(node.value, key.line, node.size, node.depth)
        if merge := entries.pop("<<", None):
            for base in merge.value if isinstance(merge.value, list) else [merge]:
                if not isinstance(base.value, dict):
                    raise self._error(merge.line, "`<<` takes a mapping or a list of mappings")
                entries = base.value | entries
        return entries
