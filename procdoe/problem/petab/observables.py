"""A PEtab problem's observables as outputs, and its measurements as a table of results."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import casadi as ca

from procdoe.core import checks
from procdoe.core.errors import InputError
from procdoe.core.tracing import NamedValues
from procdoe.core.variables import Output, Parameter
from procdoe.engine.symbolic.graph import holds_symbols
from procdoe.models.sbml.equations import RunningScope, Values
from procdoe.problem.petab.conditions import CONDITION, Conditions
from procdoe.problem.petab.tables import LOG_FACTORS, PetabFiles, Row, read_number


class Signal:
    """One output: an observable, whose placeholders are filled in one way under each condition."""

    def __init__(self, name: str, observable: Row, conditions: Conditions) -> None:
        self.name = name
        self._observable = observable
        self._conditions = conditions
        self.rows: list[Row] = []
        self.sigmas: list[
            float | None
        ] = []  # Those of the rows. None depends on what is estimated.
        what = f"{observable['observableId']}:"
        distribution = observable.get("noiseDistribution") or "normal"
        checks.require_choice(distribution, f"or unsupported noise of {what}", ["normal"])
        scale = observable.get("observableTransformation") or "lin"
        checks.require_choice(scale, f"transformation of {what}", ["lin", *LOG_FACTORS])
        self._factor = LOG_FACTORS.get(scale)

    def measure(self, scope: RunningScope, x: Values, p: Values) -> ca.SX:
        return self._translate("observable", self.rows, scope, x, p, {})

    def compute_sigma(self, rows: Sequence[Row], y: Any, x: Values, p: Values) -> ca.SX:
        """Return the standard deviation of the prediction y, or that of ln y if the noise is log-normal."""
        conditions = self._conditions
        observable = self._observable
        # The formula may repeat an observable that is a single variable, in place of naming it.
        own = dict.fromkeys([observable["observableId"], observable["observableFormula"]], y)
        names = [*conditions.document.states.values(), *conditions.document.algebraic, "t"]
        states = ca.SX.sym("state", len(names))
        scope = conditions.run(dict(zip(names, states.nonzeros(), strict=True)), x, p)
        sigma = self._translate("noise", rows, scope, x, p, own)
        sigma = ca.substitute(sigma, states[-1], ca.SX(0)) if conditions.starts_steady else sigma
        if holds_symbols(sigma, states):
            raise InputError(
                f"The noise of {self.name} depends on a state or the time, which is not supported. It "
                "may depend on its own observable."
            )
        return sigma * (self._factor or 1)

    def build_output(self) -> Output:
        """Return the output, at all times at which any condition has a reading of it."""
        known = [sigma for sigma in self.sigmas if sigma is not None]
        sigma: Any = (
            statistics.median(known)
            if known
            else lambda *given: self.compute_sigma(self.rows, *given)
        )
        times = sorted({read_number(row["time"], "Each time") for row in self.rows})
        noise = {"log_sigma" if self._factor else "sigma": sigma}
        return Output(self.name, times=times, **noise)

    def _translate(
        self, kind: str, rows: Sequence[Row], scope: RunningScope, x: Values, p: Values, own: Values
    ) -> ca.SX:
        """Return the formula of a `kind`, with the placeholders of the run's condition among the `rows`."""
        conditions = self._conditions
        kinds = dict.fromkeys(["observable", kind])  # The noise may use both kinds of placeholder.
        cells = {
            conditions.get_level(row): tuple(row.get(f"{key}Parameters", "") for key in kinds)
            for row in rows
        }
        usual = next(iter(cells.values()))
        observable = self._observable

        def compute(entries: tuple[str, ...]) -> ca.SX:
            placeholders = {
                f"{key}Parameter{number}_{observable['observableId']}": conditions.evaluate_cell(
                    part.strip(), p
                )
                for key, cell in zip(kinds, entries, strict=True)
                for number, part in enumerate(filter(None, cell.split(";")), start=1)
            }
            return conditions.translate(
                observable[f"{kind}Formula"], scope, x, p, placeholders | dict(own)
            )

        return conditions.select(
            x, [cells.get(level, usual) for level in range(len(conditions.pairs))], compute
        )


def build_signals(
    files: PetabFiles, conditions: Conditions, parameters: Sequence[Parameter]
) -> list[Signal]:
    """Sort the measurements into signals.

    An observable is one signal. But if the measurements of one condition fill its placeholders in
    several ways, each further way is a signal of its own. A sigma that is a plain number is no such way.
    """
    p = {item.name: item.value if item.fixed else ca.SX.sym("p") for item in parameters}
    rows_by_name = defaultdict(list)
    for row in files.measurements:
        rows_by_name[
            checks.require_choice(row["observableId"], "observable", files.observables)
        ].append(row)
    signals: dict[tuple[str, int], Signal] = {}
    for name, rows in rows_by_name.items():
        first = signals[name, 0] = Signal(name, files.observables[name], conditions)
        named = NamedValues("parameter", p, list(p.values()))
        found = [
            first.compute_sigma(
                [row], ca.SX.sym("y"), {CONDITION: conditions.get_level(row)}, named
            )
            for row in rows
        ]
        are_numbers = all(sigma.is_constant() for sigma in found)
        ways: dict[int, dict[tuple[str, str], int]] = defaultdict(dict)
        for row, sigma in zip(rows, found, strict=True):
            way = (
                row.get("observableParameters", ""),
                "" if are_numbers else row.get("noiseParameters", ""),
            )
            own = ways[conditions.get_level(row)]
            number = own.setdefault(way, len(own))
            if (name, number) not in signals:
                signals[name, number] = Signal(
                    f"{name}__{number + 1}", files.observables[name], conditions
                )
            signals[name, number].rows.append(row)
            signals[name, number].sigmas.append(float(sigma) if are_numbers else None)
    return list(signals.values())


def tabulate_results(signals: Sequence[Signal], conditions: Conditions) -> list[dict[str, Any]]:
    """Return a row of results for each measurement, in the order of conditions and times."""
    rows = [
        {
            CONDITION: conditions.get_label(row),
            "t": float(row["time"]),
            signal.name: read_number(row["measurement"], f"Each measurement of {signal.name}"),
            **({} if sigma is None else {f"{signal.name} (sigma)": sigma}),
        }
        for signal in signals
        for row, sigma in zip(signal.rows, signal.sigmas, strict=True)
    ]
    return sorted(rows, key=lambda row: (row[CONDITION], row["t"]))
