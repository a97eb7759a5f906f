"""The full model beside the small one: their responses, poles and port names."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from largegap.approximation.result import Approximation, surrogate_of
from largegap.dense.modes import nonzero_poles, slowest
from largegap.dense.statespace import SchurForm
from largegap.dense.weighted_error import frequency_grid
from largegap.dense.weights import response
from largegap.model.system import System
from largegap.reduction.result import Result, balanced_surrogate_of, plant_of, ports_of
from largegap.solvers.interface import Array
from largegap.surrogate.standard_form import standard_form

# A transfer function, which returns a matrix for each of an array of complex points.
Response = Callable[[Array], Array]

# The number of logarithmically spaced frequencies in a plot.
_PLOT_POINTS = 500


def names_of(names: tuple[str, ...] | None, count: int, noun: str) -> list[str]:
    """Return labels for ``count`` ports: their ``names``, or else the ``noun`` with a number."""
    if names and len(names) == count:
        return list(names)
    return [f"{noun} {j}" for j in range(count)] if count > 1 else [f"the {noun}"]


class FullAndReduced(NamedTuple):
    """The full model, as its surrogate represents it, and the small model, for comparison.

    Attributes
    ----------
    full, small
        The two transfer functions, in the user's units.
    surrogate
        The Schur form of the surrogate.
    small_poles
        The poles of the small model.
    unstable_poles, known_poles
        The poles of the full model that are not stable, and the surrogate's that have converged.
    inputs, outputs
        The labels of the ports.
    band
        The frequency band of an approximation, or None.
    """

    full: Response
    small: Response
    surrogate: SchurForm
    small_poles: Array
    unstable_poles: Array
    known_poles: Array
    inputs: list[str]
    outputs: list[str]
    band: tuple[float, float] | None = None

    @classmethod
    def of(cls, system: System, outcome: Result | Approximation) -> "FullAndReduced":
        """Return the comparison for a reduction or an approximation of ``system``.

        It holds the responses and poles of the full and the small model, for the report's plots and
        tables. The surrogate stands in for the full model, so no further solve is needed. One
        evaluation gives the number of ports.
        """
        if isinstance(outcome, Approximation):
            surrogate, known_poles = surrogate_of(outcome)
            schur = SchurForm(surrogate)
            small = SchurForm(standard_form(outcome.rom, "a small model"))
            responses: tuple[Response, Response] = schur.values, small.values
            band = outcome.band
        else:
            balanced = balanced_surrogate_of(outcome)
            schur, known_poles = balanced.open_loop_schur, balanced.known_poles
            small = SchurForm(plant_of(outcome))
            responses = _responses_at_user_ports(outcome, schur, small)
            band = None
        outputs, inputs = responses[0](np.array([1 + 1j])).shape[1:]
        return cls(
            *responses,
            schur,
            small.poles,
            outcome.unstable_poles,
            known_poles,
            names_of(system.input_names, inputs, "input"),
            names_of(system.output_names, outputs, "output"),
            band,
        )

    def frequencies(self, at_least: float = 0.0) -> Array:
        """Return the frequencies to plot, to just beyond the band or the small model's poles.

        The band is the range in which an approximation was asked to be accurate. Without one, the
        plot starts a decade below the slowest pole of either model, and goes up to ``at_least``.
        """
        poles = self.surrogate.poles
        rates = abs(nonzero_poles(self.small_poles))
        if not rates.size:
            rates = np.array([slowest(poles)])
        low, high = min(rates.min(), slowest(poles)) / 10, max(5 * rates.max(), at_least)
        if self.band:
            start, end = self.band
            low = start / 2 if start else min(low, end / 100)
            high = 2 * end
        return plot_frequencies(np.r_[poles, self.small_poles], low, high)


def plot_frequencies(poles: Array, low: float, high: float) -> Array:
    """Return a logarithmic grid from ``low`` to ``high``, with points added at each resonance.

    The added points keep a plot from missing narrow peaks.
    """
    peaks = frequency_grid(poles)
    return np.union1d(np.geomspace(low, high, _PLOT_POINTS), peaks[(peaks > low) & (peaks < high)])


def _responses_at_user_ports(
    result: Result, schur: SchurForm, reduced: SchurForm
) -> tuple[Response, Response]:
    """Return the transfer functions of the surrogate and the reduced model, at the user's ports.

    A design reduces the shaped plant, so its weights and its lag are divided out of ``reduced``. An
    actuator and a sensor cannot be, so they are added to the surrogate ``schur`` instead. The
    report can then plot the two against each other. ``widening`` maps the narrow ports to the
    user's, where they differ.
    """
    balanced, widening = balanced_surrogate_of(result), ports_of(result).widening
    weights = balanced.weights
    hardware = weights.hardware if weights else None
    if hardware:
        schur = SchurForm(hardware.actuator_and_sensor.shaped(schur.model))
    full = schur.values
    shaped = reduced.values

    def small(points: Array) -> Array:
        """Return the reduced model's response, with any weights and lag divided out."""
        if not weights:
            return shaped(points)
        pre, post = (np.linalg.pinv(response(part, points), 0) for part in weights[:2])
        advance = np.exp(points * hardware.lag)[:, None, None] if hardware else 1
        return np.asarray(post @ shaped(points) @ pre * advance)

    def widened(own: Response) -> Response:
        """Return a transfer function on the narrow ports as one on the user's ports."""
        return lambda points: (
            widening.shaped_response(own(points), points) if widening else own(points)
        )

    return widened(full), widened(small)
