"""From an estimator's solution to a Fit: its intervals, its rival minima and its notes."""

import dataclasses
from itertools import compress

import numpy as np
import scipy.linalg

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, ModelError, join_names
from procdoe.core.variables import describe_point, expand_covariance, get_names
from procdoe.core.versions import get_versions
from procdoe.criteria.whitening import ScaledSvd, compute_triangular_root
from procdoe.estimation.fit import Details, Fit, Round
from procdoe.estimation.fitting import Estimator
from procdoe.estimation.intervals import Intervals, compute_intervals
from procdoe.estimation.kept_likelihoods import keep_likelihood
from procdoe.estimation.lack_of_fit import assess_fit
from procdoe.estimation.minima import find_active_bounds, has_converged
from procdoe.estimation.noise_summary import describe_noise, summarise_noise
from procdoe.estimation.outliers import find_outliers
from procdoe.estimation.small_samples import SmallSample
from procdoe.estimation.solution import Solution
from procdoe.evaluation.runner import BudgetSpent
from procdoe.models.spec import revalued

# A profile that finds a deviance lower by this much has found a better fit.
_BETTER = 0.05


def run_fit(estimator: Estimator, *, may_stop: bool = False) -> Fit:
    """Fit, and describe the result. If it `may_stop`, Ctrl-C or the budget gives the best fit so far."""
    with estimator.add_data_notes():
        try:
            estimator.refine(estimator.search())
            return describe_fit(estimator)
        except (KeyboardInterrupt, BudgetSpent) as stop:
            is_budget = isinstance(stop, BudgetSpent)
            if may_stop and estimator.stop_early():
                cause = (
                    "The budget of evaluations ran out" if is_budget else "The fit was interrupted"
                )
                note = f"{cause}. These are the best values so far, with linearised intervals."
                intervals = _compute_intervals(estimator, estimator.checked, "linear")
                return _assemble_fit(estimator, intervals, [], [note])
            if is_budget:
                raise InputError(
                    "The budget does not pay for one evaluation of all runs. Raise it."
                ) from None
            raise


def describe_fit(estimator: Estimator) -> Fit:
    """Return the Fit of an estimator that has been refined."""
    if not estimator.options.starts:
        intervals = _compute_intervals(estimator, estimator.checked, "linear")
        intervals.is_poor[:] = False
        return _assemble_fit(estimator, intervals, [], _check_accuracy(estimator))
    method = estimator.options.intervals
    likelihood = estimator.checked.likelihood
    lowest = likelihood.lowest
    intervals = _compute_intervals(estimator, estimator.checked, method)
    if likelihood.lowest < lowest - _BETTER and not estimator.checked.is_exact:
        estimator.restart(likelihood.linearise())
        intervals = _compute_intervals(estimator, estimator.checked, method)
    notes = _check_accuracy(estimator)
    alternatives, intervals = _span_rivals(estimator, intervals)
    solution = estimator.checked
    if not solution.is_exact:
        readings = np.flatnonzero(solution.likelihood.counted)
        notes += [
            f"{estimator.observations.quote(readings[index])} is an outlier, {min(abs(distance), 1e3):.3g} "
            f"standard deviations {'above' if distance > 0 else 'below'} what the others predict. It was "
            "used; check it, or clear the cell."
            for index, distance in find_outliers(solution.restricted).items()
        ]
    notes += estimator.predictor.list_cautions(solution.point.theta)
    return _assemble_fit(estimator, intervals, alternatives, notes)


def compute_critical_values(solution: Solution, confidence: float) -> Array:
    """Return each parameter's half width of an interval, in standard errors."""
    return SmallSample.of(solution).compute_critical_values(confidence)


def _compute_intervals(
    estimator: Estimator, solution: Solution, method: str, critical: Array | None = None
) -> Intervals:
    """Return the intervals around a solution. They stay linear if the budget pays for no more."""
    if critical is None:
        critical = compute_critical_values(solution, estimator.options.confidence)
    # A sigma that is only rounding gives no profile.
    if not solution.is_exact or solution.noise.is_known:
        with estimator.predictor.spend_half("the intervals to linearised ones"):
            return compute_intervals(solution, estimator.space, critical, method)
    return compute_intervals(solution, estimator.space, critical, "linear")


