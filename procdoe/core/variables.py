"""The named quantities of a model: inputs, parameters, outputs and unknowns.

Each is a frozen dataclass that checks its arguments. The functions here turn lists of them into
arrays for the numerical layers, and into text for messages and tables.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import compress
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array, SymbolicFunction
from procdoe.core.errors import InfeasibleError, InputError, join_names
from procdoe.core.levels import NamedLevels, make_named_levels
from procdoe.core.sigma_formula import SigmaFormula

if TYPE_CHECKING:
    Sigma = float | str | Callable[..., Any]
else:  # Stored records are read by these annotations, and hold a formula as its text.
    Sigma = float | str
_Measured = TypeVar("_Measured", "Input", "Output")

# The rounding error allowed for in bound / resolution: 0.3 / 0.1 is not quite 3, but a bound of 0.3
# is a multiple of 0.1.
_STEP_ROUNDING = 1e-9
RIG = "rig"  # The first input of a problem with rigs. Its named levels say which one does a run.
_MOST_DESCRIBED = 30  # A message that describes a point lists at most this many inputs.
_UNSTATED = float("nan")  # A number that was left out. Any other NaN is refused.


class Variable(Protocol):
    """Anything with a name and a unit, such as an input, a parameter or an output."""

    @property
    def name(self) -> str: ...
    @property
    def unit(self) -> str: ...


@dataclass(frozen=True)
class Input:
    """A setting of an experiment, which a design chooses between `lower` and `upper`.

    Parameters
    ----------
    name : str
        The key under which the model gets the value, and the heading of its column in tables.
    lower, upper : float
        Finite bounds. They may be left out with `levels`, or if an imported model's file has them.
        Equal bounds make a condition that is recorded, not chosen: designs keep it, and data may
        hold any value of it.
    unit : str, optional
        The unit that the model counts in. Tables in other units are converted to it.
    resolution : float, optional
        Allows only its multiples, such as the steps of a dial.
    levels : sequence of float, or dict of float by name, optional
        Allows only these values, and the model is never evaluated between them. With a dict, people
        see its names and the model sees its numbers. Give either this or `resolution`.
    sigma : float, optional
        The standard deviation of the true setting about the recorded one, in the input's unit. Each
        run has an error of its own. An input with `levels` cannot have one.
    remainder : str, optional
        For a fraction: the name of the last one, which adds up to 1 with all inputs that name it.
        A table may hold that fraction in place of one of theirs.

    Examples
    --------
    >>> import procdoe as doe
    >>> temperature = doe.Input("T", 300, 400, unit="K", resolution=5)
    >>> catalyst = doe.Input("catalyst", levels={"Ni": 0.5, "Pd/C": 1.0})
    >>> catalyst.lower, catalyst.upper
    (0.5, 1.0)
    """

    name: str
    lower: float = _UNSTATED
    upper: float = _UNSTATED
    unit: str = ""
    _: KW_ONLY
    resolution: float | None = None
    levels: Sequence[float] | Mapping[str, float] | None = None
    sigma: float | None = None
    remainder: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        what = _check_name_and_unit(self, "input")
        levels = () if self.levels is None else self._clean_levels(what)
        _clean_positive(self, what, "resolution", "sigma")
        if not levels and (self.lower is _UNSTATED or self.upper is _UNSTATED):
            for name in ("lower", "upper"):  # A model's file may supply the other.
                if (bound := getattr(self, name)) is not _UNSTATED:
                    checks.require_number(bound, f"The {name} bound of {what}")
            return
        lower, upper = clean_bounds(self, what, infinite=False)
        if not all(lower <= level <= upper for level in levels):
            raise InputError(f"The levels of {what} must lie between {lower:g} and {upper:g}.")
        if levels and self.sigma:
            raise InputError(
                f"The model is never evaluated between the levels of {what}, so it cannot have a "
                "sigma. Give it a `resolution` in place of the levels."
            )
        if (step := self.resolution) is not None:
            first, last = find_step_range(self)
            if first > last:
                raise InputError(
                    f"No multiple of the resolution {step:g} lies between the bounds of {what}. "
                    "Choose a finer resolution, or give `levels`."
                )

    def _clean_levels(self, what: str) -> tuple[float, ...]:
        """Store and return the levels as a rising tuple. Its ends stand in for omitted bounds."""
        if isinstance(self.levels, Mapping):
            levels: tuple[float, ...] = make_named_levels(self.levels, what)
        elif isinstance(self.levels, NamedLevels):
            levels = self.levels
        else:
            levels = tuple(
                np.unique(checks.require_array(self.levels, f"The levels of {what}")).tolist()
            )
        if not levels or self.resolution is not None:
            raise InputError(f"Give {what} either a resolution or at least one level.")
        checks.assign(self, levels=levels)
        if self.lower is _UNSTATED and self.upper is _UNSTATED:
            checks.assign(self, lower=levels[0], upper=levels[-1])
        return levels


def qualify(rig: str, name: str) -> str:
    """Return the name of a rig's variable among those of all rigs, such as "still.T"."""
    return f"{rig}.{name}" if rig else name


