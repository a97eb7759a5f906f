"""The small parts of a loop, as users give them."""

from numbers import Integral
from typing import Any

import numpy as np

from largegap.dense.scaling import well_scaled
from largegap.dense.statespace import StateSpace
from largegap.dense.weights import Hardware, Weights, constant, in_each
from largegap.errors import ModelError, require_magnitude
from largegap.model.foreign import foreign_parts, is_foreign
from largegap.model.matrices import dense, real_matrix
from largegap.model.opening import is_nonzero
from largegap.model.system import System
from largegap.solvers.interface import Array
from largegap.surrogate.standard_form import with_its_step
from largegap.wording import format_names, plural


def _perhaps_sampled(name: str, model: Any) -> tuple[StateSpace, float | None]:
    """Return a part of a loop as well-scaled dense arrays, and its sample time if it has one."""
    if isinstance(model, System) or is_foreign(model):
        own, step = (
            with_its_step(model, name) if isinstance(model, System) else foreign_parts(name, model)
        )
        return well_scaled(own, sampled=bool(step)), step
    if isinstance(model, np.ndarray | np.number | list | tuple | float | int):
        gain = dense(real_matrix(name, model))
        if gain.any():
            require_magnitude(f"the largest entry of {name}", abs(gain).max())
        return constant(gain), None
    raise ModelError(
        f"{name} must be a largegap.System, a model of SciPy or python-control, or a matrix, not "
        f"{type(model).__name__}"
    )


def two_ends(shape: tuple[int, ...], **ends: Any) -> Weights:
    """Return what goes before and after a plant whose D has that shape, from their names."""
    parts = []
    for (name, given), axis, size, ports in zip(
        ends.items(),
        (0, 1),
        shape[::-1],
        ("outputs, one for each input", "inputs, one for each output"),
        strict=True,
    ):
        part, step = _perhaps_sampled(name, 1.0 if given is None else given)
        if step:
            raise ModelError(f"{name} is discrete-time, and only the controller may be")
        if part.D.shape == (1, 1):
            part = in_each(part, size)
        if part.D.shape[axis] != size:
            raise ModelError(f"{name} must have {size} {ports} of the model")
        parts.append(part)
    return Weights(parts[0], parts[1])


def hardware_of(
    shape: tuple[int, ...], actuator: Any, sensor: Any, delay: Any, sample_time: Any
) -> Hardware | None:
    """Return None for a bare loop."""
    if not (np.isscalar(delay) and delay == 0):
        require_magnitude("delay", delay)
    if sample_time is not None:
        require_magnitude("sample_time", sample_time)
    if actuator is None and sensor is None and not (delay or sample_time):
        return None
    ends = two_ends(shape, actuator=actuator, sensor=sensor)
    return Hardware(ends.pre, ends.post, float(delay), float(sample_time or 0))


def seen_shape(shape: tuple[int, ...], hardware: Hardware | None) -> tuple[int, ...]:
    """Return the numbers of outputs and inputs that a controller meets."""
    return (len(hardware.sensor.D), hardware.actuator.D.shape[1]) if hardware else shape


def on_ports(system: System, drives: Array, reads: Array, given: Hardware | None) -> Hardware:
    """Return hardware that also picks those inputs and outputs."""
    inputs, outputs = np.eye(system.inputs)[:, drives], np.eye(system.outputs)[reads]
    picks = Weights(constant(inputs), constant(outputs))
    if given is None:
        return Hardware(picks.pre, picks.post)
    ends = given.ends.around(picks)
    return given._replace(actuator=ends.pre, sensor=ends.post)


def require_a_loop(system: System, hardware: Hardware | None) -> None:
    """Refuse to design for controls or for measurements that are all zero."""
    if hardware is None:
        return

    def reaches(part: StateSpace, B: Array, D: Array) -> bool:
        directions = np.hstack([part.C * part.B.any(), part.D])
        return bool(is_nonzero(system, B @ directions).any() or (D @ directions).any())

    if not reaches(hardware.actuator, system.B, system.D):
        raise ModelError(
            "the controls do not act on the model: the actuator is zero, or their columns of B are"
        )
    if not reaches(hardware.sensor.dual(), system.C.T, system.D.T):
        raise ModelError("the measurements are zero: the sensor is, or their rows of C are")


def loop_parts(
    shape: tuple[int, int], controller: Any, actuator: Any, sensor: Any, delay: Any
) -> tuple[StateSpace, Hardware | None]:
    """Return a user's controller as dense arrays, or say why it does not fit so many ports."""
    K, step = (None, None) if controller is None else _perhaps_sampled("the controller", controller)
    hardware = hardware_of(shape, actuator, sensor, delay, step)
    outputs, inputs = seen_shape(shape, hardware)
    if K is None:
        return constant(np.zeros((inputs, outputs))), hardware
    if K.D.shape != (inputs, outputs):
        raise ModelError(
            f"the controller does not fit: the model has {plural(outputs, 'output')} to "
            f"read and {plural(inputs, 'input')} to drive, but the controller reads "
            f"{K.D.shape[1]} and drives {len(K.D)}. If it uses only some ports, name those as the "
            "controls and the measurements"
        )
    return K, hardware


def chosen_ports(system: System, controls: Any, measurements: Any) -> tuple[Array, Array]:
    """Return their numbers, from numbers or names. None stands for all."""
    return (
        _numbers("controls", "input", controls, system.inputs, system.input_names),
        _numbers("measurements", "output", measurements, system.outputs, system.output_names),
    )


def _numbers(name: str, side: str, given: Any, count: int, names: tuple[str, ...] | None) -> Array:
    if given is None:
        return np.arange(count)
    chosen = []
    for port in [given] if np.isscalar(given) or not np.iterable(given) else given:
        if isinstance(port, str) and port in (names or ()):
            chosen.append(list(names or ()).index(port))
        elif isinstance(port, Integral) and not isinstance(port, bool) and 0 <= int(port) < count:
            chosen.append(int(port))
        else:
            known = f", or names: {format_names(names)}" if names else ""
            raise ModelError(
                f"{name} has {port!r}, which is no {side}. Give numbers below {count}{known}"
            )
    if not chosen or len(set(chosen)) < len(chosen):
        raise ModelError(f"{name} must name at least one {side}, and none twice")
    return np.array(chosen)


def port_factors(name: str, given: Any, count: int) -> Array:
    """Return a number that is not negative for each port, from one or from that many."""
    factors = dense(real_matrix(name, given)).ravel()
    if len(factors) not in (1, count) or (factors < 0).any():
        raise ModelError(
            f"{name} must be a number that is not negative, or {count} of them, not {given!r}"
        )
    for factor in factors[factors > 0]:
        require_magnitude(name, float(factor))
    return np.asarray(factors * np.ones(count))
