"""The reactors that are integrated over time: the batch, the fed-batch and the plug-flow tube.

With the contents y and their rates of change by reaction R(y), the balances are:

    batch        dy/dt = R
    fed-batch    dy/dt = R + F (y_feed − y) / V,  dV/dt = F
    pfr          dy/dz = τ R along the share z of the length, or as a batch in the residence time

A dose of a volume dilutes all contents at once. So with such doses the states are the amounts V y, to
which a dose just adds, and d(V y)/dt = V R + F y_feed.
"""

import functools
from collections.abc import Sequence
from typing import Any

import procdoe as doe
from flowsheets.reactors.names import Values, record_reads, update_values
from flowsheets.reactors.reactor import Reactor

Times = Sequence[float] | doe.SamplingTimes


class Transient:
    """The balances of a reactor of this `kind`, with its `doses`. `is_diluted` if those add volumes."""

    def __init__(
        self,
        reactor: Reactor,
        kind: str,
        doses: Sequence[doe.Dose],
        is_diluted: bool,
        time_unit: str,
        reference: float | None,
    ) -> None:
        roles = reactor.roles
        self._reactor = reactor
        self._doses = doses
        self._is_diluted = is_diluted
        self._is_fed = kind == "fed-batch"
        self._has_volume = self._is_fed or is_diluted
        self._is_scaled = kind == "pfr" and roles.claim("tau")  # The time is a share of the length.
        for name in reactor.species:
            if name == "t" or (name == "V" and self._is_fed):
                raise doe.InputError(
                    f"{name!r} is the reactor's time or volume. Give that species another name."
                )
        if self._has_volume:
            roles.require(
                "V0", "A reactor with a feed or a dose of 'V' needs its first volume 'V0'."
            )
        if self._is_fed:
            roles.require(
                "F",
                "A 'fed-batch' reactor needs 'F', the volume that is fed for each unit of time.",
                {"volume": 1, "time": -1},
            )
        for dose in doses:
            if is_diluted and dose.state != "V":
                raise doe.InputError(
                    f"Beside a dose of 'V', {dose.state} cannot be dosed by itself. Dose a small volume "
                    f"instead, and state what it holds by a name like '{dose.state}_dose1'."
                )
            roles.claim(str(dose.amount), reactor.get_powers(dose.state))
            roles.claim(str(dose.time), None if self._is_scaled else {"time": 1})
        reactor.check_supply([dose.state for dose in doses])
        if self._is_scaled:
            reactor.convert_units("'tau'", roles.get_unit("tau"), reference)
        else:
            reactor.convert_units("`time_unit`", time_unit, reference)

    def build_model(
        self,
        outputs: Sequence[doe.Output],
        times: Times | None,
        measure: Any = None,
        **settings: Any,
    ) -> doe.Model:
        """Return the model. A tube with `tau` is sampled at its outlet by default."""
        reactor = self._reactor
        if measure is None:
            reactor.check_outputs(["t", "V"] if self._has_volume else ["t"])
        if "states" in settings:
            raise doe.InputError(
                "The states follow from the scheme. Set their first values by names such as 'A0'."
            )
        if times is None and self._is_scaled:
            times = [1]
        self._series: list[Any] = [item.times or times for item in outputs]
        if any(item is None for item in self._series):
            raise doe.InputError(
                "The reactor needs the `times` of its samples. A 'pfr' may have 'tau' instead."
            )
        if self._is_scaled:
            if self._find_last_time() > 1:
                raise doe.InputError(
                    "With 'tau', the `times` of a 'pfr' are shares of its length, up to 1."
                )
            settings.setdefault("horizon", 1)

        def read(s: Values, x: Values, p: Values) -> Any:
            s = self._add_contents(s)
            if reactor.heat.flows:
                changes = self._compute_changes(s, x, p)
                s = update_values(s, {name: changes[name] for name in reactor.heat.flows})
            return reactor.read_outputs(s, x, p, measure)

        return doe.DynamicModel(
            self._compute_rates,
            *reactor.roles.list_declarations(),
            outputs,
            states=self._list_states(),
            times=times,
            measure=read,
            doses=self._list_doses(),
            **settings,
        )

    def _find_last_time(self) -> float:
        """Return the latest sampling time."""
        ends = [
            [item.upper] if isinstance(item, doe.SamplingTimes) else item for item in self._series
        ]
        return float(max((time for times in ends for time in times), default=0))

    def _name_state(self, content: str) -> str:
        """Return the name of a content's state. An underscore keeps an amount out of the run sheet."""
        return f"_amount of {content}" if self._is_diluted else content

    def _add_contents(self, s: Values) -> Values:
        """Return the states, with the contents if the states are amounts."""
        names = self._reactor.contents if self._is_diluted else ()
        return update_values(s, {name: s[self._name_state(name)] / s["V"] for name in names})

    def _list_states(self) -> list[doe.State]:
        """Return a state for each content, and for a volume that changes."""
        reactor = self._reactor

        def start(name: str, x: Values, p: Values) -> Any:
            volume = {**x, **p}["V0"] if self._is_diluted else 1
            return volume * reactor.get_content(name, ["0"], x, p)

        states = [
            doe.State(self._name_state(name), functools.partial(start, name), reactor.units[name])
            for name in reactor.contents
        ]
        if self._has_volume:
            states.append(doe.State("V", "V0", reactor.units["V"]))
        return states

    def _list_doses(self) -> list[doe.Dose]:
        """Return the user's doses in the model's units. A volume brings a dose for each amount."""
        reactor = self._reactor

        def carry(number: int, name: str, x: Values, p: Values) -> Any:
            content = reactor.get_content(name, (f"_dose{number}", "_dose"), x, p)
            return content * self._compute_amount(self._doses[number - 1], x, p)

        doses = []
        for number, dose in enumerate(self._doses, start=1):
            time = dose.time
            if not isinstance(time, int | float):
                time = functools.partial(self._evaluate, time, reactor.time_factor)
            doses.append(doe.Dose(dose.state, functools.partial(self._compute_amount, dose), time))
            doses += [
                doe.Dose(self._name_state(name), functools.partial(carry, number, name), time)
                for name in reactor.contents
                if self._is_diluted
            ]
        return doses

    def _compute_amount(self, dose: doe.Dose, x: Values, p: Values) -> Any:
        """Return a dose's amount in the unit of its state."""
        conversion = self._reactor.conversions.get(dose.state)
        return self._evaluate(dose.amount, conversion.factor if conversion else 1, x, p)

    def _evaluate(self, stated: Any, factor: float, x: Values, p: Values) -> Any:
        """Return a dose's amount or time. A variable is converted to the unit that has this `factor`."""
        roles = self._reactor.roles
        if callable(stated):
            return record_reads(stated, roles.used)(x, p)
        if not isinstance(stated, str):
            return stated
        if stated in roles.powers:
            return self._reactor.convert_values(x, p)[stated] / factor
        return update_values(x, p)[stated]

    def _compute_changes(self, s: Values, x: Values, p: Values) -> dict[str, Any]:
        """Return the contents' rates of change by reaction and cooling, and the heat flows."""
        reactor = self._reactor
        duration = {**x, **p}["tau"] if self._is_scaled else self._find_last_time()
        dosed: dict[str, Any] = {}
        for dose in self._doses:
            amount = self._compute_amount(dose, reactor.maximise_controls(x), p)
            dosed[dose.state] = dosed.get(dose.state, 0) + amount
        scales = reactor.estimate_scales(x, p, duration, dosed)
        return reactor.compute_changes(s, x, p, scales, duration)

    def _compute_rates(self, s: Values, x: Values, p: Values) -> dict[str, Any]:
        """Return the time derivative of each state."""
        reactor = self._reactor
        s = self._add_contents(s)
        changes = self._compute_changes(s, x, p)
        values = reactor.convert_values(x, p)
        flow = (
            reactor.conversions["V"].undo(values["F"] * reactor.time_factor) if self._is_fed else 0
        )
        rates = {"V": flow} if self._has_volume else {}
        for name in reactor.contents:
            rate = changes[name]
            fed = reactor.get_content(name, ["_feed"], x, p)
            if self._is_diluted:
                rate = s["V"] * rate + flow * fed
            elif self._is_fed:
                rate += flow * (fed - s[name]) / s["V"]
            elif self._is_scaled:
                rate *= values["tau"]
            rates[self._name_state(name)] = rate
        return rates