def select_rig(variables: Sequence[Any], rig: str) -> tuple[list[int], list[Any]]:
    """Return the places of one rig's `variables`, and those under their own names."""
    prefix = qualify(rig, "")
    places = [index for index, item in enumerate(variables) if item.name.startswith(prefix)]
    return places, [
        replace(variables[index], name=variables[index].name.removeprefix(prefix))
        for index in places
    ]


def mask_own_inputs(inputs: Sequence[Variable], point: Any) -> list[bool]:
    """Return which inputs belong to the rig of `point`. Without rigs, all do."""
    rigs = get_level_names(inputs[0]) if inputs and inputs[0].name == RIG else {}
    prefix = qualify(rigs.get(point[0], ""), "") if rigs else ""
    is_own = [item.name.startswith(prefix) for item in inputs]
    return is_own if any(is_own) else [True] * len(inputs)


def get_levels(item: Input) -> tuple[float, ...]:
    """Return an input's levels in rising order, or an empty tuple if it has none."""
    return cast(tuple[float, ...], item.levels or ())


def get_level_names(variable: Variable) -> Mapping[float, str]:
    """Return the names of an input's levels by their numbers. Any other variable has none."""
    levels = getattr(variable, "levels", None)
    return levels.names if isinstance(levels, NamedLevels) else {}


def format_setting(item: Variable, value: float, digits: int = 6) -> str:
    """Format a value as its level's name, or else with `digits` significant digits."""
    return get_level_names(item).get(value) or f"{value:.{digits}g}"


def as_points(values: Any, inputs: Sequence[Input], what: str = "The points") -> Array:
    """Convert the points that a user passes to an (n, inputs) array.

    They may be an array, or a frame or dict with a column for each input. Levels may go by their
    names. `what` is the subject of error messages.
    """
    # For each input with named levels, the number that each name stands for.
    numbers = {
        item.name: {name: value for value, name in get_level_names(item).items()}
        for item in inputs
        if get_level_names(item)
    }

    def to_number(name: str, cell: Any) -> Any:
        if isinstance(cell, str) and name in numbers:
            return numbers[name][checks.require_choice(cell, f"level of {name!r}:", numbers[name])]
        return cell

    known = get_names(inputs)
    if numbers and hasattr(values, "keys"):  # A dict or a frame.
        values = {
            name: [to_number(name, cell) for cell in np.array(values[name], dtype=object).flat]
            for name in known
            if name in values
        }
    elif numbers:
        cells = np.array(values, dtype=object)
        converted = list(map(to_number, itertools.cycle(known), cells.flat))
        values = np.array(converted, dtype=object).reshape(cells.shape)
    return checks.require_points(values, known, what)


def find_step_range(item: Input) -> tuple[int, int]:
    """Return the lowest and the highest integer k for which k · resolution is within the bounds."""
    assert item.resolution is not None
    return (
        math.ceil(item.lower / item.resolution - _STEP_ROUNDING),
        math.floor(item.upper / item.resolution + _STEP_ROUNDING),
    )