def _span_rivals(estimator: Estimator, intervals: Intervals) -> tuple[list[Array], Intervals]:
    """Return the other minima that the data cannot rule out, and intervals that hold those too.

    They also hold the intervals under a rival noise.
    """
    best = estimator.checked
    critical = compute_critical_values(best, estimator.options.confidence)
    method = "linear" if estimator.options.intervals == "linear" or best.is_exact else "auto"
    regions = [intervals.ends]
    alternatives = []
    for rival in estimator.rivals:
        theta = rival.point.theta
        room = critical**2 - max(rival.likelihood.lowest - best.likelihood.lowest, 0)
        is_new = all(
            ((theta < ends[:, 0]) | (theta > ends[:, 1]))[room > 0].any() for ends in regions
        )
        if is_new and has_converged(rival, estimator.space):
            ends = _compute_intervals(estimator, rival, method, np.sqrt(room.clip(1e-6))).ends
            # Where the rival lies too high for a parameter's critical value, that interval stays.
            regions.append(np.where(room[:, None] > 0, ends, intervals.ends))
            alternatives.append(theta)
    if estimator.reshaped:
        regions.append(_compute_intervals(estimator, estimator.reshaped, method).ends)
    if len(best.sigma_slopes):  # Maximum likelihood makes a sigma too small.
        space = estimator.space
        corrected = intervals.ends - SmallSample.of(best).bias[:, None]
        regions.append(corrected.T.clip(space.lower, space.upper).T)
    ends = np.column_stack([np.min(regions, axis=0)[:, 0], np.max(regions, axis=0)[:, 1]])
    return alternatives, dataclasses.replace(intervals, ends=ends)


def _check_accuracy(estimator: Estimator) -> list[str]:
    """Run the final check, before the data get the blame for what wrong derivatives would cause."""
    predictor = estimator.predictor
    theta = estimator.checked.point.theta
    counted = estimator.checked.likelihood.counted
    sigmas = np.full(len(counted), np.inf)
    sigmas[counted] = estimator.checked.noise.covariance.own_deviations
    findings = predictor.check_accuracy(theta, sigmas)
    estimator.accuracy_notes = findings.notes
    if findings.is_coarse:
        findings.raise_on_fault()
    if findings.faults and not predictor.check_accuracy(estimator.space.start, sigmas).faults:
        if not estimator.checked.svd.visible.all():  # On a plateau, differences show nothing.
            return list(findings.notes)
        raise ModelError(
            f"The fit FAILED. It went to {describe_point(predictor.parameters, theta)}, where the model is "
            "not accurate, though it is at its own values. If those are implausible, check the data and "
            f"their units. {findings.faults[0]}"
        )
    return list(findings.raise_on_fault().notes)


