"""Tell whether a backend works here by solving with it: a bad build may still import."""

from functools import cache
from importlib import import_module

import numpy as np

from .errors import BackendError, OutOfMemoryError
from .interface import Backend, Pencil, release


@cache
def problem_with(backend: Backend) -> str | None:
    """Return why the backend does not work, or None if it does."""
    pencil, rhs = Pencil([[-2.0, 1.0], [1.0, -3.0]], np.eye(2)), np.ones((2, 1))
    try:
        solver = backend(pencil)
        factors = solver.factorize(1.0)
        x = factors.solve(rhs.copy())
        release(factors)
        release(solver)
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        raise OutOfMemoryError(f"out of memory: {error}") from error
    except Exception as error:
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None if np.allclose(pencil.at(1.0) @ x, rhs) else "it solves a 2 x 2 system wrongly"


def require_petsc() -> None:
    try:
        import_module("mpi4py.MPI")
        import_module("petsc4py.PETSc")
    except (ImportError, RuntimeError) as error:
        raise BackendError(
            f"this needs petsc4py and mpi4py ({error}). In the source folder, "
            "`scripts/install-extra petsc` makes an environment with both"
        ) from error