@dataclass(frozen=True)
class Parameter:
    """An uncertain parameter of a model, with its current best value.

    Parameters
    ----------
    name : str
        The key under which the model gets the value.
    value : float
        The value that designs are made for, and that fits start from. It may be left out if an
        imported model's file has it.
    scale : float, optional
        Sensitivities are multiplied by this. It defaults to |value|, or to 1 where that is 0.
        D-optimal designs do not depend on it. For A and E it weighs the parameters against each
        other.
    unit : str, optional
        The unit that the model counts in.
    lower, upper : float, optional
        Bounds for fits, drawn scenarios and finite-difference steps.
    fixed : bool, default False
        Whether the parameter keeps its value in designs and fits.
    log : bool, default False
        Whether the parameter is positive, and is searched, drawn and given intervals on a log
        scale.
    between : dict, optional
        The standard deviation of the parameter between groups of readings, in its own unit, such as
        `{"run": 0.004}`. Any key but "run" names a column of the data or an input, such as "lot".
        A value of None is estimated by `fit`. A fixed parameter may vary too.
    context : str, optional
        What the value holds for, such as a pair of substances. Two models can share the parameter
        only if they agree on this.

    Examples
    --------
    >>> import procdoe as doe
    >>> energy = doe.Parameter("E", 7000, unit="J/mol", fixed=True)
    >>> factor = doe.Parameter("k0", 1e12, log=True)
    >>> factor.lower, factor.upper
    (0.0, inf)
    """

    name: str
    value: float = _UNSTATED
    scale: float | None = None
    _: KW_ONLY
    unit: str = ""
    lower: float = -math.inf
    upper: float = math.inf
    fixed: bool = False
    log: bool = False
    between: Mapping[str, float | None] = field(default_factory=dict, hash=False)
    context: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        what = _check_name_and_unit(self, "parameter")
        value = self.value
        if value is not _UNSTATED:
            value = checks.require_number(value, f"The value of {what}")
        lower, upper = clean_bounds(self, what)
        for name in ("fixed", "log"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"`{name}` of {what} must be True or False.")
        checks.assign(self, fixed=bool(self.fixed), log=bool(self.log))
        if self.log:
            if value <= 0:
                raise InputError(f"With log=True, {what} must be above 0, but is {value:g}.")
            lower = max(lower, 0.0)
        if lower == upper:
            raise InputError(
                f"The bounds of {what} are equal. Leave them out, and write fixed=True."
            )
        if value < lower or value > upper:
            raise InputError(
                f"The value {value:g} of {what} lies outside its bounds [{lower:g}, {upper:g}]."
            )
        checks.assign(self, value=value, lower=lower)
        _clean_positive(self, what, "scale")
        if not isinstance(self.between, Mapping):
            raise InputError(f"`between` of {what} must be a dict such as {{'run': 0.1}}.")
        spreads = dict(self.between)
        for grouping, spread in spreads.items():
            checks.require_label(grouping, f"each grouping in `between` of {what}")
            if spread is not None:
                spreads[grouping] = checks.require_positive(spread, f"The spread of {what}")
        checks.assign(self, between=spreads)


