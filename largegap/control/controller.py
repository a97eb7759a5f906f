"""A controller for the reduced model, and whether it carries over to the full one."""

from dataclasses import dataclass

from largegap.dense.loop_shaping import central_controller, stability_margin
from largegap.errors import ModelError, NumericalError, require_positive, warn
from largegap.model.system import System
from largegap.reduction.result import Result, reference_of
from largegap.surrogate.refinement import single_threaded_blas
from largegap.surrogate.standard_form import as_system, standard_form


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A controller, with the evidence that it stabilizes the full model.

    Attributes
    ----------
    controller
        K, for the feedback ``u = K y``. The sign is part of K.
    margin
        Its normalized-coprime-factor stability margin on the reduced model.
    gap
        An estimate of the H∞-gap between the reduced and the full model.
    covered
        Whether the margin exceeds the gap, with room for the error of that estimate.
    verdict
        The same in a sentence.
    """

    controller: System
    margin: float
    gap: float
    covered: bool
    verdict: str

    def __repr__(self) -> str:
        return (
            f"Design(order {self.controller.order}, margin {self.margin:.3g}, "
            f"H∞-gap estimate {self.gap:.3g}, {'covered' if self.covered else 'NOT covered'})"
        )


def design_controller(result: Result, *, relaxation: float = 1.1) -> Design:
    """Design the Glover-McFarlane controller for a reduced model.

    With margin b, it stabilizes every model whose H∞-gap to the reduced one is below b. If the
    estimated gap to the full model is not, a warning says that a higher order is needed.

    Parameters
    ----------
    result
        From any of the reduction methods.
    relaxation
        Aim at the best possible margin over this. Values near 1 make the controller very fast.

    Examples
    --------
    >>> from largegap import problems, reduce
    >>> design_controller(reduce(problems.convection_diffusion(20), 6)).covered
    True
    """
    if not isinstance(result, Result):
        raise ModelError(
            f"design_controller takes a reduction's result, not {type(result).__name__}"
        )
    require_positive("relaxation", relaxation)
    if relaxation <= 1:
        raise ModelError(f"relaxation must be above 1, not {relaxation!r}")
    plant, reference = standard_form(result.rom, "design_controller"), reference_of(result)
    with single_threaded_blas():
        controller, best = central_controller(plant, relaxation)
        margin, gap = stability_margin(plant, controller), reference.hinf_gap(plant)
    if not margin:
        raise NumericalError(
            f"the best possible stability margin is {best:.1e}, too small to compute a controller: "
            "an unstable mode is barely controllable or observable. Rescale the inputs and outputs"
        )
    covered = margin > gap + reference.error.hinf and not reference.hidden.size
    verb = "covers" if covered else "does not cover"
    figures = f"The margin {margin:.3g} {verb} the estimated H∞-gap {gap:.3g}"
    if covered:
        verdict = f"{figures}, so the controller should stabilize the full model."
    elif reference.hidden.size:
        verdict = (
            "No controller can stabilize the full model: it has hidden modes that are not stable."
        )
    else:
        verdict = f"{figures}: a higher order is needed."
    if not covered:
        warn(verdict)
    return Design(as_system(controller), margin, gap, covered, verdict)
