"""The state-space objects of MATLAB's Control System Toolbox, through ``mat-io``."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import ModelError, warn_of_file
from largegap.files.sources import Source
from largegap.files.variables import OBJECT, Variables, checked_sparse

# ``dss`` makes an ``ss``.
_STATE_SPACE = ("ss", "sparss", "mechss")
_OTHER_MODELS = ("tf", "zpk", "frd", "idss", "genss", "uss")


def read_objects(source: Source, classes: dict[str, str]) -> Variables:
    """Return each state-space object as a struct of matrices, and the others by their class."""
    variables: Variables = {name: partial(np.array, kind) for name, kind in classes.items()}
    for name, kind in classes.items():
        try:
            fields = _fields(source, name) if kind in _STATE_SPACE else {}
        except Exception:  # The rest of the file may well be all that is needed.
            fields = {}
        if fields:
            del variables[name]
            variables[f"{name}.{OBJECT}"] = partial(np.array, kind)
            variables |= {f"{name}.{key}": partial(_checked, key, fields) for key in fields}
        elif kind in _STATE_SPACE + _OTHER_MODELS:
            warn_of_file(
                f"{source.name}: the {kind} object {name} cannot be read, and is skipped. To use "
                "it, unpack any archive, or save its matrices, from dssdata or sparssdata"
            )
    return variables


def _fields(source: Source, name: str) -> dict[str, Any]:
    import matio

    with warnings.catch_warnings(action="ignore"):  # It reads only from disk, not from an archive.
        found = matio.load_from_mat(source.path, variable_names=[name], raw_data=True)[name]
    fields = found.properties["Data_"].properties
    return {
        key.upper() if len(key) == 1 else key: value
        for key, value in fields.items()
        if len(key) == 1 or key in ("Ts", "Delay")
    }


def _checked(key: str, fields: dict[str, Any]) -> Any:
    delay = fields.get("Delay")
    if delay is not None and any(np.any(part) for part in delay.flat[0]):
        raise ModelError("the model has time delays; replace them in MATLAB, by pade")
    value = fields[key]
    return checked_sparse(key, value) if sp.issparse(value) else np.asarray(value)
