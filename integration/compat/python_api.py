"""Print the Python client's public interface, as the facts that facts_test.go compares."""

import ast
import dataclasses
import inspect
import os
import textwrap
import typing
from collections.abc import Callable, Iterator
from inspect import Parameter
from typing import Any
from unittest import mock

import cairn

PROTOCOLS = {"__init__", "__enter__", "__exit__", "__aenter__", "__aexit__"}


def function_facts(name: str, function: Callable[..., Any]) -> Iterator[str]:
    yield f"{name}: is {'a coroutine' if inspect.iscoroutinefunction(function) else 'a function'}"
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    for place, parameter in enumerate(p for p in parameters if p.name != "self"):
        if parameter.kind is Parameter.VAR_POSITIONAL:
            yield f"{name}: takes any number of arguments"
        elif parameter.kind is Parameter.VAR_KEYWORD:
            # The annotation is Unpack[a TypedDict], whose keys are the real arguments.
            for options in typing.get_args(parameter.annotation):
                yield from (f"{name}: takes {key} by name" for key in options.__annotations__)
        else:
            yield from (f"{name}: {claim}" for claim in parameter_claims(place, parameter))


def parameter_claims(place: int, parameter: Parameter) -> Iterator[str]:
    if parameter.kind is not Parameter.KEYWORD_ONLY:
        yield f"takes {parameter.name} in place {place}"
    if parameter.kind is not Parameter.POSITIONAL_ONLY:
        yield f"takes {parameter.name} by name"
    if parameter.default is Parameter.empty:
        yield f"requires {parameter.name}"
    elif repr(parameter.default) != "<factory>":  # config_facts has what those make
        yield f"defaults {parameter.name} to {parameter.default!r}"


def attributes(cls: type) -> Iterator[str]:
    """Yield what a class declares, and what its methods assign to self."""
    yield from inspect.get_annotations(cls)
    yield from (name for name, member in vars(cls).items() if not inspect.isfunction(member))
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls)))):
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                yield node.attr


def class_facts(name: str, cls: type) -> Iterator[str]:
    for base in cls.__mro__[:-1]:
        if base is not cls and not base.__name__.startswith("_"):
            yield f"{name}: is a {base.__name__}"
        if base.__module__.partition(".")[0] == "cairn":
            yield from (f"{name}: has {a}" for a in attributes(base) if not a.startswith("_"))
    for member, function in inspect.getmembers(cls, inspect.isfunction):
        if member in PROTOCOLS or not member.startswith("_"):
            yield from function_facts(f"{name}.{member}", function)


def config_facts() -> Iterator[str]:
    """Yield each setting's default, and the variable that is seen to change it."""
    with mock.patch.dict(os.environ, clear=True):
        defaults = dataclasses.asdict(cairn.Config())
    for setting, default in defaults.items():
        yield f"Config: defaults {setting} to {default!r}"
        variable = f"CAIRN_{setting.upper()}"
        with mock.patch.dict(os.environ, {variable: "1"}, clear=True):
            if getattr(cairn.Config(), setting) != default:
                yield f"Config: reads {setting} from ${variable}"


def facts() -> Iterator[str]:
    for name in cairn.__all__:
        yield f"cairn: exports {name}"
        member = getattr(cairn, name)
        if inspect.isclass(member):
            yield from class_facts(name, member)
        elif inspect.isfunction(member):
            yield from function_facts(name, member)
    yield from config_facts()


if __name__ == "__main__":
    print(*facts(), sep="\n")
