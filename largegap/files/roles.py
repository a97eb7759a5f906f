"""Decide which variable is which matrix. Where two readings are possible, ask."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import scipy.sparse as sp

from largegap.errors import FileError, ModelError
from largegap.files.variables import Variables
from largegap.model.matrices import numeric_matrix

ROLES = ("A", "B", "C", "D", "E", "G", "J", "M", "K", "Cp", "Cv", "Ts", "dt")


class Matrices:
    """The variables of one struct, or of the top level, looked up by their roles."""

    def __init__(
        self, variables: Variables, names: Mapping[str, str | None], struct: str | None
    ) -> None:
        self._variables = {name: cache(read) for name, read in variables.items()}
        self._names = {_role(role): name for role, name in names.items()}
        self._prefix = self._scope() if struct is None else f"{struct}.".lstrip(".")
        self.used: dict[str, str] = {}
        if struct and not any(name.startswith(self._prefix) for name in variables):
            raise FileError(f"there is no struct {struct}; {self.listing()}")

    def listing(self) -> str:
        names = list(self._variables)
        return f"the variables are {', '.join(names[:20]) or 'none'}" + ", ..." * (len(names) > 20)

    @property
    def unused(self) -> list[str]:
        return [name for name in self._variables if name not in self.used.values()]

    def _scope(self) -> str:
        def scopes(*roles: str) -> set[str]:
            given = [self._names[role] for role in roles if self._names.get(role)]
            return {
                name[: name.rfind(".") + 1]
                for name in self._variables
                if (leaf := name.rpartition(".")[2]) in given
                or name in given
                or (not given and leaf.upper() in roles)
            }

        found = (scopes("A", "K") & scopes("B")) or scopes("A", "K")
        if len(found) > 1:
            options = ", ".join(repr(scope[:-1]) for scope in sorted(found))
            raise FileError(
                f"there are several models; choose with struct= (--struct) from {options}"
            )
        return found.pop() if found else ""

    def _candidates(self, role: str) -> list[str]:
        if role in self._names:
            name = self._names[role]
            found = [key for key in (f"{self._prefix}{name}", name) if key in self._variables]
            if name and not found:
                raise FileError(f"there is no variable {name} to read as {role}; {self.listing()}")
            return found[:1] if name else []
        taken = set(self._names.values())
        return [
            name
            for name in self._variables
            if name.startswith(self._prefix)
            and name[len(self._prefix) :].lower() == role.lower()
            and not taken & {name, name[len(self._prefix) :]}
        ]

    def find(self, role: str, *shapes: tuple[int | None, int | None]) -> Any:
        """Return the matrix for a role, or None. A shape of None fits any size.

        A variable that has none of the shapes is passed over if it is text or a scalar, as loop
        counters and constants are. Any other is returned, so that its size is reported as wrong.
        """
        values = {name: self._variables[name]() for name in self._candidates(role)}
        values = {name: value for name, value in values.items() if 0 not in value.shape}
        fitting = {name: value for name, value in values.items() if fits(value, *shapes)}
        if len(fitting) > 1:
            larger = {name: v for name, v in fitting.items() if not is_scalar(v)}
            fitting = larger or fitting
        if len(fitting) > 1 and not same(*list(fitting.values())[:2]):
            raise FileError(
                f"both {' and '.join(fitting)} could be {role}; {option(role, next(iter(fitting)))}"
            )
        deliberate = role in self._names or role in "ABCDE"
        strays = {
            name: value
            for name, value in values.items()
            if (deliberate and (name.endswith(role) or role in self._names))
            or (_is_numeric(value) and not is_scalar(value) and self._in_house_case(name))
        }
        for name, value in (fitting or strays).items():
            if (
                role == "D"
                and is_scalar(value)
                and value.sum()
                and not self._in_house_case(name)
                and role not in self._names
            ):
                raise FileError(
                    f"the scalar {name} may or may not be D; {option('D', name)}, or {option('D')}"
                )
            self.used[role] = name
            return value
        return None

    def _in_house_case(self, name: str) -> bool:
        """Tell whether a name is in the same case as the matrices found so far."""
        return not self.used or any(
            name[-1].isupper() == other[-1].isupper() for other in self.used.values()
        )

    def drop(self, *roles: str) -> None:
        for role in roles:
            self.used.pop(role, None)

    def is_named(self, role: str) -> bool:
        return bool(self._names.get(role))

    def is_present(self, role: str) -> bool:
        return bool(self._candidates(role))


def option(role: str, name: str | None = None) -> str:
    verb = "choose with" if name else "ignore it with"
    return f"{verb} names={{{role!r}: {name!r}}} (--var {role}={name or ''})"


def _role(name: str) -> str:
    for role in ROLES:
        if str(name).lower() == role.lower():
            return role
    raise ModelError(f"{name!r} is not a matrix of a model; choose from {', '.join(ROLES)}")


def _is_numeric(value: Any) -> bool:
    return bool(value.dtype.kind in "biufc" and value.ndim <= 2)


def is_scalar(value: Any) -> bool:
    return all(size == 1 for size in value.shape)


def fits(value: Any, *shapes: tuple[int | None, int | None]) -> bool:
    if value is None or not _is_numeric(value):
        return False
    own = (1, 1, *value.shape)[-2:]
    return not shapes or any(
        all(w in (None, s) for w, s in zip(shape, own, strict=True)) for shape in shapes
    )


def same(one: Any, other: Any) -> bool:
    if one.shape != other.shape:
        return False
    return not (
        sp.csc_array(numeric_matrix("a matrix", one))
        != sp.csc_array(numeric_matrix("a matrix", other))
    ).nnz
