"""Whitening of the sensitivities, and the test of which parameters can be identified.

Information matrices are often badly conditioned, because parameters act almost alike. So the
methods work in other coordinates: the sensitivities S become S W, where W makes the mean
information of a sample of experiments the identity. This changes no optimal design, but keeps the
digits.

W comes from the singular value decomposition (SVD) of the sample's stacked sensitivities, with each
column scaled to unit length. The same decomposition gives their numerical rank. A direction in
parameter space whose singular value is lost in the derivatives' own error is called *invisible*:
moving the parameters along it changes no output, so no experiment can determine it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import IdentifiabilityError, join_names
from procdoe.criteria.certificate import Certificate
from procdoe.criteria.criterion import Criterion
from procdoe.criteria.objective import Objective

# Optima of Ds, c and I may be singular. Adding this share of a typical design's information keeps
# them computable.
_RIDGE = 1e-9
# A whitening is outgrown once the points' mean information is this many times what it was made for.
_OUTGROWN = 100
# A column with a smaller norm counts as 0, since its square would be close to underflow.
_UNDERFLOW = 1e-140
# A parameter's part in an invisible direction counts from this size on. A smaller part is the
# derivatives' own error.
_INVOLVED = 1e-4
# A QR factorisation takes this many rows at once, which limits its memory.
_ROWS_PER_CHUNK = 20_000


@dataclass(frozen=True)
class ScaledSvd:
    """The SVD of stacked sensitivities (rows, p), after scaling each column to unit length.

    That scaling makes the numerical rank independent of the parameters' units and scales.
    """

    # The right singular vectors as columns (p, p), converted back to the unequalised parameters.
    directions: Array
    singular_values: Array  # The singular values (p,), in falling order.
    visible: Array  # Which directions (p,) rise above the derivatives' own error.
    column_norms: Array  # The norms (p,) that the columns were divided by.

    @classmethod
    def of(cls, rows: Array, precision: float) -> "ScaledSvd":
        """Decompose `rows` (any, p). A singular value is visible above `precision` times the largest."""
        size = rows.shape[1]
        root = compute_triangular_root(rows)
        norms = np.linalg.norm(root, axis=0)
        empty = norms < _UNDERFLOW
        norms[empty] = 1.0
        # Rows of zeros give p singular values, even if there are fewer rows than parameters.
        equalised = np.vstack([root * ~empty / norms, np.zeros((size, size))])
        _, strengths, vectors = np.linalg.svd(equalised)
        visible = strengths > precision * strengths.max(initial=0)
        return cls(vectors.T / norms[:, None], strengths, visible, norms)

    def whitening(self) -> Array:
        """Return W (p, p) such that rows · W has orthonormal columns, or 0 for invisible directions."""
        return self.directions * (1 / np.where(self.visible, self.singular_values, np.inf))

    def covariance(self) -> Array:
        """Return (rowsᵀ rows)⁻¹.

        A parameter that the rows do not determine gets an infinite variance, and covariances of
        NaN.
        """
        whitening = self.whitening()
        covariance = whitening @ whitening.T
        undetermined = ~self.determines(np.eye(len(covariance)))
        covariance[undetermined] = np.nan
        covariance[:, undetermined] = np.nan
        covariance[undetermined, undetermined] = np.inf
        return covariance

    def log10_det(self) -> float:
        """Return log₁₀ det(rowsᵀ rows), or −∞ if a direction is invisible."""
        if not self.visible.all():
            return -np.inf
        return float(2 * np.log10(self.singular_values * self.column_norms).sum())

    def determines(self, targets: Array, slack: float = _INVOLVED) -> Array:
        """Return, for each column of `targets` (p, quantities), whether the rows determine that quantity.

        They do if its part in the invisible directions is at most the share `slack` of the whole.
        """
        parts = self.directions.T @ (targets / np.maximum(np.abs(targets).max(axis=0), 1e-300))
        return np.linalg.norm(parts[~self.visible], axis=0) <= slack * np.linalg.norm(parts, axis=0)

    def faults(
        self, names: Sequence[str], scales: Array, targets: Array | None = None
    ) -> list[str]:
        """Describe in words each independent change of the parameters that changes no output.

        With `targets` (p, quantities), only those count that involve a parameter of the quantities.
        """
        null_space = (self.directions * self.column_norms[:, None])[:, ~self.visible].T
        sentences = []
        for vector in _reduce_to_echelon(null_space):
            involved = np.flatnonzero(np.abs(vector) > _INVOLVED).tolist()
            if targets is not None and not targets[involved].any():
                continue
            if len(involved) == 1:
                sentences.append(f"{names[involved[0]]} has no effect on the outputs")
                continue
            # In the parameters' own units, with the first one changing by its scale.
            change = (vector / self.column_norms * scales)[involved]
            change *= scales[involved[0]] / change[0]
            terms = [f"{names[i]} by {step:+.4g}" for i, step in zip(involved, change, strict=True)]
            sentences.append(
                f"{join_names(names[i] for i in involved)} act only in combination (changes in the "
                f"proportion {join_names(terms)} cancel out)"
            )
        return sentences


def compute_triangular_root(rows: Array) -> Array:
    """Return an upper triangular R with RᵀR = rowsᵀ rows, by QR factorisation in chunks."""
    root = np.zeros((0, rows.shape[1]))
    for start in range(0, len(rows), _ROWS_PER_CHUNK):
        stacked = np.vstack([root, rows[start : start + _ROWS_PER_CHUNK]])
        root = np.asarray(np.linalg.qr(stacked, mode="r"))
    return root


def is_whitening_adequate(whitening: Array, sensitivities: Array) -> bool:
    """Return whether `whitening` (scenarios, p, p) still keeps these points' information of a modest size.

    If it does not, the points have outgrown the sample that it was made from.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        # ‖S W‖², summed over the scenarios. On the whitened sample, its mean is at most scenarios · p.
        leverages = Certificate(whitening, 0, 0).variance(sensitivities)
    return bool(leverages.mean() < _OUTGROWN * whitening.shape[0] * whitening.shape[1])


