"""Decide which variable is which matrix. Where two readings are possible, ask."""

from collections.abc import Collection
from functools import cache
from typing import Any

import scipy.sparse as sp

from largegap.errors import FileError, ModelError
from largegap.files.names import ROLES, alias, role_of
from largegap.files.options import Options
from largegap.files.variables import OBJECT, Variables
from largegap.model.matrices import numeric_matrix

# COMSOL's names, in ``mphstate`` and in the eliminated form of ``mphmatrix``. They go together.
_CONVENTIONS = {"A": "MA", "B": "MB", "E": "Mc"}, {"K": "Kc", "D": "Dc", "E": "Ec"}
_RIVALS = {"A", "K", "M", "E"}


class Matrices:
    """The variables of one struct, or of the top level, looked up by their roles.

    Those ``beside`` the model serve only if the user names them.
    """

    def __init__(
        self, variables: Variables, options: Options, beside: Collection[str] = ()
    ) -> None:
        ignored = {options.ignore} if isinstance(options.ignore, str) else set(options.ignore)
        self._variables = {
            name: cache(read)
            for name, read in variables.items()
            if not ignored & {name, name.rpartition(".")[2]}
        }
        self._names = {_role(role): name for role, name in options.names.items()}
        self._chosen = bool(options.form or self._names.keys() & _RIVALS)
        self._beside, struct = beside, options.struct
        self._prefix = self._scope() if struct is None else f"{struct}.".lstrip(".")
        self.used: dict[str, str] = {}
        if struct and not any(name.startswith(self._prefix) for name in variables):
            raise FileError(f"there is no struct {struct}; {self.listing()}")
        self._implied: dict[str, str] = {}
        for names in _CONVENTIONS:
            role, leading = next(iter(names.items()))
            if self.has(leading) and self._names.get(role, leading) == leading:
                self._implied = names

    def has(self, name: str) -> bool:
        return self._prefix + name in self._variables

    def value(self, name: str) -> Any:
        return self._variables[name if name in self._variables else self._prefix + name]()

    @property
    def leftovers(self) -> list[str]:
        """The unused variables that are not those of another struct."""
        own = [name for name in self.unused if "." not in self._leaf(name) or name in self._beside]
        # A choice by the user has settled which of the usual letters count.
        return [name for name in own if not (self._chosen and role_of(self._leaf(name)) in _RIVALS)]

    def _leaf(self, name: str) -> str:
        """The SuiteSparse collection keeps all but A in a struct of their own."""
        inside = name.startswith(self._prefix)
        return name.removeprefix(self._prefix).removeprefix("aux.") if inside else "."

    def listing(self) -> str:
        names = list(self._variables)
        return f"the variables are {', '.join(names[:20]) or 'none'}" + ", ..." * (len(names) > 20)

    @property
    def unused(self) -> list[str]:
        return [name for name in self._variables if name not in self.used.values()]

    def _scope(self) -> str:
        def scopes(*roles: str) -> dict[str, str]:
            given = [self._names[role] for role in roles if self._names.get(role)]
            usual = {names[role] for names in _CONVENTIONS for role in roles if role in names}
            return {
                name[: name.rfind(".") + 1].removesuffix("aux."): name
                for name in self._variables
                if (leaf := name.rpartition(".")[2]) in given
                or name in given
                or (
                    not given
                    and name not in self._beside
                    and (role_of(leaf) in roles or leaf in usual)
                )
            }

        leading, inputs = scopes("A", "K"), scopes("B")
        found = set(leading.keys() & inputs.keys() or leading)
        objects = {scope for scope in found if scope + OBJECT in self._variables}
        if objects and (plain := found - objects):  # Matrices go first, if they make a model.
            sizes = {s: [self._variables[d[s]]().shape for d in (leading, inputs)] for s in plain}
            found = {s for s, (square, ports) in sizes.items() if square[0] == ports[0]} or objects
        if len(found) > 1:
            options = ", ".join(repr(scope[:-1]) for scope in sorted(found))
            raise FileError(
                f"there are several models; choose with struct= (--struct) from {options}"
            )
        return found.pop() if found else ""

    def _candidates(self, role: str) -> list[str]:
        if role in self._names:
            name = self._names[role]
            keys = f"{self._prefix}{name}", f"{self._prefix}aux.{name}", name
            found = [key for key in keys if key in self._variables]
            if name and not found:
                raise FileError(f"there is no variable {name} to read as {role}; {self.listing()}")
            return found[:1] if name else []
        if role in self._implied:
            return [self._prefix + self._implied[role]] * self.has(self._implied[role])
        taken = {*self._names.values(), *self._beside}
        free = [name for name in self._variables if not taken & {name, self._leaf(name)}]
        exact = [name for name in free if self._leaf(name).lower() == role.lower()]
        exact = [name for name in exact if ".aux." in name] or exact
        return exact or [name for name in free if alias(self._leaf(name)) == role]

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
            or (
                _is_numeric(value)
                and not is_scalar(value)
                and self._in_house_case(name)
                and self._leaf(name).lower() == role.lower()
            )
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

    def is_refused(self, role: str) -> bool:
        return role in self._names and not self._names[role]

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
