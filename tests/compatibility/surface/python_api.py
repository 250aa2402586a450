"""The released imports, with their signatures and public members.

Run as a script, this prints them for whichever cpod its interpreter has.
"""

import dataclasses
import inspect
import json
import typing
from importlib import import_module

from pydantic import BaseModel

IMPORTS = {
    "cpod.errors": ["CpodError", "Refusal", "Unavailable"],
    "cpod.home": ["CONFIG_NAME", "Config", "Home"],
    "cpod.org.session": ["TOKEN_VARIABLE", "Org", "OrgError", "checked_name", "connect"],
    "cpod.policy": ["RESTRICTED", "Conflict", "Policy", "PolicyFiles", "PolicySet", "Rule", "parse_policies"],
    "cpod.proof.files": ["read_document", "verify_files"],
    "cpod.proof.formats": ["Answer", "Proof", "Trust", "Witnessed"],
    "cpod.proof.verifier": ["Check", "Questions", "Verdict", "verify"],
    "cpod.sandbox": ["Received", "Sandbox"],
}
_MADE_ONLY_BY_CPOD = {"Org"}  # Its constructor takes private types.
_LITERALS = (str, int, float, bool, tuple, type(None))


def describe_python_api():
    surface = {}
    for module_name, names in IMPORTS.items():
        module = import_module(module_name)
        for name in names:
            if hasattr(module, name):
                surface |= _describe(f"{module_name}.{name}", getattr(module, name))
    setup = import_module("cpod.sandbox").Sandbox().setup
    return surface | _members("cpod.sandbox.Sandbox.setup", type(setup), leave_out={"register"})


def _describe(name, thing):
    if not inspect.isclass(thing):
        return _parameters(name, thing) if callable(thing) else {name: {"value": repr(thing)}}
    surface = {name: {}} | _members(name, thing) | _fields(name, thing)
    if issubclass(thing, Exception):
        surface[name] = {"types": [base.__name__ for base in thing.__mro__]}
    has_constructor = inspect.isfunction(thing.__init__) and not issubclass(thing, BaseModel)
    if has_constructor and thing.__name__ not in _MADE_ONLY_BY_CPOD:
        surface |= _parameters(f"{name}()", thing)
    return surface


def _members(name, cls, leave_out=()):
    """The methods and properties that cpod gives a class, and not those that it inherits from a library."""
    surface = {}
    for owner in reversed(list(filter(_is_from_cpod, cls.__mro__))):
        for member, value in vars(owner).items():
            if member.startswith(("_", "model_")) or member in leave_out:
                continue
            if inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
                surface |= _parameters(f"{name}.{member}", getattr(cls, member))
            else:
                surface[f"{name}.{member}"] = {"callable": False}
    return surface


def _fields(name, cls, outer=()):
    """The fields of a model or dataclass, and theirs in turn. The inner classes' names are free to change."""
    if issubclass(cls, BaseModel):
        cls.model_rebuild()
        annotations = {field: info.annotation for field, info in cls.model_fields.items()}
    elif dataclasses.is_dataclass(cls):
        annotations = {field.name: field.type for field in dataclasses.fields(cls)}
    else:
        annotations = getattr(cls, "__annotations__", {}) if issubclass(cls, tuple) else {}
    surface = {}
    for field, annotation in annotations.items():
        if not field.startswith("_"):
            surface[f"{name}.{field}"] = {"callable": False}
            for inner in _classes_in(annotation):
                if inner not in outer and not any(inner.__name__ in names for names in IMPORTS.values()):
                    surface |= _fields(f"{name}.{field}", inner, (*outer, inner))
    return surface


def _classes_in(annotation):
    if inspect.isclass(annotation) and _is_from_cpod(annotation):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _classes_in(argument)


def _is_from_cpod(cls):
    return cls.__module__.startswith("cpod")


def _parameters(name, function):
    surface = {name: {"callable": True, "async": inspect.iscoroutinefunction(function)}}
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, parameter in enumerate(parameters, 1):
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind)
        properties = surface[f"{name} {stars or parameter.name}"] = {}
        if stars:
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            properties["position"] = position
        if parameter.kind != parameter.POSITIONAL_ONLY:
            properties["by_name"] = True
        if parameter.default is parameter.empty:
            properties["required"] = True
        elif isinstance(parameter.default, _LITERALS):
            properties["default"] = repr(parameter.default)
    return surface


if __name__ == "__main__":
    print(json.dumps(describe_python_api()))
