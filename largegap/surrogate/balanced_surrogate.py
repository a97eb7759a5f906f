"""The balanced coprime factors of the surrogate, against which reduced models are measured.

The gap from the surrogate to a reduced model is ``‖G_F − Ĝ_F‖``, in the H2 or the H∞ norm, where
``G_F = [M, N]`` are the normalized left coprime factors of ``G = M⁻¹ N`` [Breiten2019].
"""

import logging
import math
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la

from largegap.budget import exceeded_time_limit
from largegap.dense import coprime
from largegap.dense.axis.clusters import Cluster
from largegap.dense.axis.keeping import MarginalPoleConstraint
from largegap.dense.gramians import balance
from largegap.dense.modes import DominantModes, ProjectedModel
from largegap.dense.norms import H2Distance, h2_norm, hinf_norm
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.dense.weighted_error import H2AndHinfNorms, frequency_grid
from largegap.errors import ModelError, NumericalError
from largegap.solvers.interface import Array
from largegap.surrogate.classification import Classification
from largegap.surrogate.gap_measure import Gap
from largegap.surrogate.snapshot import Snapshot
from largegap.surrogate.unconverged_modes import UnconvergedModes

log = logging.getLogger(__name__)


class BalancedSurrogate(Classification):
    """A snapshot of the surrogate, with a balanced realization of its coprime factors.

    The unconverged Ritz modes ``left_out``, if any are given, are removed before the factorization.

    Attributes
    ----------
    model
        The surrogate in LQG-balanced states, without the negligible ones.
    weights
        The weights that shape ``model``, or None. The inherited ``open_loop`` is not shaped.
    factors, values
        The balanced realization of G_F, and its Hankel singular values.
    V, W
        The right and left bases that project the surrogate to ``model``.
    error
        The estimated gap from the surrogate to the full model.
    exact
        Whether the surrogate has all the states of the full model.
    remainder
        A bound on what the modes ``left_out`` add to an H2-gap, as a root sum of squares.
    """

    def __init__(
        self, snapshot: Snapshot, gap: Gap, left_out: UnconvergedModes | None = None
    ) -> None:
        """Remove the modes ``left_out``, apply the weights of ``gap``, and balance the factors.

        The base class first removes the spurious poles and the hidden ones that are not stable,
        which leaves ``self.part``. ``left_out`` are unconverged Ritz modes, whose narrow peaks the
        full model does not have. The bases V and W project the surrogate to the balanced model.
        That ``model`` is ``M⁻¹ N`` for the balanced ``factors``, whose Hankel singular values are
        ``values``.
        """
        log.info("balancing the surrogate")
        self.weights = gap.weights
        self.error = snapshot.error
        self.exact = snapshot.is_exact
        # A pole search that the time limit cut short cannot show that a pole is spurious.
        cut_short = exceeded_time_limit() and not (snapshot.findings and snapshot.findings.complete)
        super().__init__(snapshot, gap, None if self.exact or cut_short else self.error.hinf)
        part = self.part
        self._marginal_constraints: dict[int, MarginalPoleConstraint] = {}
        self.remainder = left_out.remainder if left_out else 0.0
        if left_out:
            part = left_out.removed_from(part)
        if self.weights:
            rows = (0, 0), (self.weights.whole.post.order, self.weights.whole.pre.order)
            part = ProjectedModel(
                self.weights.shaped(part.model), *(np.pad(X, rows) for X in part[1:])
            )
        factors, V, W = coprime.factorize(part.model)
        self._unbalanced_factors = SchurForm(factors)
        balanced = balance(self._unbalanced_factors)
        if not balanced.model.order:
            raise ModelError("the transfer function is constant: no input reaches an output")
        self.factors, self.values = balanced.model, balanced.values
        self.model = coprime.quotient(self.factors)
        self.V, self.W = part.V @ V @ balanced.V, part.W @ W @ balanced.W
        self._h2_distance = H2Distance(self._unbalanced_factors)
        self._last_factorized: tuple[StateSpace, coprime.CoprimeFactorization] | None = None

    @cached_property
    def norm(self) -> float:
        """The H2 norm of G_F less its feedthrough, which is the scale of any H2-gap."""
        return h2_norm(self._unbalanced_factors)

    @cached_property
    def model_schur(self) -> SchurForm:
        """The complex Schur form of the LQG-balanced ``model``, for fast solves at many shifts."""
        return SchurForm(self.model)

    @cached_property
    def complete_schur(self) -> SchurForm:
        """The Schur form of the shaped surrogate, with any unconverged Ritz modes put back.

        Only with those modes does its response match that of the full model. It is the one to test
        against the full model. A ``remainder`` of 0 means that no mode was left out. ``open_loop``
        is the surrogate before any mode was left out or any weight applied.
        """
        if not self.remainder:
            return self.model_schur
        if not self.weights:
            return self.open_loop_schur
        return SchurForm(self.weights.shaped(self.open_loop))

    @cached_property
    def factors_schur(self) -> SchurForm:
        """The complex Schur form of the balanced coprime factors, for fast shifted solves."""
        return SchurForm(self.factors)

    @property
    def least_order(self) -> int:
        """The least order of a model that keeps every pole that is not stable.

        No lower order is of use for control. The undamped poles are not counted if there are too
        many of them to keep.
        """
        if self.has_too_many_undamped_modes:
            return len(self.unstable) - self.undamped
        return len(self.unstable)

    def kept(self, order: int) -> MarginalPoleConstraint:
        """Return the constraint that makes a reduced model of this order keep marginal poles.

        Balancing or interpolation alone would move such poles off the imaginary axis. States are
        allotted to the growing poles first. The integrators, including those of the weights, are
        kept if they all fit beside those, and the undamped pairs if they all fit too.
        ``integrators``, ``growing`` and ``undamped`` count the surrogate's poles of each kind.
        """
        added = int(np.count_nonzero(self.weights.poles == 0)) if self.weights else 0
        count = self.integrators + added
        clusters = [Cluster(0j, count, 0.0)] if count else []
        if order < count + self.growing:
            clusters = []
        elif order >= count + self.growing + self.undamped:
            clusters += self._undamped_pairs
        schur = partial(getattr, self, "model_schur")
        return self._marginal_constraints.setdefault(
            len(clusters), MarginalPoleConstraint(schur, clusters)
        )

    def factorization_of(self, reduced: StateSpace) -> coprime.CoprimeFactorization:
        """Return the normalized coprime factorization of a reduced model.

        The last one is kept, since the gaps, the shifts and the tests of one model all need it, and
        each would solve the same Riccati equation.
        """
        last = self._last_factorized
        if last is None or not all(map(np.array_equal, last[0], reduced)):
            copy = StateSpace(*(matrix.copy() for matrix in reduced))
            last = self._last_factorized = copy, coprime.factorize(reduced)
        return last[1]

    def h2_gap(self, reduced: StateSpace) -> float:
        """Return the H2-gap from the surrogate to a reduced model with the same feedthrough.

        It is infinite if that model has no coprime factors, so that it loses every comparison.
        """
        try:
            return self._h2_distance(self.factorization_of(reduced).factors)
        except (NumericalError, la.LinAlgError):
            return math.inf

    def h2_distance(self, factors: StateSpace) -> float:
        """Return the H2 distance from the surrogate's G_F to reduced coprime ``factors``.

        This is the H2-gap if they are normalized. It is infinite if they are not stable.
        """
        try:
            return self._h2_distance(factors)
        except NumericalError:
            return math.inf

    def hinf_gap(self, reduced: StateSpace) -> float:
        """Return the H∞-gap from the surrogate to a reduced model."""
        factors = SchurForm(self.factorization_of(reduced).factors)
        return hinf_norm(self._unbalanced_factors.minus(factors))

    def sampled_distance(self, factors: StateSpace) -> float:
        """Return the largest ``‖G_F − factors‖₂`` on a grid that includes the peaks of G_F.

        ``factors`` are the coprime factors of a reduced model, so this is a cheap lower bound on
        its H∞-gap if they are normalized.
        """
        points, response = self._samples
        error = response - SchurForm(factors).response(points)
        return float(np.linalg.norm(error, 2, axis=(1, 2)).max())

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        """A grid on the imaginary axis that resolves the peaks of G_F, and G_F at each point.

        They are cached for the sampled lower bounds on the H∞-gaps of many reduced models.
        """
        points = 1j * np.r_[0, frequency_grid(self.factors_schur.poles)]
        return points, self.factors_schur.response(points)

    def best_truncation(self, order: int) -> StateSpace:
        """Return a truncation of G_F to this order, as the starting point of an iteration.

        It is the balanced truncation or the truncation to the dominant modes, whichever is closer
        in H2. Balancing ranks a mode by the height of its peak, but the H2 norm depends on the
        area, so neither is always better.
        """
        balanced = self.factors.select(slice(order))
        modal = self._modes.strongest(order) if order < self.factors.order else None
        if modal and self.h2_distance(modal) < self.h2_distance(balanced):
            return modal
        return balanced

    @cached_property
    def _modes(self) -> DominantModes:
        """The modes of G_F, ranked for modal truncation."""
        return DominantModes(self.factors)

    def best_gaps(self, order: int) -> H2AndHinfNorms:
        """Return estimates of the smallest H2-gap and H∞-gap that a model of this order can have.

        The first is the H2 error of the balanced truncation of G_F, capped at the norm of G_F. The
        second is the first discarded Hankel singular value, which is a lower bound. They tell how
        accurate the surrogate must be for a reduction to this order. ``values`` are the Hankel
        singular values of G_F.
        """
        if order >= len(self.values):
            return H2AndHinfNorms(h2=0.0, hinf=0.0)
        return H2AndHinfNorms(
            h2=min(self.h2_distance(self.factors.select(slice(order))), self.norm),
            hinf=float(self.values[order]),
        )