def _assemble_fit(
    estimator: Estimator, intervals: Intervals, alternatives: list[Array], notes: list[str]
) -> Fit:
    observations = estimator.observations
    options = estimator.options
    solution = estimator.checked
    point = solution.point
    noise = solution.noise
    known = get_names(estimator.predictor.parameters)
    estimate = summarise_noise(observations, noise, estimator.setup.units)
    parameters = revalued(
        observations.declared, dict(zip(known, point.theta.tolist(), strict=True))
    )
    parameters = tuple(map(estimate.apply_to_parameter, parameters))
    ends = dict(zip(known, map(tuple, intervals.ends.tolist()), strict=True))
    converged = estimator.is_settled and has_converged(solution, estimator.space)
    converged &= not estimator.predictor.list_cautions(point.theta, only_grave=True)
    if collapsed := _find_collapsed(estimator):
        converged = False
        notes.append(
            f"The fit matches all readings whose sigma uses {join_names(collapsed)}, so that sigma and "
            "the intervals are far too small. Add readings, or give it a prior or fixed=True."
        )
    deviations = np.full(len(point.predicted), np.nan)
    counted = solution.likelihood.counted
    deviations[counted] = noise.covariance.deviations
    readings = observations.readings
    # By the declared noise, since a noise that was adjusted to a misfit would hide it.
    residuals = readings.value - point.predicted
    residuals[~counted] = np.nan
    residuals[counted] /= estimator.declared.noise.covariance.deviations
    # A censored reading has no residual while its prediction lies beyond the limit too.
    residuals[residuals * readings.censoring < 0] = 0
    predicted, factors = observations.restore_units(point.predicted)
    # The density of a log-normal reading is that of its logarithm, divided by the reading.
    log_likelihood = solution.likelihood.compute_log_likelihood(point)
    log_likelihood -= readings.value[counted & readings.is_log & (readings.censoring == 0)].sum()
    is_checked = estimator.checks_noise and estimator.is_settled
    signals = np.array(get_names(observations.signals))
    unstated = signals[np.unique(noise.dependence.signal[estimator.setup.is_unstated])].tolist()
    details = Details(
        inputs=tuple(observations.layout.inputs),
        points=observations.data.points,
        runs=observations.data.groups["run"],
        times=observations.tabulate(readings.time),
        censoring=observations.data.annotations["censoring"],
        prediction_errors=observations.tabulate(
            factors * np.linalg.norm(point.jacobian @ solution.directions, axis=1)
        ),
        deviations=observations.tabulate(factors * deviations),
        noise=estimate,
        reach=float(compute_critical_values(solution, options.confidence).max(initial=0)),
        rounds=_list_rounds(estimator),
        profiles={known[index]: profile for index, profile in intervals.profiles.items()},
        root=compute_triangular_root(solution.rows[:, :-1]),
        rigs=tuple(rig.name for rig in observations.rigs if rig.name),
    )
    keep_likelihood(details, observations, solution)
    fixed = {item.name: item.value for item in parameters}
    return Fit(
        parameters=parameters,
        covariance=expand_covariance(solution.svd.covariance(), parameters),
        confidence=options.confidence,
        confidence_intervals={
            name: ends.get(name, (value, value)) for name, value in fixed.items()
        },
        alternatives=tuple(
            fixed | dict(zip(known, theta.tolist(), strict=True)) for theta in alternatives
        ),
        outputs=tuple(observations.layout.outputs),
        measured=observations.data.measured,
        predicted=observations.tabulate(predicted),
        weighted_residuals=observations.tabulate(residuals),
        noise=describe_noise(noise, estimate, is_checked),
        estimated_sigmas={name: estimate.sigmas[name] for name in unstated},
        log_likelihood=float(log_likelihood),
        degrees_of_freedom=solution.freedom,
        lack_of_fit=assess_fit(readings, estimator.declared, solution),
        converged=converged,
        evaluations=estimator.predictor.runner.evaluations,
        notes=(
            *_describe_problems(estimator, converged),
            *estimator.notes,
            *(f"The budget has limited {step}." for step in sorted(estimator.predictor.limited)),
            *_describe_intervals(estimator, intervals, alternatives),
            *estimator.setup.notes,
            *notes,
            *observations.data.notes,
            *estimator.predictor.runner.journal_notes(),
        ),
        seed=options.seed,
        options={
            "starts": options.starts,
            "prior": bool(len(estimator.prior.root)),
            "intervals": options.intervals,
            "noise": options.noise,
        },
        versions=get_versions(),
        details=details,
    )


def _find_collapsed(estimator: Estimator) -> list[str]:
    """Return the noise parameters whose readings leave no degree of freedom to estimate them by."""
    solution = estimator.checked
    slopes = solution.sigma_slopes
    if not (len(slopes) and estimator.options.starts):
        return []
    leverages = ((solution.rows[: len(slopes), :-1] @ solution.directions) ** 2).sum(axis=1)
    is_collapsed = slopes.any(axis=0) & ((1 - leverages) @ (slopes != 0) < 1 / 2)
    is_collapsed &= ~solution.point.jacobian.any(axis=0) & ~estimator.prior.root.any(axis=0)
    return list(compress(get_names(estimator.predictor.parameters), is_collapsed))


