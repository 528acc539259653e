"""The balances of four ideal reactors, at a constant density."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import procdoe as doe
from flowsheets.reactors.kinetics import Kinetics, Orders, Rates, nearest
from flowsheets.reactors.scheme import parse

_KINDS = ("batch", "fed-batch", "cstr", "pfr")
Times = Sequence[float] | doe.SamplingTimes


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
    """A reactor in which `steps` such as "2 A -> B" and "B <=> C" go by mass action.

    Inputs and parameters get their roles from their names, which docs/flowsheets.md lists: `k1`,
    `K1`, `E1`, `A0`, `tau` and so on. An output is a species, unless `measure` returns it.

    kind: "batch", "fed-batch", "cstr" or "pfr".
    orders: by a step's number, its orders by species, each a number or a parameter's name.
    rates: by a step's number, a function `(c, x, p)` for its net rate.
    reference_temperature: at which `k1` holds, in the unit of `T`. By default the middle of its range.
    settings: further arguments of DynamicModel, or of ImplicitModel for a "cstr".
    """
    if kind not in _KINDS:
        raise doe.InputError(f"Unknown kind of reactor {kind!r}. Choose from {', '.join(_KINDS)}.")
    variables = _by_name(inputs, parameters)
    kinetics = Kinetics(parse(steps), variables, orders or {}, rates or {}, reference_temperature)
    reactor = _Reactor(kinetics, kind, variables)
    reactor.check_names(has_own_code=bool(rates or settings.keys() & {"measure", "doses"}))
    reactor.check_supply(
        [dose.state for dose in settings.get("doses", ()) if isinstance(dose, doe.Dose)]
    )
    if kind == "cstr":
        if times is not None or any(isinstance(item, doe.Control) for item in inputs):
            raise doe.InputError(
                "A 'cstr' is at steady state, so it takes neither `times` nor Controls."
            )
        return doe.ImplicitModel(
            reactor.residuals, inputs, parameters, outputs, unknowns=reactor.unknowns(), **settings
        )
    if reactor.is_scaled:
        times, settings = [1] if times is None else times, {"horizon": 1} | settings
        if (times.upper if isinstance(times, doe.SamplingTimes) else max(times, default=0)) > 1:
            raise doe.InputError(
                "With 'tau', the `times` of a 'pfr' are shares of its length, up to 1."
            )
    if times is None:
        raise doe.InputError(
            f"A {kind!r} reactor needs the `times` of its samples"
            + ", or 'tau'." * (kind == "pfr")
            + "." * (kind != "pfr")
        )
    return doe.DynamicModel(
        reactor.rates, inputs, parameters, outputs, states=reactor.states(), times=times, **settings
    )


class _Reactor:
    def __init__(
        self, kinetics: Kinetics, kind: str, variables: Mapping[str, doe.Input | doe.Parameter]
    ) -> None:
        self._kinetics, self._variables, self._is_fed = kinetics, variables, kind == "fed-batch"
        self.is_scaled = kind == "pfr" and "tau" in variables  # Its time runs from 0 to 1.
        for name in {"t", *["V"] * self._is_fed} & set(kinetics.species):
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
        self._starts, self._feeds = (
            self._named("{}0"),
            self._named("{}_feed") if self._is_fed else {},
        )
        for name in self._starts.values():
            if isinstance(variables[name], doe.Control):
                raise doe.InputError(
                    f"{name!r} holds only at the start, so it cannot be a Control."
                )

    def check_names(self, *, has_own_code: bool) -> None:
        """A misspelt name would silently leave a concentration at 0, or a step without its energy."""
        species, used = self._kinetics.species, self._kinetics.used
        for name, item in self._variables.items():
            is_like_ours = re.fullmatch(r"(?s)(k|K|E|dH)\d+|.+0|.+_feed|tau", name)
            if (
                name in used
                or has_own_code
                or not (is_like_ours or isinstance(item, doe.Parameter))
            ):
                continue
            raise doe.InputError(
                f"{name!r} has no part in this reactor, whose species are {', '.join(species)}."
                + nearest(name, [f"{other}0" for other in species if other not in self._starts])
                + " Rename it, or leave it out."
            )

    def check_supply(self, dosed: Sequence[str]) -> None:
        steps = self._kinetics.steps
        made = {
            name
            for step in steps.values()
            for name, change in step.changes.items()
            if change > 0 or (change and step.is_reversible)
        }
        present = {*self._starts, *self._feeds, *dosed}
        for number, step in steps.items():
            for name in step.reactants.keys() - present - made:
                raise doe.InputError(
                    f"Step {number} needs {name}, but nothing supplies it. Add the input or "
                    f"parameter '{name}0'."
                )
        if not present and all(step.reactants for step in steps.values()):
            first = self._kinetics.species[0]
            raise doe.InputError(
                f"The reactor is empty. Add an input or a parameter such as '{first}0'."
            )

    def states(self) -> list[doe.State]:
        species = [
            doe.State(name, self._starts.get(name, 0), self._unit(name))
            for name in self._kinetics.species
        ]
        return (
            [*species, doe.State("V", "V0", self._variables["V0"].unit)]
            if self._is_fed
            else species
        )

    def rates(self, s: Any, x: Any, p: Any) -> dict[str, Any]:
        sources, values = self._kinetics.sources(s, x, p), {**x, **p}
        if self._is_fed:
            fed = {
                name: values[self._feeds[name]] if name in self._feeds else 0 for name in sources
            }
            return {n: sources[n] + values["F"] * (fed[n] - s[n]) / s["V"] for n in sources} | {
                "V": values["F"]
            }
        return {
            name: source * (values["tau"] if self.is_scaled else 1)
            for name, source in sources.items()
        }

    def unknowns(self) -> list[doe.Unknown]:
        def guess(name: str, values: Mapping[str, Any]) -> Any:
            """No species starts at 0, where a rate may have no slope."""
            total = sum(values[start] for start in self._starts.values()) if self._starts else 1
            return (values[self._starts[name]] / 2 if name in self._starts else 0) + total / 20

        return [
            doe.Unknown(
                name,
                lambda x, p, name=name: guess(name, {**x, **p}),
                lower=0,
                unit=self._unit(name),
            )
            for name in self._kinetics.species
        ]

    def residuals(self, c: Any, x: Any, p: Any) -> dict[str, Any]:
        values = {**x, **p}
        return {
            f"balance of {name}": (values[self._starts[name]] if name in self._starts else 0)
            - c[name]
            + values["tau"] * source
            for name, source in self._kinetics.sources(c, x, p).items()
        }

    def _named(self, pattern: str) -> dict[str, str]:
        """By species, the variables of that name."""
        found = {species: pattern.format(species) for species in self._kinetics.species}
        found = {species: name for species, name in found.items() if name in self._variables}
        for species, name in found.items():
            if name in self._kinetics.used:
                raise doe.InputError(
                    f"{name!r} would have two meanings. Give the species {species} another name."
                )
        self._kinetics.used |= set(found.values())
        return found

    def _unit(self, species: str) -> str:
        return self._variables[self._starts[species]].unit if species in self._starts else ""


def _by_name(
    inputs: Sequence[doe.Input], parameters: Sequence[doe.Parameter]
) -> dict[str, doe.Input | doe.Parameter]:
    for given, kind in ((inputs, doe.Input), (parameters, doe.Parameter)):
        if not isinstance(given, list | tuple) or not all(isinstance(item, kind) for item in given):
            raise doe.InputError(f"Expected a list of procdoe.{kind.__name__}, but got {given!r}.")
    both: list[doe.Input | doe.Parameter] = [*inputs, *parameters]
    return {item.name: item for item in both}
