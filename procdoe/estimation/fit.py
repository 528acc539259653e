"""The outcome of a fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array
from procdoe.core.errors import join_names
from procdoe.core.markup import format_html_paragraphs, format_html_table
from procdoe.core.stored import FloatOrInf, FloatOrMinusInf
from procdoe.core.variables import (
    Input,
    Output,
    Parameter,
    format_heading,
    get_free_mask,
    get_names,
    select_rig,
)
from procdoe.noise.estimate import NoiseEstimate

if TYPE_CHECKING:
    import pandas as pd

# A right model is called wrong this often. At 5 % users would learn to ignore the verdict.
LACK_OF_FIT_LEVEL = 0.01


@dataclass(frozen=True)
class LackOfFit:
    """A test of whether the model explains the data.

    Attributes
    ----------
    test : {"chi-squared", "F"}
        Whether the misfit is compared with the stated noise, or with the scatter of replicates.
    statistic : float
        The value of χ² or F.
    p_value : float
        The chance of so large a misfit if the model is right. Below 0.01, it is called wrong.

    Examples
    --------
    >>> import procdoe as doe
    >>> flat = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> lack = doe.fit(flat, {"t": [0, 5, 10], "y": [1.0, 1.5, 2.0]}).lack_of_fit
    >>> lack.test, round(lack.statistic), lack.p_value < 0.01
    ('chi-squared', 50, True)
    """

    test: Literal["chi-squared", "F"]
    statistic: float
    p_value: float


@dataclass(frozen=True, eq=False)
class Profile:
    """The root of the rise of the least sum of squares, at some values of one parameter."""

    values: Array
    heights: Array
    reach: float  # The interval ends at this height.


@dataclass(frozen=True)
class Round:
    """One round of a campaign."""

    runs: int
    standard_errors: Mapping[str, FloatOrInf]  # From the data so far, at the final estimates.


@dataclass(frozen=True, eq=False)
class Details:
    """What the report needs. The arrays have the rows of `measured`."""

    inputs: tuple[Input, ...]
    points: Array
    runs: Array  # The number of each row's run.
    times: Array
    censoring: Array  # −1 below a limit, 1 above one, and 0 for an ordinary reading.
    prediction_errors: Array
    deviations: Array  # Of the readings.
    noise: NoiseEstimate
    reach: float  # Of a band, in standard errors.
    rounds: tuple[Round, ...]
    profiles: Mapping[str, Profile]
    root: Array | None = None  # RᵀR is the unscaled information on the free parameters.
    rigs: tuple[str, ...] = ()  # The names of those that have data, if there are rigs.

    def __post_init__(self) -> None:
        # Stored arrays come back as floats.
        checks.assign(self, runs=self.runs.astype(int), censoring=self.censoring.astype(int))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Estimates and their uncertainty, as `fit` returns them.

    Attributes
    ----------
    parameters : tuple of Parameter
        The model's parameters, with the estimates as their values and any estimated spreads.
    values, standard_errors, confidence_intervals : dict
        By the name of a parameter. The intervals have the level `confidence`.
    covariance, correlations : array
        In the order of `parameters`.
    undetermined : tuple of str
        The parameters that the data leave open. Their standard errors are infinite, and their
        intervals reach as far as the bounds and the data allow.
    alternatives : tuple of dict
        The values at other minima that the data cannot rule out. The intervals span them.
    noise : str
        One sentence on which noise was used, and why.
    estimated_sigmas : dict
        By name, for the outputs that state no sigma.
    measured, predicted, weighted_residuals : array of shape (rows, outputs)
        NaN where there is no reading. A weighted residual is (measured − predicted) / σ, with σ as
        it was declared or estimated before the check of the noise. With a `log_sigma`, it is
        (ln measured − ln predicted) / σ.
    settings : dict
        By the name of an input, its value in each of those rows.
    log_likelihood : float
        The logarithm of the readings' density at the estimates, without a prior.
    lack_of_fit : LackOfFit or None
        None if there is neither a stated sigma nor a replicate.
    converged : bool
        Whether one more step would be negligible.
    notes : tuple of str
        What you should know about the fit and the data.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> fit = doe.fit(model, {"t": [0, 0, 10, 10], "y": [0.45, 0.55, 30.45, 30.55]})
    >>> [round(end, 2) for end in fit.confidence_intervals["b"]], fit.converged
    ([2.98, 3.02], True)
    >>> doe.fit(model, {"t": [0, 0], "y": [0.45, 0.55]}).undetermined
    ('b',)
    """

    parameters: tuple[Parameter, ...]
    covariance: Array
    confidence: float
    confidence_intervals: Mapping[str, tuple[FloatOrMinusInf, FloatOrInf]]
    alternatives: tuple[Mapping[str, float], ...] = ()
    outputs: tuple[Output, ...]
    measured: Array
    predicted: Array
    weighted_residuals: Array
    noise: str = "The noise is as declared, and was not checked against the data."
    estimated_sigmas: Mapping[str, float]
    log_likelihood: float = math.nan
    degrees_of_freedom: int
    lack_of_fit: LackOfFit | None
    converged: bool
    evaluations: int
    notes: tuple[str, ...]
    seed: int
    options: Mapping[str, object]
    versions: Mapping[str, str]
    details: Details | None  # The first release stored none.

    @property
    def values(self) -> dict[str, float]:
        return {item.name: item.value for item in self.parameters}

    @property
    def standard_errors(self) -> dict[str, float]:
        return dict(zip(self.values, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def settings(self) -> dict[str, Array]:
        if self.details is None:
            return {}
        return dict(zip(get_names(self.details.inputs), self.details.points.T, strict=True))

    @property
    def correlations(self) -> Array:
        covariance = self.covariance + np.diag([item.fixed for item in self.parameters])
        errors = np.sqrt(np.diag(covariance))
        with np.errstate(invalid="ignore"):
            return covariance / np.outer(errors, errors)

    @property
    def undetermined(self) -> tuple[str, ...]:
        return tuple(name for name, error in self.standard_errors.items() if math.isinf(error))

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each parameter: its value, standard error, interval and unit."""
        import pandas as pd

        errors = self.standard_errors
        rows = [
            (item.value, errors[item.name], *self.confidence_intervals[item.name], item.unit)
            for item in self.parameters
        ]
        columns = ["value", "standard_error", "lower", "upper", "unit"]
        return pd.DataFrame(rows, pd.Index(errors, name="parameter"), columns)

    def __repr__(self) -> str:
        errors = self.standard_errors
        estimates = (
            f"{p.name} undetermined"
            if math.isinf(errors[p.name])
            else f"{p.name} = {p.value:.6g} "
            + ("(fixed)" if p.fixed else f"± {errors[p.name]:.2g}")
            for p in self.parameters
        )
        return f"<Fit {', '.join(estimates)}>"

    def _repr_html_(self) -> str:
        return format_html_table(*estimate_table(self)) + format_html_paragraphs(
            [*fit_summary(self), *self.notes]
        )


def select_fit(fit: Fit, rig: str) -> Fit:
    """Return the fit with only the readings of one rig, under that rig's own names."""
    details = fit.details
    if not rig or details is None:
        return fit
    columns, outputs = select_rig(fit.outputs, rig)
    settings, inputs = select_rig(details.inputs, rig)
    rows = np.flatnonzero(np.isfinite(fit.measured[:, columns]).any(axis=1))

    def select_cells(record: object, *names: str) -> dict[str, Any]:
        return {name: getattr(record, name)[rows][:, columns] for name in names}

    own = replace(
        details,
        inputs=tuple(inputs),
        points=details.points[rows][:, settings],
        runs=details.runs[rows],
        noise=details.noise.select_rig(rig),
        **select_cells(details, "times", "censoring", "prediction_errors", "deviations"),
    )
    tables = select_cells(fit, "measured", "predicted", "weighted_residuals")
    return replace(fit, outputs=tuple(outputs), details=own, **tables)


def estimate_table(fit: Fit) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table of estimates."""
    kind = "profile interval" if fit.options.get("intervals") == "profile" else "interval"
    header = ["parameter", "estimate", "standard error", f"{100 * fit.confidence:g} % {kind}"]
    errors = fit.standard_errors
    return header, [
        [
            format_heading(item),
            f"{item.value:.6g}",
            "fixed" if item.fixed else f"{errors[item.name]:.3g}".replace("inf", "undetermined"),
            "" if item.fixed else "{:.5g} to {:.5g}".format(*fit.confidence_intervals[item.name]),
        ]
        for item in fit.parameters
    ]


def correlation_table(fit: Fit) -> tuple[list[str], list[list[str]]]:
    free = get_free_mask(fit.parameters)
    known = [item.name for item in fit.parameters if not item.fixed]
    rows = zip(known, fit.correlations[np.ix_(free, free)], strict=True)
    return ["correlation", *known], [
        [name, *(f"{r:+.3f}".replace("+nan", "") for r in row)] for name, row in rows
    ]


def fit_summary(fit: Fit) -> list[str]:
    """Return the sentences that head a fit: its state, its noise and its lack of fit."""
    count = int(np.isfinite(fit.measured).sum())
    state = "converged" if fit.converged else "did NOT converge"
    sentences = [
        f"The fit to {count:,} measurements {state}, with {fit.degrees_of_freedom:,} degrees of "
        "freedom left."
    ]
    if fit.undetermined:
        sentences[0] += f" The data do NOT determine {join_names(fit.undetermined)}."
    sentences.append(fit.noise)
    if fit.estimated_sigmas:
        sigmas = [f"{name} {sigma:.3g}" for name, sigma in fit.estimated_sigmas.items()]
        sentences.append(f"Noise estimated from the residuals: {', '.join(sigmas)}.")
    if (lack := fit.lack_of_fit) is None:
        sentences.append("Lack of fit cannot be tested without replicates or a stated sigma.")
    else:
        verdict = (
            "does NOT explain the data"
            if lack.p_value < LACK_OF_FIT_LEVEL
            else "shows no clear lack of fit"
        )
        sentences.append(
            f"The model {verdict} ({lack.test} = {lack.statistic:.4g}, p = {lack.p_value:.2g})."
        )
    return sentences