@dataclass(frozen=True)
class SamplingTimes:
    """Sampling times of a model over time that the design chooses.

    They become the model's last inputs `t_0`, `t_1`, …, in rising order. Outputs with equal
    `SamplingTimes` share those inputs. Each further series is named after its first output, as in
    `t_S_0`, `t_S_1`, ….

    Parameters
    ----------
    count : int
        The number of sampling times in an experiment.
    lower, upper : float
        The earliest and the latest time.
    spacing : float, default 0
        The least time between two samples.
    resolution : float, optional
        Each time must be a multiple of this.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.DynamicModel(
    ...     lambda s, x, p: {"c": -p["k"] * s["c"]},
    ...     states=[doe.State("c", initial="c0")],
    ...     inputs=[doe.Input("c0", 0, 2)],
    ...     parameters=[doe.Parameter("k", 0.5)],
    ...     outputs=[doe.Output("c", sigma=0.01)],
    ...     times=doe.SamplingTimes(2, 0, 4, spacing=0.5),
    ... )
    >>> [item.name for item in model.inputs + model.outputs]
    ['c0', 't_0', 't_1', 'c@t_0', 'c@t_1']
    """

    count: int
    lower: float
    upper: float
    _: KW_ONLY
    spacing: float = 0.0
    resolution: float | None = None

    def __post_init__(self) -> None:
        what = "the sampling times"
        count = checks.require_integer(self.count, f"The count of {what}", most=200)
        lower, upper = require_bounds(self.lower, self.upper, what, infinite=False)
        spacing = checks.require_number(self.spacing, f"The spacing of {what}")
        if lower < 0 or spacing < 0:
            raise InputError("Sampling times and their spacing cannot be negative.")
        if (count - 1) * spacing > (upper - lower) * (1 + 1e-12):
            raise InfeasibleError(
                f"{count} samples that are {spacing:g} apart do not fit between {lower:g} and "
                f"{upper:g}. Take fewer samples, or lower the spacing."
            )


Times = Sequence[float] | SamplingTimes


def clean_times(times: Times, what: str) -> Times:
    """Return `SamplingTimes` as they are, and fixed times as a tuple. These must rise from 0 on.

    The last may be infinite, for a reading at steady state.
    """
    if isinstance(times, SamplingTimes):
        return times
    moments = checks.require_array(times, what, infinite=True)
    if (
        moments.ndim != 1
        or not len(moments)
        or moments[0] < 0
        or (moments[1:] <= moments[:-1]).any()
    ):
        raise InputError(f"{what} must be a list of rising times from 0 on, or SamplingTimes.")
    return tuple(moments.tolist())


@dataclass(frozen=True)
class Output:
    """A measured quantity. A reading y has the variance sigma² + (relative_sigma · y)².

    With no sigma given, a design takes the standard deviation as 1, and `fit` estimates it.

    Parameters
    ----------
    name : str
        The key under which the model returns the value, and the heading of its column in tables.
    sigma : float, str or callable, optional
        The constant part of a reading's standard deviation, in the output's unit. It may also be the
        name of a parameter, or a function `(y, x, p)` of this output's prediction, the inputs and the
        parameters, which is called once on CasADi symbols.
    unit : str, optional
        The unit that the model counts in. Tables in other units are converted to it.
    times : sequence of float or SamplingTimes, optional
        The output's own sampling times, in place of those of its model. Only a `DynamicModel`, a
        black box and an imported model take them.
    relative_sigma : float, optional
        The part that is proportional to the reading, such as 0.05 for 5 %. Give `sigma` as well if
        a reading can be near 0.
    log_sigma : float, str or callable, optional
        For log-normal noise: the standard deviation of ln(reading) about ln(prediction). It takes
        the same forms as `sigma`, and excludes `sigma` and `relative_sigma`.
    correlation_time : float, optional
        For noise that drifts. Two readings of one run, a time Δt apart, have errors with the
        correlation exp(−Δt / correlation_time).
    detection_limit : float, optional
        Smaller readings are only known to lie below it. Tables may hold them as "<LOD" or "n.d.".
    cost : float, optional
        The cost of one reading. A plan by cost then leaves out the readings that do not pay.
    remainder : str, optional
        As for an Input: the name of the fraction that adds up to 1 with all outputs that name it.

    Examples
    --------
    >>> import procdoe as doe
    >>> output = doe.Output("c", sigma=0.02, unit="mol/l", relative_sigma=0.05)
    >>> output.sigma, output.detection_limit
    (0.02, None)
    """

    name: str
    sigma: Sigma | None = None
    unit: str = ""
    _: KW_ONLY
    times: Times | None = field(default=None, repr=False)  # A study's signature digests the repr.
    relative_sigma: float | None = None
    log_sigma: Sigma | None = field(default=None, repr=False)
    correlation_time: float | None = None
    detection_limit: float | None = None
    cost: float | None = None
    remainder: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        what = _check_name_and_unit(self, "output")
        if self.times is not None:
            checks.assign(self, times=clean_times(self.times, f"The times of {what}"))
        _clean_positive(self, what, "relative_sigma", "correlation_time", "cost")
        for name in ("sigma", "log_sigma"):
            sigma = getattr(self, name)
            if not (isinstance(sigma, str) or callable(sigma)):
                _clean_positive(self, what, name)
            elif not isinstance(sigma, SigmaFormula):
                checks.assign(self, **{name: SigmaFormula.trace(sigma, f"The {name} of {what}")})
        if self.log_sigma is not None and (self.sigma is not None or self.relative_sigma):
            raise InputError(f"Give {what} either log_sigma, or sigma and relative_sigma.")
        if self.detection_limit is not None:
            limit = checks.require_number(self.detection_limit, f"The detection_limit of {what}")
            checks.assign(self, detection_limit=limit)
            if self.log_sigma:
                checks.require_positive(limit, f"With log_sigma, the detection_limit of {what}")

    @property
    def formula(self) -> SigmaFormula | None:
        """The `sigma` or `log_sigma`, if that is a parameter or a function."""
        stated = self.sigma or self.log_sigma
        return stated if isinstance(stated, SigmaFormula) else None

    @property
    def constant_sigma(self) -> float:
        """The `sigma` or `log_sigma`, if that is a number, and otherwise 0."""
        stated = self.sigma or self.log_sigma
        return stated if isinstance(stated, float) else 0.0

    @property
    def states_noise(self) -> bool:
        """Whether any kind of sigma is given."""
        return bool(self.sigma or self.relative_sigma or self.log_sigma)


