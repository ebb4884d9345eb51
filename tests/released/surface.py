"""What a program can lean on: names, arguments, attributes, flags and YAML keys."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import re

import yaml

import torchpic
from torchpic.cli import main

MODULES = ("", ".data", ".lightning", ".metrics", ".report", ".sklearn", ".studies")
STUDIES = ("pivotality", "phase-transition", "cohorts", "pbc")
COMMANDS = (
    *("inspect", "fit", "predict", "visits", "screen", "compare", "gpu"),
    *(f"study {name}" for name in STUDIES),
)


def arguments(function):
    """Return the names that go by position, and every argument's default as text."""
    found = [
        one
        for one in inspect.signature(function).parameters.values()
        if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL) and one.name != "self"
    ]
    return {
        "positional": [one.name for one in found if one.kind != one.KEYWORD_ONLY],
        "defaults": {one.name: _default(one) for one in found},
    }


def _default(parameter):
    return "required" if parameter.default is parameter.empty else repr(parameter.default)


def attributes(kind):
    """Return a class's own public members: the arguments of a method, and None for the rest."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchpic")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    members = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {
        name: arguments(member) if inspect.isroutine(member) and callable(member) else None
        for name, member in members.items()
    }


def public_objects():
    found = {}
    for part in MODULES:
        module = importlib.import_module(f"torchpic{part}")
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    data = torchpic.data.simulate(30, 2, 1)
    return found | {"result.baseline": type(torchpic.fit(data.x, data.event, data.time).baseline)}


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(words)
    return text.getvalue()


def flags(command):
    lines = printed(*command.split(), "--help-all").splitlines()
    listed = " ".join(line.split("  ")[1] for line in lines if re.match(r"  -", line))
    return sorted(set(re.findall(r"--[\w.]+", listed)))


def yaml_defaults(command):
    """Return each YAML key, dotted, with its default."""
    if command in ("inspect", "predict", "gpu"):
        return {}

    def flat(settings, prefix=""):
        for key, value in settings.items():
            if key in ("model", "data", "cv", "report") and not prefix:
                yield from flat(value, f"{key}.")
            elif key != "trainer":  # Those keys are Lightning's promise.
                yield f"{prefix}{key}", value

    return dict(flat(yaml.safe_load(printed(*command.split(), "--print_config"))))
