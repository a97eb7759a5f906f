"""What the name of a file or a variable says about its matrix."""

import re

from largegap.files.variables import FORMAT_NAME

ROLES = ("A", "B", "C", "D", "E", "G", "J", "M", "K", "Cp", "Cv", "Ca", "Ts", "dt")
# The names that finite-element programs, and their users, give to these matrices.
_ALIASES = {
    "K": r"sti|stif+(ness)?\d*|k(xx|aax?|2?gg|hh|dd)",
    "M": r"mas|mass\d*|m(xx|aax?|2?gg|hh|dd)",
    "D": r"damp(ing)?\d*|dmpv\d*|b(xx|aax?|2?gg|hh|dd)",
    "Cv": r"c_?vel(ocity)?",
    "Ca": r"c_?acc(el(eration)?)?",
    "Ts": r"sampl(e|ing)_?(time|period|interval)|t_s|t_?sam(ple)?",
    "input_names": r"in(put)?_?(names?|labels)",
    "output_names": r"out(put)?_?(names?|labels)",
    "map": r"dof|mapping",
    "deck": r"inp",
}
_WORD = re.compile(r"stiff?(ness)?|mass|damp(ing)?", re.IGNORECASE)
_FILLER = re.compile(r"matrix|sparse|^[._-]+|[._-]+$", re.IGNORECASE)
_SUFFIX = re.compile(
    r"(\.(mtx|mmf?|csv|tsv|txt|dat|npy|npz|mat|matrix|hb|rb|rsa|rua|op4|pch|bin|petsc|xlsx?|ods))?(\.gz)?$",
    re.IGNORECASE,
)


def alias(variable: str) -> str | None:
    """Return the role of a variable such as ``STIF1`` or ``mass_matrix``."""
    word = _FILLER.sub("", _FILLER.sub("", variable)).lower()
    return next((role for role, names in _ALIASES.items() if re.fullmatch(names, word)), None)


def role_of(variable: str) -> str | None:
    return next((role for role in ROLES if role.lower() == variable.lower()), alias(variable))


def stem(name: str) -> str:
    return _SUFFIX.sub("", name, count=1)


def has_unknown_suffix(name: str) -> bool:
    """Tell whether the name is like ``E.out``, where the variable comes before the suffix."""
    front, dot, suffix = name.rpartition(".")
    known = stem(name) != name or role_of(suffix)
    return bool(dot and not known and stem(front) == front and role_of(split_name(front)[1]))


def split_name(name: str, bases: tuple[str, ...] = ()) -> tuple[str, str]:
    """Return the base name of a file's set, and the variable that the file holds."""
    name = name.rpartition(".")[0] if has_unknown_suffix(name) else stem(name)
    if name == FORMAT_NAME or alias(name):
        return "", name
    for base in bases:
        if name.startswith(base) and name[len(base) : len(base) + 1] in (".", "_", "-"):
            return base, name[len(base) + 1 :]
    match = re.fullmatch(r"(.+)[._-]([^._-]+)", name)
    base, variable = (match[1], match[2]) if match else ("", name)
    if role_of(variable) == "map" and role_of(split_name(base)[1]):  # As in K.mapping.
        return split_name(base)[0], variable
    if not role_of(variable) and (word := _WORD.search(name)):
        rest = name[: word.start()] + name[word.end() :]
        return _FILLER.sub("", _FILLER.sub("", rest)), word[0]
    return base, variable
