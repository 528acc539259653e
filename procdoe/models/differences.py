"""Finite differences of a model's outputs, with steps that suit their numerical noise.

A derivative is the slope at θ of the parabola through the outputs at θ and at two values close by.
Noise ε in the outputs gives it an error of about ε / h for the step h, and truncation one of about
h² y‴ / 6. The method follows Moré and Wild (2011, 2012):

1. Take the step that suits the stated noise: noise^(1/3) of the parameter's size.
2. If the slopes on the two sides agree, that is the derivative. So a smooth model takes two calls.
3. Otherwise, measure the noise from how the outputs scatter between the two, which takes five more calls.
4. Move the step to where the two errors balance, and keep the derivative with the least error.

The two sides are unequal, since rounded outputs often change by the same amount over equal steps.

Moré, J. J. and Wild, S. M. (2011). Estimating computational noise. SIAM J. Sci. Comput. 33(3).
Moré, J. J. and Wild, S. M. (2012). Estimating derivatives of noisy simulations. ACM Trans. Math.
Softw. 38(3).
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import join_names
from procdoe.core.variables import Output, Parameter, get_bounds, get_names, get_values
from procdoe.models.backend import Response
from procdoe.models.blackbox.failures import CallError

# In steps. Their ratio is about the golden one, and their product is that of equal sides.
_SIDES = np.array([-np.pi / 4, 4 / np.pi])
# The further points at which the noise is measured, from one end of a difference to the other.
_TABLE = np.array([0.11, 0.24, 0.53, 0.69, 0.87])
_AGREEMENT = 3e-3  # The slopes on the two sides may always differ by this share.
_ACCURATE = 1e-4  # A derivative with this relative error is not improved further.
_MARGIN = 20  # Noise explains a difference of up to so many standard deviations.
_AS_GOOD_AS_ZERO = 1e-9  # A value up to this says nothing of the parameter's size.
_MOST_TRIALS = 8  # The most steps that are tried for one column.
# Steps are the first one times a power of 3, their *rung*. The next is at most so many rungs away.
_MOST_RUNGS = 6
_UNRELIABLE = 0.3  # A column with a larger relative error gets a warning.
_GRAVE = 0.4  # With more, a descent stops short, and standard errors are a fifth too small.


def estimate_noise(positions: Array, values: Array) -> Array:
    """Return the standard deviation of the noise in `values` (n, any), at n ≥ 7 points on a line.

    This is ECNoise (Moré and Wild 2011). Differences of order k remove a polynomial of degree k − 1,
    and keep the variance of the noise. Here least squares removes the polynomial, which allows
    unequal spacing. The result is NaN if what remains goes on falling with the degree, since the
    points then lie too far apart.
    """
    basis = np.linalg.qr(np.vander(positions, increasing=True))[0]
    squares = (basis.T @ values) ** 2
    linear, quadratic, cubic, quartic = (np.sqrt(squares[k:].mean(axis=0)) for k in range(2, 6))
    return np.select([linear <= 4 * cubic, quadratic <= 4 * quartic], [linear, quadratic], np.nan)


def warn_of_errors(
    responses: Iterable[Response],
    parameters: Sequence[Parameter],
    outputs: Sequence[Output],
    *,
    only_grave: bool = False,
) -> list[str]:
    """Return a warning if the differences in `responses` are unreliable for some `parameters`.

    A column's errors count against the part of it that the other columns do not explain, since that
    decides the parameter's standard error. All points count together. `only_grave` leaves out the
    errors that do not spoil a fit, and the parameters that have no effect.
    """
    tables = [
        [item.jacobians[row], errors[:, 1:]]
        for item in responses
        for row, errors in item.errors.items()
    ]
    if not tables:
        return []
    sigmas = [item.sigma if isinstance(item.sigma, float) else 1 for item in outputs]
    both = np.hstack(np.nan_to_num(tables) / np.array(sigmas)[:, None])
    slopes, errors = both / (np.linalg.norm(both, axis=(0, 1)) + 1e-100)
    errors *= (slopes != 0) | ~slopes.any(axis=0)  # A plateau does no harm, if there is more.
    inflation = np.linalg.norm(np.linalg.pinv(slopes, 1e-6), axis=1).clip(1)
    shares = np.linalg.norm(errors, axis=0) * inflation
    is_named = (shares > _GRAVE) & slopes.any(axis=0) if only_grave else shares > _UNRELIABLE
    names = np.array(get_names(parameters))[is_named]
    warning = (
        f"The derivatives by {join_names(names)} are unreliable: the effect is lost in rounding or "
        "noise, or the model has a kink. Have it give more digits, give the parameter a `scale`, or "
        "supply the Jacobian. If an output saturates, the design may be poor and a bound too high: "
        "keep the inputs short of that edge."
    )
    return [warning] if len(names) else []


class Differences:
    """Differentiates a model by its `parameters`, within their bounds.

    `simulate` returns the outputs for given parameter values, or raises CallError. `outputs` are its
    answer at `theta`. `noise` is the relative error that the outputs are said to have, and `sigmas`
    are the standard deviations of their measurement, or NaN where those are unknown.

    Nothing is carried over from other points, so the result does not depend on their order.

    Attributes
    ----------
    noise : ndarray of shape (outputs,)
        The absolute noise of the outputs: the stated one, or what has been measured if that is more.
    """

    def __init__(
        self,
        simulate: Callable[[Array], Array],
        parameters: Sequence[Parameter],
        theta: Array,
        outputs: Array,
        noise: float,
        sigmas: Array,
    ) -> None:
        self._simulate = simulate
        self._call = functools.cache(self._compute_change)  # No call is repeated.
        self._theta = theta
        self._outputs = outputs
        self._sigmas = sigmas
        self._lower, self._upper = get_bounds(parameters)
        self._longest = (self._upper - self._lower) / 6  # So that one side always has room.
        self._axes = np.eye(len(theta))
        self._relative_step = np.cbrt(noise)
        self._stated_noise = noise * abs(outputs)
        self.noise = self._stated_noise
        self._is_measured = np.zeros(len(outputs), dtype=bool)
        # An estimate may happen to be close to 0, so the declared value counts too.
        scales = [item.scale or 0 for item in parameters]
        declared = np.maximum(abs(get_values(parameters)), scales)
        present = np.maximum(abs(theta), scales)
        is_known = declared > _AS_GOOD_AS_ZERO
        self._spans = np.maximum(np.where(is_known, declared, 1), present)
        self._sizes = np.where(is_known, self._spans, np.inf)
        self._first_steps = self._relative_step * np.where(present > 0, present, self._spans)

    def compute_jacobian(self) -> Array:
        """Return the Jacobian and the estimated error of each entry, as (2, outputs, parameters).

        Raises CallError if the model fails at all steps of some parameter.
        """
        indices = range(len(self._theta))
        table = np.dstack(list(map(self.compute_column, indices)))
        # Where a parameter moves no output, or no parameter moves an output, rounding may hide the
        # effect. A long change tells: of that parameter, or else of all together.
        is_zero = table[0] == 0
        is_still = is_zero.all(axis=0)
        is_hidden = is_still | is_zero.all(axis=1, keepdims=True)
        # At 0, no change is known to be long enough.
        is_sizeless = is_still & np.isinf(self._sizes) & (self._theta == 0)
        # The changes are unlike each other, so that their effects do not cancel.
        probes = [
            self._choose_offsets(j, self._spans[j] / (2.5 + j / len(indices)))[1] for j in indices
        ]
        for index in np.flatnonzero(is_hidden.any(axis=0) & ~is_sizeless):
            change = np.where(is_still[index], self._axes[index], 1) * probes
            for share in (1, 0.1, 0.01):  # The longest change at which the model works counts.
                with contextlib.suppress(CallError):
                    is_hidden[:, index] &= abs(self._call(*share * change)) > self._stated_noise
                    break
        # The first round may find the noise only at its last column.
        for _ in range(2 * (is_hidden.any() or self._is_measured.any())):
            table = np.dstack(list(map(self.compute_column, indices, is_hidden.T)))
        return table

    @np.errstate(all="ignore")
    def compute_column(self, index: int, is_hidden: Array | bool = False) -> Array:
        """Return the derivatives by one parameter and their errors, as an array (2, outputs).

        For the outputs that `is_hidden` marks, a step without effect is taken to be too short.
        """
        longest = self._longest[index]
        is_pending = np.ones(len(self._outputs), dtype=bool)
        rungs: list[float] = []
        trials = {}  # By the step.
        wanted = np.zeros(1)  # The untried rungs that some output asks for, in order.
        while len(wanted) and len(rungs) < _MOST_TRIALS:
            rungs.append(wanted[len(wanted) // 2])
            step = min(self._first_steps[index] * 3 ** rungs[-1], longest)
            try:
                trials[step], better = self._try_step(index, step, is_hidden)
            except CallError as error:
                failure = error
                longest = step / 3
                better = np.full(len(is_pending), step / 100)
            is_pending &= ~np.isnan(better)
            # A step grows at most halfway to the parameter's size, on a log scale.
            better = better[is_pending].clip(0, min(longest, np.sqrt(step * self._sizes[index])))
            moves = np.emath.logn(3, better / step).clip(-_MOST_RUNGS, _MOST_RUNGS).round()
            # At a point of inflection, only a shorter step shows that this one is too long.
            moves[(moves == 0) & self._is_measured[is_pending]] = -1
            wanted = np.setdiff1d(rungs[-1] + moves, rungs)
        if not trials:
            raise failure
        best = trials[min(trials)]
        for (shorter, old), (longer, new) in itertools.pairwise(sorted(trials.items())):
            # A longer step must agree with the one before, since it may leap over a bend.
            agrees = abs(new[0] - old[0]) * shorter <= (old[1] + new[1]) * longer
            best = np.where(agrees & (new[1] < best[1]), new, best)
        # Noise alone must not make a parameter seem to have an effect.
        best[0] *= (abs(best[0]) > 2 * best[1]) | (len(rungs) == 1)
        return np.nan_to_num(best, posinf=0)

    def _try_step(self, index: int, step: float, is_hidden: Array | bool) -> tuple[Array, Array]:
        """Take one difference, and measure the noise if its two sides call for that.

        Returns the derivatives with their errors (2, outputs), and for each output a better step, or
        NaN if it needs none.
        """
        offsets = self._choose_offsets(index, step)
        sides = self._move(index, offsets) / offsets[:, None]
        mismatch = np.ptp(sides, axis=0)
        slopes = sides[0] - offsets[0] * (sides[1] - sides[0]) / np.diff(offsets)
        # An output that rests on one side, and clearly moves on the other, is rounded or saturated.
        is_moved = sides.all(axis=0)
        slopes *= is_moved | (mismatch * step < self._stated_noise)
        # An entry that is small beside the others, in sigmas, need not be accurate by itself.
        levels = np.fmax(abs(slopes), self._sigmas * np.fmax.reduce(abs(slopes) / self._sigmas))
        # Curvature alone makes the sides differ by a few times the relative step.
        allowed = (_AGREEMENT + 10 * self._relative_step) * levels
        disagrees = mismatch > allowed + _MARGIN * self.noise / step
        reach = step / self._sizes[index]
        # Without a size, a change far below sigma may be the rounding of large terms that cancel.
        is_faint = (reach == 0) & (abs(slopes) * step < self._relative_step**2 * self._sigmas)
        if (~self._is_measured & (disagrees | is_moved & (is_hidden | is_faint))).any():
            self._measure_noise(index, offsets)

        noise_errors = self.noise / step * (1 if offsets.prod() < 0 else 3)
        # The third derivative is not known. That of an exponential with this curvature stands in,
        # and at least that of one which grows e-fold over the parameter's size.
        bend = (mismatch - _MARGIN * noise_errors).clip(0)
        strength = abs(slopes) + noise_errors + bend / 2 + 1e-300
        truncation = (bend**2 / strength + strength * reach**2) / 4
        errors = noise_errors + truncation
        # The two errors balance at a better step, but a shorter one may be accurate enough.
        balance = np.cbrt(noise_errors / (2 * truncation))
        better = step * np.fmin(balance, 3 * errors / (_ACCURATE * levels))

        # The usual step for the stated noise needs no improving, as long as nothing refutes that.
        is_as_stated = self.noise == self._stated_noise
        is_usual = ~disagrees & is_as_stated & ((slopes == 0) | (100 * reach > self._relative_step))
        better[is_usual | (errors <= _ACCURATE * levels)] = np.nan
        is_too_short = is_hidden & ~is_moved & is_as_stated
        errors[is_too_short] = np.inf
        better[is_too_short] = np.inf
        is_too_long = disagrees & ~self._is_measured
        errors += mismatch * is_too_long
        better[is_too_long] = np.fmin(better, step / 9)[is_too_long]
        return np.array([slopes, errors]), better

    def _measure_noise(self, index: int, offsets: Array) -> None:
        """Estimate the noise of the outputs between the ends of one difference."""
        ends = np.append(offsets, 0)
        positions = np.append(ends, ends.min() + np.ptp(ends) * _TABLE)
        changes = self._move(index, positions)
        found = estimate_noise(positions, changes)
        is_new = (found > 0) & ~self._is_measured
        # A kink or a single jump is no noise. It shows by a straight line on the other side.
        for side, offset in enumerate(offsets):
            near = positions * offset > 0
            line = np.outer(positions[near] / offset, changes[side])
            is_new &= (abs(changes[near] - line).max(axis=0) > found / 30) | (changes[side] == 0)
        # Without a size, the step may span a whole front, which looks like a jump in rounding.
        if self._sizes[index] == np.inf:
            is_new &= found < np.fmax(0.03 * abs(self._outputs), self._sigmas)
        self.noise = np.where(is_new, found, 0).clip(self.noise)
        self._is_measured |= is_new

    def _choose_offsets(self, index: int, step: float) -> Array:
        """Return the two changes of a parameter that a difference with this `step` needs.

        They lie on both sides. Next to a bound, and where the sign would change, both lie on one side.
        """
        value = self._theta[index]
        offsets = min(step, self._longest[index]) * _SIDES
        far = offsets[1]
        if far < min(value - self._lower[index], self._upper[index] - value, abs(value) or np.inf):
            return offsets
        # They lead away from 0 if there is room.
        is_up = (
            value + 2 * far <= self._upper[index]
            if value >= 0
            else value - 2 * far < self._lower[index]
        )
        return offsets * ([-1, 2] if is_up else [1, -2])

    def _move(self, index: int, offsets: Array) -> Array:
        """Return the changes (offsets, outputs) that these offsets of one parameter cause."""
        return np.array([self._call(*offset * self._axes[index]) for offset in offsets])

    def _compute_change(self, *change: float) -> Array:
        """Return the change of the outputs for a `change` of the parameters."""
        outputs = self._simulate(self._theta + change) if any(change) else self._outputs
        if not np.isfinite(outputs).all():
            raise CallError("the outputs hold NaN or infinity")
        return outputs - self._outputs
