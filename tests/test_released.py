"""A program written against a released main keeps working."""

import json
from importlib import import_module
from pathlib import Path

import pytest
from released_interface import flags, members, parameters

RELEASES = pytest.mark.parametrize(
    "release", sorted((Path(__file__).parent / "released").glob("*.json")), ids=lambda p: p.stem
)


@RELEASES
def test_names_import_and_take_the_same_arguments(release):
    for path, old in json.loads(release.read_text())["names"].items():
        module, _, rest = path.partition(":")
        name, _, member = rest.partition(".")
        value = getattr(import_module(module), name)
        if member:
            assert member in members(value), path
            value = getattr(value, member, None)
        new = parameters(value) if old else []
        positional = [p for p in old if not p.startswith("keyword_only")]
        assert new[: len(positional)] == positional, path
        assert set(old) <= set(new), path
        assert all("=" in p for p in set(new) - set(old)), path


@RELEASES
def test_commands_keep_their_flags(release):
    now = flags()
    for command, old in json.loads(release.read_text())["flags"].items():
        assert set(old) <= set(now[command])


def test_an_earlier_path_is_an_attribute_too():
    import largegap.solvers.superlu
    import largegap.system

    assert largegap.system.System is largegap.System
    assert largegap.solvers.superlu.SuperLU is largegap.solvers.SuperLU
