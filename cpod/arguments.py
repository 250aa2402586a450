"""Checks the arguments of the Python API against its annotations, before anything is done with them.

Nothing is converted, because a guess can destroy a key: to Python, `now="false"` is true.
"""

import inspect
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import wraps
from types import NoneType, UnionType
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

from cpod.errors import InvalidArgument

P = ParamSpec("P")
T = TypeVar("T")

_NAMES = {NoneType: "None", bool: "True or False", os.PathLike: "a path"}


def check_public_methods(cls: type[T]) -> type[T]:
    """Applies `check_arguments` to each method of a class whose name has no leading underscore."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_"):
            continue
        if inspect.isfunction(member):
            setattr(cls, name, check_arguments(member))
        elif isinstance(member, classmethod | staticmethod):
            setattr(cls, name, type(member)(check_arguments(member.__func__)))
    return cls


def check_arguments(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function raise InvalidArgument if an argument is not of its annotated type.

    The message names types only, since the value may be a secret.
    """
    signature, annotations = inspect.signature(function), get_type_hints(function)

    @wraps(function)
    def checked(*arguments: P.args, **options: P.kwargs) -> T:
        call = signature.bind(*arguments, **options)
        for name, given in call.arguments.items():
            kind, annotation = signature.parameters[name].kind, annotations.get(name, Any)
            if kind is inspect.Parameter.VAR_POSITIONAL:
                call.arguments[name] = tuple(_checked(name, each, annotation) for each in given)
            elif kind is inspect.Parameter.VAR_KEYWORD:
                call.arguments[name] = {key: _checked(key, each, annotation) for key, each in given.items()}
            else:
                call.arguments[name] = _checked(name, given, annotation)
        return function(*call.args, **call.kwargs)

    return checked


def _checked(name: str, value: object, annotation: Any) -> object:
    """Returns the value to pass on. An iterator becomes a list, because checking its items uses it up."""
    takes_iterable = any(get_origin(each) is Iterable for each in _alternatives(annotation))
    if takes_iterable and isinstance(value, Iterable) and not isinstance(value, Collection):
        value = list(value)
    if not _fits(value, annotation):
        raise InvalidArgument(name, f"must be {_describe(annotation)}. This {type(value).__name__} is not.")
    return value


def _alternatives(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _fits(value: Any, annotation: Any) -> bool:
    if len(alternatives := _alternatives(annotation)) > 1:
        return any(_fits(value, each) for each in alternatives)
    kind, inner = get_origin(annotation) or annotation, get_args(annotation)
    if kind is Any:
        return True
    if kind is Literal:
        return any(type(value) is type(each) and value == each for each in inner)
    if kind in (int, float):
        return isinstance(value, int | kind) and not isinstance(value, bool)
    if not isinstance(value, kind):
        return False
    if kind is os.PathLike:
        return isinstance(os.fspath(value), str)
    return not (inner and issubclass(kind, Iterable)) or _items_fit(value, kind, inner)


def _items_fit(value: Any, kind: type, inner: tuple[Any, ...]) -> bool:
    if isinstance(value, str | bytes):  # Nobody who passes a text means a list of its characters.
        return False
    if issubclass(kind, Mapping):
        return all(_fits(key, inner[0]) and _fits(item, inner[1]) for key, item in value.items())
    if kind is tuple and inner[-1] is not ...:
        return len(value) == len(inner) and all(map(_fits, value, inner))
    return all(_fits(item, inner[0]) for item in value)


def _describe(annotation: Any) -> str:
    """An annotation in words, such as "str, or None"."""
    if len(alternatives := _alternatives(annotation)) > 1:
        return ", or ".join(map(_describe, alternatives))
    kind, inner = get_origin(annotation) or annotation, get_args(annotation)
    if kind is Literal:
        return " or ".join(map(repr, inner))
    if inner and issubclass(kind, Iterable):
        items = (" or ".join(map(_describe, _alternatives(each))) for each in inner if each is not ...)
        return f"{kind.__name__}[{', '.join(items)}]"
    return _NAMES.get(kind, str(kind.__name__))