def qualify_variable(rig: str, item: _Measured) -> _Measured:
    """Return a rig's input or output under its name among those of all rigs."""
    changes: dict[str, Any] = {
        key: value.rename_inputs(lambda name: qualify(rig, name))
        for key, value in vars(item).items()
        if isinstance(value, SigmaFormula)
    }
    return replace(item, name=qualify(rig, item.name), **changes)


@dataclass(frozen=True)
class Unknown:
    """A variable that the model's algebraic equations determine.

    Parameters
    ----------
    name : str
        The key under which the equations get the value.
    guess : float or callable, default 1.0
        Where the solver starts: a number of the right size, or a function `(x, p)` of the inputs
        and the parameters, which gets CasADi symbols by name.
    lower, upper : float, optional
        A solution outside these bounds counts as non-physical, and is refused.
    unit : str, optional
        The unit that the model counts in.

    Examples
    --------
    >>> import procdoe as doe
    >>> outlet = doe.Unknown("c", guess=lambda x, p: x["feed"] / 2, lower=0)
    >>> outlet.lower, outlet.upper
    (0.0, inf)
    """

    name: str
    guess: float | SymbolicFunction = 1.0
    lower: float = -math.inf
    upper: float = math.inf
    unit: str = ""

    def __post_init__(self) -> None:
        what = _check_name_and_unit(self, "unknown")
        clean_bounds(self, what)
        if not callable(self.guess):
            checks.assign(self, guess=checks.require_number(self.guess, f"The guess of {what}"))


def get_names(variables: Iterable[Variable]) -> list[str]:
    return [variable.name for variable in variables]


def format_heading(variable: Variable) -> str:
    """Format a variable's name with its unit, as in "T [K]", for a column or an axis."""
    return f"{variable.name} [{variable.unit}]" if variable.unit else variable.name


def set_fixed(
    parameters: Iterable[Parameter], names: Sequence[str], fixed: bool
) -> tuple[Parameter, ...]:
    """Return the parameters, with those of these `names` fixed or freed."""
    return tuple(replace(item, fixed=fixed) if item.name in names else item for item in parameters)


def get_values(parameters: Iterable[Parameter]) -> Array:
    return np.array([parameter.value for parameter in parameters])


def compute_magnitudes(theta: Array, parameters: Sequence[Parameter]) -> Array:
    """Return the size of each value in `theta`, or its parameter's scale where it is 0."""
    return np.where(theta != 0, np.abs(theta), get_scales(parameters))


