"""Describe the public interface as plain data.

Run with a released main on the path, this prints the record that ``tests/released`` keeps of it.
"""

import dataclasses
import inspect
import json
from importlib import import_module

MODULES = ["largegap"] + [
    f"largegap.{name}" for name in ("interop", "plots", "problems", "solvers", "theory")
]


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in found
        if p.name != "self" and not p.name.startswith("_")
    ]


def members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    inherited = {*dir(BaseException), *dir(tuple)}
    return sorted(name for name in {*dir(kind), *fields} - inherited if not name.startswith("_"))


def flags():
    (commands,) = import_module("largegap.cli.parser").build_parser()._subparsers._group_actions
    return {name: sorted(each._option_string_actions) for name, each in commands.choices.items()}


def describe():
    names = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}:{name}"
            names[path] = []
            if inspect.isclass(value) or inspect.isfunction(value):
                names[path] = names[f"{value.__module__}:{name}"] = parameters(value)
            for member in members(value) if inspect.isclass(value) else []:
                names[f"{path}.{member}"] = parameters(getattr(value, member, None))
    return {"names": names, "flags": flags()}


if __name__ == "__main__":
    lines = (
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        + "\n }"
        for part, rows in describe().items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
