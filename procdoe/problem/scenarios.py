"""Scenarios: the sets of parameter values that a robust design should suit.

They are listed by the user, or drawn by quasi-Monte Carlo: scrambled Sobol points are mapped to a
box of ranges, or to the normal distribution of a fit's estimates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.sampling import SobolSequence
from procdoe.core.transform import Transform
from procdoe.core.variables import (
    Parameter,
    get_bounds,
    get_free_mask,
    get_names,
    get_scales,
    get_values,
    require_bounds,
)
from procdoe.models.model import Model
from procdoe.problem.rigs import Equipment, has_rigs, list_parameters

MOST_SCENARIOS = 1000  # Every point costs one evaluation in each scenario.


class Estimates(Protocol):
    """What scenarios need of a `Fit`, which lies in a higher layer and cannot be imported here."""

    @property
    def parameters(self) -> Sequence[Parameter]: ...
    @property
    def covariance(self) -> Array: ...
    @property
    def correlations(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Ranges:
    """A box of parameter values. `transform` has one variable for each of `parameter_names`."""

    parameter_names: Sequence[str]
    transform: Transform

    def values(self, unit: Array) -> list[dict[str, float]]:
        """Map points of the unit cube (n, parameters) to the box, as one dict of values for each point."""
        rows = self.transform.from_unit(unit).tolist()
        return [dict(zip(self.parameter_names, row, strict=True)) for row in rows]

    def without(self, names: Sequence[str]) -> "Ranges | None":
        """Return the box of the other parameters, or None if there are none."""
        kept = [name for name in self.parameter_names if name not in names]
        mask = np.isin(self.parameter_names, kept)
        box = self.transform
        smaller = Transform(box.lower[mask], box.upper[mask], box.offsets[:, mask])
        return Ranges(kept, smaller) if kept else None


@dataclass(frozen=True)
class Scenarios:
    """Sets of parameter values that a design should suit, for `Problem(scenarios=...)`.

    Parameters
    ----------
    values : sequence of dicts of float by name
        One dict for each scenario, and at most 1,000. A parameter that is left out keeps its value.
    probabilities : sequence of float, optional
        The scenarios' weights in the average criterion. They must be above 0, are scaled to sum to
        1, and are equal by default.

    Examples
    --------
    >>> import procdoe as doe
    >>> doe.Scenarios([{"km": 0.3}, {"km": 8}], probabilities=[3, 1])
    Scenarios(values=({'km': 0.3}, {'km': 8.0}), probabilities=(0.75, 0.25))
    """

    values: Sequence[Mapping[str, float]]
    probabilities: Sequence[float] | None = None
    # The box that `from_ranges` drew from, which a worst-case design searches.
    ranges: Ranges | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.values, Sequence) or not all(
            isinstance(entry, Mapping) for entry in self.values
        ):
            raise InputError("Scenarios must be a list of dicts, such as [{'k': 1.0}, {'k': 2.0}].")
        count = checks.require_integer(
            len(self.values), "The number of scenarios", most=MOST_SCENARIOS
        )
        values = tuple(
            {
                name: checks.require_number(v, f"A scenario's value of {name!r}")
                for name, v in entry.items()
            }
            for entry in self.values
        )
        given = np.ones(count) if self.probabilities is None else self.probabilities
        shares = checks.require_array(given, "The scenarios' probabilities")
        if shares.shape != (count,) or (shares <= 0).any():
            raise InputError("Give one probability above 0 for each scenario.")
        checks.assign(self, values=values, probabilities=tuple((shares / shares.sum()).tolist()))

    @classmethod
    def from_ranges(
        cls,
        model: Equipment,
        ranges: float | Mapping[str, tuple[float, float]],
        *,
        count: int = 16,
        corners: bool = False,
        seed: int = 0,
    ) -> "Scenarios":
        """Draw scenarios that are spread evenly over ranges of the parameters.

        A range of two decades or more is spread on a log scale, and so is that of a `log`
        parameter. A worst-case design also searches the ranges for further scenarios.

        Parameters
        ----------
        model : Model, or sequence of Rig
            The model whose parameters vary.
        ranges : float, or dict of (lower, upper) by name
            A dict varies only the parameters that it names. A share such as 0.5 varies every free
            one by ± 50 % of its value, or of its scale if the value is 0, within its bounds. For a
            `log` parameter, 0.5 means a factor of 1.5 either way.
        count : int, default 16
            The number of scenarios.
        corners : bool, default False
            Draw only the ends of the ranges. Repeats are dropped, which may leave fewer than
            `count`.
        seed : int, default 0
            Seeds the Sobol points.

        Returns
        -------
        Scenarios
            All equally probable.

        Examples
        --------
        >>> import procdoe as doe
        >>> model = doe.ExplicitModel(
        ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
        ...     inputs=[doe.Input("t", 0, 10)],
        ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
        ...     outputs=[doe.Output("y", sigma=0.1)],
        ... )
        >>> doe.Scenarios.from_ranges(model, {"b": (1, 3)}, corners=True).values
        ({'b': 1.0}, {'b': 3.0})
        """
        if not (isinstance(model, Model) or has_rigs(model)):
            raise InputError(
                f"Ranges need a model, such as problem.model, not {type(model).__name__}."
            )
        parameters = list_parameters(model)
        if isinstance(ranges, Mapping):
            known = {item.name: item for item in parameters}
            varied = [known[checks.require_choice(name, "parameter", known)] for name in ranges]
            if not varied:
                raise InputError("Give a range for at least one parameter.")
            low, high = np.transpose([_check_range(name, ranges[name]) for name in ranges])
        else:
            varied = [item for item in parameters if not item.fixed]
            values = get_values(varied)
            share = checks.require_positive(ranges, "The spread of the scenarios")
            half_width = share * np.where(values != 0, np.abs(values), get_scales(varied))
            low = np.where([item.log for item in varied], values / (1 + share), values - half_width)
            lower, upper = get_bounds(varied)
            low = np.maximum(low, lower)
            high = np.minimum(values + half_width, upper)
        unit = _draw_unit_points(len(varied), count, seed)
        if corners:
            unit = np.unique(unit.round(), axis=0)
        box = Ranges(
            get_names(varied), Transform.for_bounds(low, high, [item.log for item in varied])
        )
        scenarios = cls(box.values(unit))
        checks.assign(scenarios, ranges=box)
        return scenarios

    @classmethod
    def from_fit(cls, fit: Estimates, *, count: int = 16, seed: int = 0) -> "Scenarios":
        """Draw scenarios from the normal distribution of a fit's estimates, within the parameters' bounds.

        For a `log` parameter, the logarithm is normal.

        Parameters
        ----------
        fit : Fit
            What `procdoe.fit` returned.
        count : int, default 16
            The number of scenarios.
        seed : int, default 0
            Seeds the Sobol points.

        Returns
        -------
        Scenarios
            All equally probable.

        Examples
        --------
        >>> import procdoe as doe
        >>> model = doe.ExplicitModel(
        ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
        ...     inputs=[doe.Input("t", 0, 10)],
        ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
        ...     outputs=[doe.Output("y", sigma=0.1)],
        ... )
        >>> fit = doe.fit(model, {"t": [0, 0, 10, 10], "y": [0.4, 0.6, 30.4, 30.6]})
        >>> [round(values["b"], 1) for values in doe.Scenarios.from_fit(fit, count=4).values]
        [3.0, 3.0, 3.0, 3.0]
        """
        from scipy.special import ndtri

        if not hasattr(fit, "correlations"):
            raise InputError(
                f"Expected the Fit that procdoe.fit returns, not {type(fit).__name__}."
            )
        if not np.isfinite(fit.covariance).all():
            raise InputError(
                "The fit leaves some parameters open. Draw the scenarios from ranges instead."
            )
        free = get_free_mask(fit.parameters)
        parameters = [item for item in fit.parameters if not item.fixed]
        # A root of the covariance, found from the correlations so that the units do not matter.
        eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(fit.correlations[np.ix_(free, free)]))
        root = np.sqrt(np.diag(fit.covariance))[free, None] * vectors * np.sqrt(eigenvalues.clip(0))
        # Far more points than are needed, since those beyond the bounds are rejected.
        unit = _draw_unit_points(len(root), count, seed, oversampling=64)
        steps = ndtri(unit.clip(1e-9, 1 - 1e-9)) @ root.T
        values = get_values(parameters)
        draws = values + steps
        log = [item.log for item in parameters]
        draws[:, log] = values[log] * np.exp((steps[:, log] / values[log]).clip(-50, 50))
        lower, upper = get_bounds(parameters)
        draws = draws[((draws >= lower) & (draws <= upper)).all(axis=1)][:count]
        if len(draws) < count:
            raise InputError(
                "The fit's uncertainty reaches far beyond the parameters' bounds. "
                "Draw the scenarios from ranges instead."
            )
        return cls([dict(zip(get_names(parameters), row, strict=True)) for row in draws])


def tabulate_scenarios(scenarios: Scenarios | None, parameters: Sequence[Parameter]) -> Array:
    """Return the values as an array (scenarios, parameters). None gives one row of the current values."""
    entries = [{}] if scenarios is None else scenarios.values
    return np.array([[entry.get(p.name, p.value) for p in parameters] for entry in entries])


def _draw_unit_points(dimension: int, count: int, seed: int, oversampling: int = 1) -> Array:
    """Check the user's `count` and `seed`, and return count · oversampling Sobol points."""
    checks.require_integer(count, "The number of scenarios", most=MOST_SCENARIOS)
    return SobolSequence(dimension, checks.require_integer(seed, "The seed", 0)).take(
        count * oversampling
    )


def _check_range(name: str, ends: Any) -> tuple[float, float]:
    """Return the range of the parameter `name` as two finite floats in rising order."""
    if np.shape(ends) != (2,):
        raise InputError(f"The range of {name!r} must be a pair (lower, upper), but is {ends!r}.")
    return require_bounds(ends[0], ends[1], f"the range of {name!r}", infinite=False)