def build_objective(
    sensitivities: Array,
    targets: Array,
    prior_roots: Array,
    criterion: Criterion,
    probabilities: Array,
    precision: float,
    names: Sequence[str],
    scales: Array,
) -> Objective:
    """Build the objective, in coordinates that are whitened by the mean information of a sample.

    `sensitivities` (scenarios, n, outputs, p) are the sample's, and `precision` is their relative
    error. `targets` (scenarios, p, quantities) are those of the `criterion`. `prior_roots`
    (scenarios, any, p) holds a matrix R for each scenario, such that RᵀR is the prior information.

    Raises IdentifiabilityError if the sample and the prior do not determine the targets. The
    parameters' `names` and `scales` serve only its message.
    """
    _, count, _, size = sensitivities.shape
    order = criterion.order
    whitenings = []
    bases = []
    for sample, wanted, prior in zip(sensitivities, targets, prior_roots, strict=True):
        # 2,000 points of a large sample will do, unless they miss a direction or its largest entries.
        subset = sample[np.linspace(0, count - 1, min(count, 2000)).astype(int)]
        for part in (subset, sample):
            root = compute_triangular_root(part.reshape(-1, size)) / np.sqrt(len(part))
            svd = ScaledSvd.of(np.vstack([root, prior]), precision)
            if svd.visible.all() and is_whitening_adequate(svd.whitening()[None], sample[None]):
                break
        is_open = ~svd.determines(wanted)
        if is_open.any() and criterion.labels:
            labels = dict.fromkeys(np.array(criterion.labels)[is_open].tolist())
            faults = svd.faults(names, scales, wanted[:, is_open])
            raise IdentifiabilityError(
                f"The goal cannot be reached for {join_names(labels, 6)}, which depends on what no rig "
                f"can determine and no prior covers. In all {count:,} experiments tried, "
                f"{'; '.join(faults)}. Add a rig or a prior for that, or fix it (fixed=True)."
            )
        if is_open.any():
            raise IdentifiabilityError(
                f"The parameters cannot all be identified, at any of {count:,} experiments tried: "
                f"{'; '.join(svd.faults(names, scales))}. Make one of each group a constant, "
                "measure another output, or widen the inputs."
            )
        whitenings.append(svd.whitening())
        known = prior @ whitenings[-1]
        # The targets have no part in an invisible direction, so it may count as known.
        bases.append(known.T @ known + np.diag(~svd.visible))
    whitening = np.array(whitenings)
    base = np.array(bases)
    whitened = whitening.mT @ targets  # Wᵀ K
    if criterion.takes_largest:
        base += _RIDGE * np.eye(size)
        return Objective(whitening, whitened, base, order, probabilities).split_targets()
    # The A criterion, with K = I, keeps every parameter, however little its scale makes it count.
    if order == 1 and whitened.shape[2] >= size and not np.array_equal(targets[0], np.eye(size)):
        # Only K Kᵀ matters to a trace, so drop the columns that add nothing.
        vectors, strengths, _ = np.linalg.svd(whitened, full_matrices=False)
        rank = (strengths > 1e-13 * strengths[:, :1]).sum(axis=1).max()
        whitened = (vectors * strengths[:, None])[:, :, :rank]
    if order == 0:
        # Only the span and the volume of K matter to a determinant. Orthogonal columns of
        # equal length lose the fewest digits.
        span, triangle = np.linalg.qr(whitened)
        volumes = np.log(np.abs(triangle.diagonal(axis1=1, axis2=2))).mean(axis=1)
        whitened = span * np.exp(volumes)[:, None, None]
    if whitened.shape[2] < size:
        base += _RIDGE * np.eye(size)
    return Objective(whitening, whitened, base, order, probabilities)


def _reduce_to_echelon(vectors: Array) -> Array:
    """Return rows with the same span by Gauss–Jordan elimination, which separates unrelated groups."""
    vectors = vectors.copy()
    for row in range(len(vectors)):
        pivot = np.abs(vectors[row]).argmax()
        vectors[row] /= vectors[row, pivot]
        others = np.arange(len(vectors)) != row
        vectors[others] -= np.outer(vectors[others, pivot], vectors[row])
    return vectors
