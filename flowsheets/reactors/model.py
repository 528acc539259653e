"""The material balances of four ideal reactors, at a constant density and a set temperature.

With the concentrations c and their net rates of formation R(c), these are:

    batch        dc/dt = R
    fed-batch    dc/dt = R + F (c_feed − c) / V,  dV/dt = F
    cstr         0 = c₀ − c + τ R
    pfr          dc/dz = τ R along the share z of the length, or as a batch in the residence time
"""

import functools
import re
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

import procdoe as doe
from flowsheets.reactors.kinetics import Kinetics, Orders, Rates, Values, Variables
from flowsheets.reactors.names import check_consistent_units, record_reads, suggest_name
from flowsheets.reactors.scheme import parse_scheme

_KINDS = ("batch", "fed-batch", "cstr", "pfr")
Times = Sequence[float] | doe.SamplingTimes
# A steady state is unstable if an eigenvalue, in units of 1/tau, has a larger real part.
_UNSTABLE = 1e-6


def reactor_model(
    steps: str | Sequence[str],
    inputs: Sequence[doe.Input],
    parameters: Sequence[doe.Parameter],
    outputs: Sequence[doe.Output],
    kind: str = "batch",
    *,
    times: Times | None = None,
    orders: Orders | None = None,
    rates: Rates | None = None,
    reference_temperature: float | None = None,
    **settings: Any,
) -> doe.Model:
    """Build an ideal reactor from a scheme of steps such as "2 A -> B" and "B <=> C".

    The steps go by mass action, the density is constant, and there is no energy balance. Inputs and
    parameters get their roles from their names, and each of these may be either:

    - `k1` and `K1` are the rate constant and the equilibrium constant of step 1.
    - `E1` and `dH1` make them depend on the temperature `T`.
    - `A0` is the first concentration of A, or that in the feed of a tank or a tube. It is 0 if absent.
    - `tau` is the residence time of a "cstr" or a "pfr".
    - `V0`, `F` and `A_feed` are a "fed-batch" reactor's first volume, its feed flow, and the
      concentration of A in that feed.

    docs/reactors.md gives the units and further details.

    Parameters
    ----------
    steps : list of str, or str
        The steps, or one text with a step on each line. They are numbered from 1.
    inputs : list of Input
        What the design may choose.
    parameters : list of Parameter
        The parameters. One without a role is an error.
    outputs : list of Output
        What is measured. Each is the concentration of a species, unless `measure` returns it.
    kind : {"batch", "fed-batch", "cstr", "pfr"}, default "batch"
        The reactor. A "cstr" is a stirred tank at steady state, and a "pfr" a plug-flow tube.
    times : sequence of float or SamplingTimes, optional
        The sampling times. A "cstr" has none. For a "pfr" with `tau` they are shares of its length,
        and the default is the outlet.
    orders : dict, optional
        By a step's number, its orders by species, each a number or a parameter's name.
    rates : dict, optional
        By a step's number, a function `(c, x, p)` for its net rate. It gets the concentrations, the
        inputs and the parameters by name, with `k1` and `K1` already at the temperature.
    reference_temperature : float, optional
        The temperature at which `k1` and `K1` hold, in the unit of `T`. The default is the middle of
        the range of `T`.
    **settings
        Further arguments of DynamicModel, or of ImplicitModel for a "cstr".

    Returns
    -------
    Model
        An ImplicitModel for a "cstr", and otherwise a DynamicModel.

    Examples
    --------
    >>> import procdoe as doe
    >>> import flowsheets
    >>> model = flowsheets.reactor_model(
    ...     ["A -> B", "B -> C"],
    ...     inputs=[doe.Input("A0", 0.5, 2), doe.Input("tau", 0.5, 10)],
    ...     parameters=[doe.Parameter("k1", 0.5), doe.Parameter("k2", 0.125)],
    ...     outputs=[doe.Output("A", sigma=0.02), doe.Output("B", sigma=0.02)],
    ...     kind="cstr",
    ... )
    >>> model.simulate([[1, 2]]).round(3).tolist()  # A and B, at A0 = 1 and tau = 2
    [[0.5, 0.4]]
    """
    kind = str(kind).lower()
    if kind not in _KINDS:
        raise doe.InputError(f"Unknown kind of reactor {kind!r}. Choose from {', '.join(_KINDS)}.")
    variables = _index_by_name(inputs, parameters)
    rates = rates or {}
    kinetics = Kinetics(parse_scheme(steps), variables, orders or {}, rates, reference_temperature)
    reactor = _Reactor(kinetics, kind, variables)
    doses = [dose for dose in settings.get("doses", ()) if isinstance(dose, doe.Dose)]
    reactor.check_supply([dose.state for dose in doses])
    reactor.check_units(
        settings.get("time_unit", ""), () if "measure" in settings else outputs, rates
    )
    if settings.get("measure") is not None:
        settings["measure"] = record_reads(settings["measure"], kinetics.used)
    for dose in doses:
        for source in (dose.amount, dose.time):
            # A function may read any variable.
            kinetics.used |= variables.keys() if callable(source) else {str(source)}
    model: doe.Model
    if kind == "cstr":
        if times is not None or any(isinstance(item, doe.Control) for item in inputs):
            raise doe.InputError(
                "A 'cstr' is at steady state, so it takes neither `times` nor Controls."
            )
        # The user's unknowns replace those of the same name.
        unknowns = {
            item.name: item for item in (*reactor.build_unknowns(), *settings.get("unknowns", ()))
        }
        settings["unknowns"] = list(unknowns.values())
        settings.setdefault("review", reactor.review_stability)
        model = doe.ImplicitModel(
            reactor.compute_residuals, inputs, parameters, outputs, **settings
        )
    else:
        settings["times"] = reactor.check_times(times)
        if "states" in settings:
            raise doe.InputError(
                "The states follow from the scheme. Set their first values by names such as 'A0'."
            )
        settings["states"] = reactor.build_states()
        if reactor.is_scaled:
            settings.setdefault("horizon", 1)
        model = doe.DynamicModel(reactor.compute_rates, inputs, parameters, outputs, **settings)
    reactor.check_names()  # Only now have the user's own functions shown which names they read.
    return model


