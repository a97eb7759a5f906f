"""Keep the earlier paths of the modules that define public names importable."""

import sys
from importlib import import_module

# Each of these modules was once directly in the parent of its folder.
_MOVED = {
    "largegap.model": ("system",),
    "largegap.reduction": ("methods", "result"),
    "largegap.analysis": ("measures", "response", "spectrum"),
    "largegap.control": ("controller",),
    "largegap.reporting": ("report",),
    "largegap.solvers.libraries": ("amg", "mpi", "mumps", "pardiso", "superlu", "umfpack"),
}


def install() -> None:
    for folder, names in _MOVED.items():
        parent = folder.rpartition(".")[0]
        for name in names:
            module = sys.modules[f"{parent}.{name}"] = import_module(f"{folder}.{name}")
            setattr(sys.modules[parent], name, module)