def vary_one_at_a_time(theta: Array, parameters: Sequence[Parameter], share: float) -> Array:
    """Return `theta` (2, parameters, parameters) with each value raised, and then lowered, by a `share`."""
    steps = share * np.diag(compute_magnitudes(theta, parameters))
    return np.asarray((theta + np.array([steps, -steps])).clip(*get_bounds(parameters)))


def get_free_mask(parameters: Iterable[Parameter]) -> Array:
    """Return a mask of the parameters that are not fixed."""
    return np.array([not item.fixed for item in parameters])


def expand_covariance(covariance: Array, parameters: Sequence[Parameter]) -> Array:
    """Expand the free parameters' covariance to all parameters, with 0 for the fixed ones."""
    free = get_free_mask(parameters)
    expanded = np.zeros((len(free), len(free)))
    expanded[np.ix_(free, free)] = covariance
    return expanded


def get_scales(parameters: Iterable[Parameter]) -> Array:
    """Return each parameter's scale: the stated one, or else |value|, or 1 where that is 0."""
    return np.array([item.scale or abs(item.value) or 1.0 for item in parameters])


def get_bounds(variables: Sequence[Input | Parameter | Unknown]) -> tuple[Array, Array]:
    """Return the lower bounds and the upper bounds, as two arrays."""
    return np.array([v.lower for v in variables]), np.array([v.upper for v in variables])


def describe_point(inputs: Sequence[Variable], point: Any) -> str:
    """Describe an experiment for a message, as in "T = 300, catalyst = Ni"."""
    pairs = compress(zip(inputs, point, strict=True), mask_own_inputs(inputs, point))
    settings = [f"{item.name} = {format_setting(item, value)}" for item, value in pairs]
    return join_names(settings, _MOST_DESCRIBED)


def require_complete(inputs: Iterable[Input], parameters: Iterable[Parameter]) -> None:
    """Refuse an input without its bounds, and a parameter without a value."""
    for item in inputs:
        if math.isnan(item.upper - item.lower):
            raise InputError(
                f"Give input {item.name!r} a lower bound and an upper bound, or levels."
            )
    for parameter in parameters:
        if math.isnan(parameter.value):
            raise InputError(f"Give parameter {parameter.name!r} a value.")


def require_bounds(lower: Any, upper: Any, what: str, infinite: bool = True) -> tuple[float, float]:
    """Return two bounds as floats with lower ≤ upper. They must be finite unless `infinite`."""
    low = checks.require_number(lower, f"The lower bound of {what}", infinite=infinite)
    high = checks.require_number(upper, f"The upper bound of {what}", infinite=infinite)
    if low > high:
        raise InputError(
            f"The bounds of {what} are reversed: lower {low:g} is above upper {high:g}. Swap them."
        )
    return low, high


def clean_bounds(record: Any, what: str, infinite: bool = True) -> tuple[float, float]:
    """Check a frozen dataclass's `lower` and `upper`, store them as floats, and return them."""
    lower, upper = require_bounds(record.lower, record.upper, what, infinite)
    checks.assign(record, lower=lower, upper=upper)
    return lower, upper


def _clean_positive(record: Any, what: str, *names: str) -> None:
    """Require each of these fields of a frozen dataclass to be None or positive, and store a float."""
    for name in names:
        if (value := getattr(record, name)) is not None:
            checks.assign(record, **{name: checks.require_positive(value, f"The {name} of {what}")})


def _check_name_and_unit(variable: Variable, kind: str) -> str:
    """Check a variable's name and unit, and return how messages call it, as in "input 'T'"."""
    checks.require_label(variable.name, f"each {kind}")
    what = f"{kind} {variable.name!r}"
    if remainder := getattr(variable, "remainder", ""):
        checks.require_label(remainder, f"the remainder of {what}")
    if not isinstance(variable.unit, str) or not variable.unit.isprintable():
        raise InputError(f"The unit of {what} must be printable text, but is {variable.unit!r}.")
    return what