class _Reactor:
    """The balances of one reactor, and the checks of what the user has declared for it.

    `is_scaled` holds for a tube with `tau`, whose time is the share of its length, from 0 to 1.
    """

    def __init__(self, kinetics: Kinetics, kind: str, variables: Variables) -> None:
        self._kinetics = kinetics
        self._species = kinetics.species
        self._variables = variables
        self._is_fed = kind == "fed-batch"
        self.is_scaled = kind == "pfr" and "tau" in variables
        for name in self._species:
            if name == "t" or (name == "V" and self._is_fed):
                raise doe.InputError(
                    f"{name!r} is the reactor's time or volume. Give that species another name."
                )
        if kind == "cstr" or self.is_scaled:
            kinetics.require("tau", "A 'cstr' needs its residence time 'tau'.")
        if self._is_fed:
            kinetics.require("V0", "A 'fed-batch' reactor needs its first volume 'V0'.")
            kinetics.require(
                "F",
                "A 'fed-batch' reactor needs 'F', the volume that is fed for each unit of time.",
            )
        # By species, the names of the variables for its first concentration, and for that in the feed.
        self._starts = self._claim_variables("0")
        self._feeds = self._claim_variables("_feed") if self._is_fed else {}
        for name in self._starts.values():
            if isinstance(variables[name], doe.Control):
                raise doe.InputError(
                    f"{name!r} holds only at the start, so it cannot be a Control."
                )

    def check_times(self, times: Times | None) -> Times:
        """Return the sampling times. For a tube with `tau`, the default is its outlet."""
        if times is None:
            if self.is_scaled:
                return [1]
            raise doe.InputError(
                "The reactor needs the `times` of its samples. A 'pfr' may have 'tau' instead."
            )
        if self.is_scaled:
            last = times.upper if isinstance(times, doe.SamplingTimes) else max(times, default=0)
            if last > 1:
                raise doe.InputError(
                    "With 'tau', the `times` of a 'pfr' are shares of its length, up to 1."
                )
        return times

    def check_names(self) -> None:
        """Refuse a parameter without a role, and an unused input whose name looks like one with a role.

        A misspelt name would leave a concentration at 0, or a step without its energy.
        """
        used = self._kinetics.used
        expected = {f"{name}0" for name in self._species}
        expected |= {f"E{number}" for number in self._kinetics.steps}
        for name, item in self._variables.items():
            suggests_role = re.fullmatch(r"(?s)(k|K|E|dH)\d+|.+0|.+_feed|tau", name)
            if name not in used and (suggests_role or isinstance(item, doe.Parameter)):
                raise doe.InputError(
                    f"{name!r} has no part in this reactor, whose species are {', '.join(self._species)}."
                    + suggest_name(name.replace("_feed", "0"), expected - used)
                    + " Rename it, or leave it out."
                )

    def check_units(self, time_unit: str, outputs: Sequence[doe.Output], own_rates: Rates) -> None:
        """Refuse units that disagree. The constants of the user's own rates may have any."""

        def units(*names: str) -> dict[str, str]:
            return {
                name: self._variables[name].unit for name in names if name in self._kinetics.used
            }

        power_laws = [number for number in self._kinetics.steps if number not in own_rates]
        constants = units(*(f"{letter}{number}" for number in power_laws for letter in "kK"))
        readings = {
            f"the output {item.name}": item.unit
            for item in outputs
            if isinstance(item, doe.Output) and item.name in self._species
        }
        check_consistent_units(
            constants | units("tau", "F") | ({} if self.is_scaled else {"the time": time_unit}),
            units("V0", "F") if self._is_fed else {},
            constants | units(*self._starts.values(), *self._feeds.values()) | readings,
        )

    def check_supply(self, dosed: Sequence[str]) -> None:
        """Refuse a reactant that is neither present, fed, dosed nor made, and an empty reactor."""
        steps = self._kinetics.steps
        made = {
            name
            for step in steps.values()
            for name, change in step.changes.items()
            if change > 0 or (change and step.is_reversible)
        }
        present = {*self._starts, *self._feeds, *dosed}
        for number, step in steps.items():
            if missing := step.reactants.keys() - present - made:
                name = min(missing)
                unused = self._variables.keys() - self._kinetics.used
                raise doe.InputError(
                    f"Step {number} needs {name}, but nothing supplies it. Add the input or "
                    f"parameter '{name}0'." + suggest_name(f"{name}0", unused)
                )
        if not present and all(step.reactants for step in steps.values()):
            raise doe.InputError(
                f"The reactor is empty. Add an input or a parameter such as '{self._species[0]}0'."
            )

    def build_states(self) -> list[doe.State]:
        """Return a state for each concentration, and for the volume of a fed-batch reactor."""
        states = [
            doe.State(name, self._starts.get(name, 0), self._get_unit(name))
            for name in self._species
        ]
        if self._is_fed:
            states.append(doe.State("V", "V0", self._variables["V0"].unit))
        return states

    def compute_rates(self, s: Values, x: Values, p: Values) -> dict[str, Any]:
        """Return the time derivative of each state."""
        rates = self._kinetics.compute_sources(s, x, p)
        values = {**x, **p}
        for name in self._species:
            if self._is_fed:
                fed = values[self._feeds[name]] if name in self._feeds else 0
                rates[name] += values["F"] * (fed - s[name]) / s["V"]
            elif self.is_scaled:
                rates[name] *= values["tau"]
        if self._is_fed:
            rates["V"] = values["F"]
        return rates

    def build_unknowns(self) -> list[doe.Unknown]:
        """Return an unknown for each concentration in a tank.

        The guesses stand for a high conversion, since a culture or an autocatalyst also has a steady
        state of washout. Each is a tenth of the species' own feed, plus a share of the total feed:
        a thousandth for a species that is fed and only consumed, and half for any other.
        """

        def guess(name: str, x: Values, p: Values) -> Any:
            feed = self._get_starts(x, p)
            total = sum(feed.values()) if feed else 1
            changes = [step.changes.get(name, 0) for step in self._kinetics.steps.values()]
            is_used_up = name in feed and min(changes) < 0 and max(changes) <= 0
            return feed.get(name, 0) / 10 + total / (1000 if is_used_up else 2)

        return [
            doe.Unknown(name, functools.partial(guess, name), lower=0, unit=self._get_unit(name))
            for name in self._species
        ]

    def compute_residuals(self, c: Values, x: Values, p: Values) -> dict[str, Any]:
        """Return the residuals of a tank's steady-state balances, which are tau · dc/dt."""
        feed = self._get_starts(x, p)
        tau = {**x, **p}["tau"]
        return {
            f"balance of {name}": feed.get(name, 0) - c[name] + tau * source
            for name, source in self._kinetics.compute_sources(c, x, p).items()
        }

    def review_stability(self, c: Values, x: Values, p: Values) -> list[str]:
        """Return a note if the tank's steady state is unstable, by the eigenvalues of the Jacobian.

        Each entry of the arguments is an array with a value for each point.
        """
        symbols = [{name: ca.SX.sym(name) for name in group} for group in (c, x, p)]
        columns = [ca.vertcat(*group.values()) for group in symbols]
        jacobian = ca.jacobian(ca.vertcat(*self.compute_residuals(*symbols).values()), columns[0])
        arguments = (np.array(list(group.values())) for group in (c, x, p))
        side_by_side = ca.Function("slopes", columns, [jacobian])(*arguments).full()
        matrices = side_by_side.reshape(len(c), -1, len(c)).swapaxes(0, 1)
        eigenvalues = np.linalg.eigvals(np.nan_to_num(matrices, posinf=0, neginf=0))
        if unstable := np.count_nonzero(eigenvalues.real.max(axis=1) > _UNSTABLE):
            return [
                f"At {unstable} of the points, the steady state is unstable, so a real tank would not "
                "stay there. If there is another, choose it by `unknowns`."
            ]
        return []

    def _get_starts(self, x: Values, p: Values) -> dict[str, Any]:
        """Return the values of `A0` and so on by species, for those that have one."""
        values = {**x, **p}
        return {species: values[name] for species, name in self._starts.items()}

    def _claim_variables(self, suffix: str) -> dict[str, str]:
        """Find the variables that are named as a species plus `suffix`, and mark them as used.

        Returns their names by species.
        """
        found = {s: s + suffix for s in self._species if s + suffix in self._variables}
        for species, name in found.items():
            if name in self._kinetics.used:
                raise doe.InputError(
                    f"{name!r} would have two meanings. Give the species {species} another name."
                )
            self._kinetics.used.add(name)
        return found

    def _get_unit(self, species: str) -> str:
        """Return the unit of a species' concentration, which is that of its first value."""
        return self._variables[self._starts[species]].unit if species in self._starts else ""


def _index_by_name(inputs: Sequence[doe.Input], parameters: Sequence[doe.Parameter]) -> Variables:
    """Return the inputs and the parameters by name, after checking their types."""
    variables: dict[str, doe.Input | doe.Parameter] = {}
    for given, kind in ((inputs, doe.Input), (parameters, doe.Parameter)):
        if not isinstance(given, list | tuple) or not all(isinstance(item, kind) for item in given):
            raise doe.InputError(f"Expected a list of procdoe.{kind.__name__}, but got {given!r}.")
        variables |= {item.name: item for item in given}
    return variables
