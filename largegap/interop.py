"""Convert to and from python-control, ``scipy.signal``, pyMOR and PETSc. None is required."""

from copy import deepcopy
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import ModelError, public
from largegap.model.opening import require_matrices
from largegap.model.system import System, require_system
from largegap.solvers.availability import require_petsc
from largegap.solvers.constraints import independent_rows, saddle_point_pencil
from largegap.solvers.errors import LargeGapError
from largegap.surrogate.standard_form import with_its_step

__all__ = [
    "from_control",
    "from_petsc",
    "from_pymor",
    "from_scipy",
    "to_control",
    "to_pymor",
    "to_scipy",
]


@public
def to_control(system: System) -> Any:
    """Return a ``control.StateSpace``. It is dense, so the model must be small."""
    (model, dt), names = with_its_step(system, "control.StateSpace"), {}
    for side, own in ("inputs", system.input_names), ("outputs", system.output_names):
        if own and len(set(labels := [name.replace(".", "_") for name in own])) == len(own):
            names[side] = labels  # It takes neither a dot nor a name twice.
    return _imported("control").ss(*model, dt=dt or 0, **names)


@public
def to_scipy(system: System) -> Any:
    """Return a ``scipy.signal.StateSpace``. It is dense, so the model must be small."""
    model, dt = with_its_step(system, "scipy.signal.StateSpace")
    step = {"dt": dt} if dt else {}
    return _imported("scipy.signal").StateSpace(*map(np.copy, model), **step)


@public
def to_pymor(system: System) -> Any:
    """Return a pyMOR ``LTIModel``. A constraint becomes part of a saddle-point pencil."""
    require_system("system", system)
    require_matrices(system, "to_pymor")
    A, B, C, E = system.A, system.B, system.C, system.E
    if system.J is not None:
        mass = sp.eye_array(system.order) if E is None else E
        pencil = saddle_point_pencil(sp.csc_array(A), mass, independent_rows(system.J))
        A, E, extra = pencil.A, pencil.E, (0, pencil.constraints)
        B, C = np.pad(B, (extra, (0, 0))), np.pad(C, ((0, 0), extra))
    D = system.D if system.D.any() else None
    # pyMOR takes sparse matrices, but not sparse arrays.
    matrices = [deepcopy(sp.csc_matrix(M) if sp.issparse(M) else M) for M in (A, B, C, D, E)]
    return _imported("pymor.models.iosys").LTIModel.from_matrices(*matrices)


@public
def from_control(model: Any) -> System:
    """Return the System of a continuous-time ``control.StateSpace``."""
    _require(model, "control", "StateSpace", "dt")
    inputs, outputs = (
        None if labels == [f"{letter}[{j}]" for j in range(len(labels))] else labels
        for letter, labels in (("u", model.input_labels), ("y", model.output_labels))
    )
    return System(model.A, model.B, model.C, D=model.D, input_names=inputs, output_names=outputs)


@public
def from_scipy(model: Any) -> System:
    """Return the System of a continuous-time ``scipy.signal.StateSpace``."""
    _require(model, "scipy.signal", "StateSpace", "dt")
    return System(model.A, model.B, model.C, D=model.D)


@public
def from_pymor(model: Any) -> System:
    """Return the System of a continuous-time pyMOR ``LTIModel`` without parameters."""
    _require(model, "pymor.models.iosys", "LTIModel", "sampling_time")
    if model.parametric:
        raise ModelError("the pyMOR model has parameters; fix their values first")
    A, B, C, D, E = model.to_abcde_matrices()
    return System(A, B, C, E=E, D=D)


@public
def from_petsc(
    A: Any, B: Any, C: Any, E: Any = None, D: Any = None, options_prefix: str | None = None
) -> System:
    """Return the System of PETSc objects, which stays spread over their ranks.

    Every rank must make this call, and each later one on the model. All get the same results.

    Parameters
    ----------
    A, E
        ``Mat`` objects: assembled, nested or shells. A shell needs its ``multTranspose``.
    B, C
        A ``Vec`` for each input and for each output, or a ``Mat`` of them, either way round.
    D
        The feedthrough, as an array.
    options_prefix
        That of PETSc's options for the solves with ``shift E − A``, such as ``pc_type``.
    """
    require_petsc()
    from largegap.model.distributed.objects import system_of

    return system_of(A, B, C, E, D, options_prefix)


def _require(model: Any, module: str, kind: str, step: str) -> None:
    if not isinstance(model, getattr(_imported(module), kind)):
        raise ModelError(f"expected a {module}.{kind}, not {type(model).__name__}")
    if getattr(model, step):
        raise ModelError("the model is discrete-time; only continuous-time models are supported")


def _imported(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise LargeGapError(f"this needs {package}: run `pip install {package}`") from error
