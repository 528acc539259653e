"""What is public stays as it is. Lines may be added to public_api.txt, and arguments at their end."""

import dataclasses
import inspect
import typing
from importlib.metadata import version
from pathlib import Path

import typer

import flowsheets
import procdoe
from procdoe.cli.main import app
from procdoe.planning.choice import METHODS

# Functions return these; users do not construct them.
RECORDS = {"Diagnosis", "Fit", "LackOfFit", "Result", "ScenarioScore", "Score", "Step", "Model"}


def arguments(function):
    signature = inspect.signature(function)
    bare = [item.replace(annotation=item.empty) for item in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def describe(name, thing):
    if inspect.isclass(thing) and issubclass(thing, Exception):
        yield f"{name}: {', '.join(base.__name__ for base in thing.__bases__)}"
    elif inspect.isclass(thing):
        yield name if thing.__name__ in RECORDS else name + arguments(thing)
        fields = (
            [field.name for field in dataclasses.fields(thing)]
            if dataclasses.is_dataclass(thing)
            else []
        )
        for member in sorted({*vars(thing), *fields, *inspect.get_annotations(thing)}):
            if not member.startswith("_"):
                value = getattr(thing, member, None)
                yield f"{name}.{member}{arguments(value) if inspect.isroutine(value) else ''}"
    else:
        yield name + arguments(thing) if inspect.isfunction(thing) else name


def public_surface():
    for package in (procdoe, flowsheets):
        for name in package.__all__:
            yield from describe(f"{package.__name__}.{name}", getattr(package, name))
    for name, method in METHODS.items():
        yield from (f"option {name} {field.name}" for field in dataclasses.fields(method.options))
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        yield from (f"command {name} {item.opts[0].lower()}" for item in command.params)


def test_the_public_surface_is_the_pinned_one():
    pinned = Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()
    assert list(public_surface()) == pinned


def test_the_version_is_the_packages():
    assert procdoe.__version__ == version("procdoe")


def test_the_hints_of_the_main_functions_resolve():
    for function in (procdoe.optimize, procdoe.fit, procdoe.evaluate, procdoe.Model.simulate):
        assert typing.get_type_hints(function)
