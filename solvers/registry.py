"""Backends by name: the built-in ones, and plug-ins from entry points."""

from importlib.metadata import entry_points
from typing import NamedTuple

from .auto import Auto
from .availability import problem_with
from .errors import BackendError
from .interface import Backend
from .libraries.amg import AMG
from .libraries.mumps import Mumps
from .libraries.pardiso import Pardiso
from .libraries.rslab import Rslab
from .libraries.superlu import SuperLU
from .libraries.umfpack import Umfpack

ENTRY_POINT_GROUP = "largegap.backends"

_BUILT_IN: dict[str, Backend] = {
    "auto": Auto(),
    "superlu": SuperLU(),
    "rslab": Rslab(),
    "amg": AMG(),
    "umfpack": Umfpack(),
    "pardiso": Pardiso(),
    "mumps": Mumps(),
}
_INSTALL = {
    "rslab": "run `pip install rslab`",
    "amg": "run `pip install pyamg`, which on Linux and Windows on ARM needs a compiler",
    "umfpack": "on Debian, run `scripts/install-extra umfpack` in the source folder",
    "pardiso": 'on x86-64, run `pip install ".[pardiso]"` in the source folder',
    "mumps": "on Debian, run `scripts/install-extra mumps` in the source folder",
}


class BackendStatus(NamedTuple):
    """``problem`` is None for a backend that works here; ``install`` says how to get it."""

    name: str
    problem: str | None
    install: str


def resolve(backend: str | Backend) -> Backend:
    """Return the backend that a name, a built-in class or a callable stands for."""
    if isinstance(backend, str):
        backend = _named(backend)
    for name, built_in in _BUILT_IN.items():
        if id(backend) == id(type(built_in)):  # The class, passed without calling it.
            backend = built_in
        if (
            name in _INSTALL
            and type(backend) is type(built_in)
            and (problem := problem_with(built_in))
        ):
            raise BackendError(
                f"the {name} solver does not work here ({problem}); {_INSTALL[name]}"
            )
    if not callable(backend):
        raise BackendError(f"the solver must be a name or a callable, not {backend!r}")
    return backend


def backends() -> list[BackendStatus]:
    """List every backend, trying each on a tiny system."""

    def problem(name: str) -> str | None:
        try:
            return problem_with.__wrapped__(_named(name))
        except BackendError as error:
            return str(error)

    return [BackendStatus(name, problem(name), _INSTALL.get(name, "")) for name in _names()]


def _names() -> list[str]:
    return list(dict.fromkeys([*_BUILT_IN, *sorted(entry_points(group=ENTRY_POINT_GROUP).names)]))


def _named(name: str) -> Backend:
    if name.lower() in _BUILT_IN:
        return _BUILT_IN[name.lower()]
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            plug_in: Backend = entry.load()
        except Exception as error:
            raise BackendError(f"the plug-in {name} does not load: {error}") from error
        return plug_in
    raise BackendError(f"unknown solver {name!r}; choose from {', '.join(_names())}")