def _list_rounds(estimator: Estimator) -> tuple[Round, ...]:
    """Return the standard errors after each round of the campaign, at the final estimates."""
    solution = estimator.checked
    data = estimator.observations.data
    jacobian = solution.rows[:, :-1]
    round_of = data.round_of[estimator.observations.readings.row[solution.likelihood.counted]]
    root = jacobian[len(round_of) :][: len(estimator.prior.root)]  # It is there from the start.
    # A reading whose sigma varies has a second row, after those of the prior.
    round_of = np.hstack([round_of, np.full(len(root), -1), round_of[: len(solution.sigma_slopes)]])
    rounds = []
    for number, runs in enumerate(data.runs if jacobian.size else ()):
        root = compute_triangular_root(
            np.vstack([root, jacobian[np.flatnonzero(round_of == number)]])
        )
        svd = (
            solution.svd
            if number == len(data.runs) - 1
            else ScaledSvd.of(root, estimator.predictor.precision)
        )
        errors = np.sqrt(svd.covariance().diagonal()).tolist()
        rounds.append(
            Round(runs, dict(zip(get_names(estimator.predictor.parameters), errors, strict=True)))
        )
    return tuple(rounds)


def _describe_problems(estimator: Estimator, converged: bool) -> list[str]:
    solution = estimator.checked
    theta = solution.point.theta
    known = np.array(get_names(estimator.predictor.parameters))
    notes = []
    if not estimator.options.starts:
        notes.append("With starts=0 nothing was fitted: these are the model's own values.")
    elif not converged:
        notes.append("The fit did NOT converge. Try more starts, bounds or better starting values.")
    if not solution.svd.visible.all():
        sizes = np.where(theta != 0, np.abs(theta), estimator.space.scales)
        relative = dataclasses.replace(
            solution.svd,
            directions=solution.svd.directions / sizes[:, None],
            column_norms=solution.svd.column_norms * sizes,
        )
        faults = "; ".join(relative.faults(known.tolist(), sizes))
        to_fix = join_names(known[_choose_to_fix(solution.svd)], len(known))
        notes.append(
            f"These data cannot determine all parameters: at these values, {faults}. Add other "
            f"experiments or a prior, or fix {to_fix} (fixed=True)."
        )
    if (on_bounds := find_active_bounds(theta, estimator.space)).any():
        notes.append(
            f"{join_names(known[on_bounds])} ended on a bound, where standard errors do not hold."
        )
    return notes


def _choose_to_fix(svd: ScaledSvd) -> Array:
    """Return the fewest parameters without which the others are determined, by pivoted QR factorisation."""
    null_space = (svd.directions * svd.column_norms[:, None])[:, ~svd.visible].T
    # Of equals, the later one: a rate constant usually comes before its activation energy.
    preference = np.linspace(1, 1.001, null_space.shape[1])
    return np.sort(
        scipy.linalg.qr(null_space * preference, mode="r", pivoting=True)[1][: len(null_space)]
    )


def _describe_intervals(
    estimator: Estimator, intervals: Intervals, alternatives: list[Array]
) -> list[str]:
    space = estimator.space
    parameters = estimator.predictor.parameters
    known = np.array(get_names(parameters))
    notes = []
    if alternatives:
        notes.append(
            f"The data fit about as well at {len(alternatives)} other minimum(s), such as "
            f"{describe_point(parameters, alternatives[0])}. The intervals span them all, but the standard "
            "errors do not. If you can rule one out, say so by the parameters' bounds."
        )
    if estimator.reshaped:
        notes.append(
            "The data cannot tell whether the scatter grows with the reading. The intervals span both "
            "cases, but the standard errors do not. If you know, state the noise in the model."
        )
    if intervals.is_poor.any():
        notes.append(
            f"The linearised interval of {join_names(known[intervals.is_poor])} is poor, or passes a "
            "bound. Use intervals='profile' (--intervals profile)."
        )
    is_profiled = np.isin(np.arange(len(known)), list(intervals.profiles))
    sides = {
        "lower": intervals.ends[:, 0] <= space.lower,
        "upper": intervals.ends[:, 1] >= space.upper,
    }
    for side, is_open in sides.items():
        if (is_open & is_profiled).any():
            notes.append(
                f"The data set no {side} limit on {join_names(known[is_open & is_profiled])}: "
                "the interval is open there."
            )
    return notes
