"""The equations of equilibrium stages: a vapour y over a liquid x that may split in two.

With the ratios Kᵢ = γᵢ f°ᵢ / (φᵢ P) of the first liquid phase x′, the vapour is yᵢ ∝ Kᵢ x′ᵢ. A stage is
saturated if Σ Kᵢ x′ᵢ = 1. The models add their own balances.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

import procdoe as doe
from flowsheets.arrays import Array, apply, as_array, exp, log, stack
from flowsheets.boiling import estimate_bubble_point, review_vapour_pressures
from flowsheets.mixtures.liquids import Liquids, Split, Values, gather, scatter
from flowsheets.mixtures.mixture import Mixture, State
from flowsheets.thermo import PASCAL_PER_BAR

# A mole fraction may lie this far outside [0, 1], since rounded data can leave the last one below 0.
_FRACTION_MARGIN = 1e-4
# From the inputs, the parameters and a first liquid to rough values of the unknowns, by name.
Estimate = Callable[[Values, Values, Array], dict[str, Any]]


class Stages:
    """The stages of one model, at one pressure. The names of their unknowns end with the `places`."""

    def __init__(self, mixture: Mixture, places: Sequence[str] = ("",)) -> None:
        self._mixture = mixture
        self._liquids = Liquids(mixture, places)
        self._x_names = self._liquids.name_components("liquid")
        self._y_names = self._liquids.name_components("y")
        self._temperature_names = self._liquids.name_places("T_K")
        # If the pressure's bound fails a point, the message shows this name.
        self._highest_pressure = mixture.vapour_model.highest_pressure / PASCAL_PER_BAR
        self._pressure_name = f"P (this vapour holds up to {self._highest_pressure:.3g} bar)"

    def build_unknowns(self, guess: Callable[[Values, Values], State]) -> list[doe.Unknown]:
        """Return all unknowns. `guess(inputs, p)` is called once, and gives the state of every stage."""
        guesses: dict[str, Any] = {}

        def declare(name: str, lower: float, upper: float) -> doe.Unknown:
            def get_guess(inputs: Values, p: Values) -> Any:
                if not guesses:
                    *rows, pressure = guess(inputs, p)
                    x, y, temperature = (
                        a.repeat(len(self._temperature_names), axis=-1) for a in rows
                    )
                    guesses.update(self.name_state(State(x, y, temperature, pressure)))
                return guesses[name]

            return doe.Unknown(str(name), get_guess, lower, upper)

        fractions = (*self._x_names.flat, *self._y_names.flat)
        return [
            *(declare(name, -_FRACTION_MARGIN, 1 + _FRACTION_MARGIN) for name in fractions),
            *(declare(name, 1, np.inf) for name in self._temperature_names),
            declare(self._pressure_name, 0, self._highest_pressure),
            *self._liquids.build_unknowns(),
        ]

    def guess_bubble_point(
        self, x: Array, p: Values, temperature: Any = None, pressure: Any = None
    ) -> State:
        """Return roughly the bubble point of one liquid x, at a temperature or else at a pressure."""
        parts = self._mixture.components

        def compute_activities(t: Any) -> Array:
            """Return xᵢ γᵢ, but at most 1, since it is larger only in a liquid that splits."""
            return apply(ca.fmin, x * exp(self._mixture.binaries.prepare(as_array(t), p)(x)), 1)

        if temperature is None:
            temperature = estimate_bubble_point(parts, x[:, 0], pressure)
            temperature = estimate_bubble_point(
                parts, compute_activities(temperature)[:, 0], pressure
            )
        partial = compute_activities(temperature) * stack(
            item.vapour_pressure(temperature) for item in parts
        )
        total = partial.sum(axis=0)
        return State(
            x,
            partial / total,
            as_array(temperature),
            total if pressure is None else as_array(pressure),
        )

    def get_state(self, s: Values) -> State:
        return State(
            gather(s, self._x_names),
            gather(s, self._y_names),
            gather(s, self._temperature_names),
            as_array(s[self._pressure_name] * PASCAL_PER_BAR),
        )

    def compute_equilibria(self, s: Values, p: Values) -> tuple[dict[str, Any], Array]:
        """Return the residuals for y and for the liquid phases, and ln Σ Kᵢ x′ᵢ of each stage."""
        (x, y, temperature, pressure), split = self._get_first_stage(s)
        ratios = self._mixture.compute_ratios(
            State(split.first, y / y.sum(axis=0), temperature, pressure), p
        )
        amounts = split.first * ratios
        total = amounts.sum(axis=0) / x.sum(axis=0)
        liquids = self._liquids.compute_residuals(split, temperature, p)
        rows = self._repeat(s, np.vstack([y - amounts / total, liquids, log(total)]))
        return scatter(np.vstack([self._y_names, self._liquids.names]), rows[:-1]), rows[-1]

    def compute_enthalpies(self, s: Values, p: Values) -> Array:
        """Return the molar enthalpies in J/mol: a row for the liquids, and one for the vapours."""
        (x, y, temperature, pressure), split = self._get_first_stage(s)
        pure, vapour = self._mixture.vapour_model.compute_enthalpies(y, temperature, pressure)
        liquid = (x * pure).sum(axis=0) + self._liquids.compute_excess_enthalpy(
            split, temperature, p
        )
        return self._repeat(s, np.vstack([liquid, vapour]))

    def restart(
        self, estimate: Estimate, s: Values, inputs: Values, p: Values
    ) -> Iterator[dict[str, Array]]:
        """Yield the starts of `ImplicitModel`'s `restart`.

        The first mends the liquid phases of a solution. The others are for the points that still have
        none. They come from `estimate`, which begins with a liquid for the last stage: any that is
        more stable, and then each pure component.
        """
        state = self.get_state(s)
        starts, better = self._liquids.test_phases(s, state.x, state.temperature, p)
        yield from starts
        is_unsolved = np.isnan(state.pressure)
        better = better[:, -len(is_unsolved) :]
        is_chosen = is_unsolved | ~np.isnan(better[0])
        if not is_chosen.any():
            return
        inputs, p = ({key: own[is_chosen] for key, own in group.items()} for group in (inputs, p))
        better = better[:, is_chosen]
        pure = np.eye(len(better))[:, :, None] * np.ones(better.shape)
        for liquid in (np.where(np.isnan(better), pure[-1], better), *pure):
            start = dict.fromkeys(self._liquids.names.flat, 0) | estimate(inputs, p, liquid)
            table = np.full((len(start), len(is_chosen)), np.nan)
            table[:, is_chosen] = np.broadcast_arrays(*start.values())
            yield dict(zip(start, table, strict=True))

    def review(self, s: Values, inputs: Values, p: Values) -> list[str]:
        """Return the notes on the mixture, and on the temperatures of some solutions."""
        state = self.get_state(s)
        mixture = self._mixture
        notes = review_vapour_pressures(mixture.components, state.x, state.temperature)
        return notes + mixture.notes + mixture.vapour_model.notes

    def name_state(self, state: State) -> dict[str, Any]:
        """Return a state by the names of its unknowns, which undoes `get_state`."""
        names = np.vstack([self._x_names, self._y_names, self._temperature_names])
        pressures = scatter(np.array([self._pressure_name]), state.pressure / PASCAL_PER_BAR)
        return scatter(names, np.vstack(state[:3])) | pressures

    def _get_first_stage(self, s: Values) -> tuple[State, Split]:
        state = self.get_state(s)
        split = self._liquids.get_split(s, state.x)
        return State(*(a[..., :1] for a in state)), Split(*(a[..., :1] for a in split))

    def _repeat(self, s: Values, expressions: Array) -> Array:
        """Return the first stage's `expressions` (n, 1) for each stage. That is faster than tracing all."""
        names = np.vstack(
            [self._x_names, self._y_names, self._temperature_names, self._liquids.names]
        )
        symbols = [ca.vertcat(*column) for column in gather(s, names).T]
        first = ca.vertcat(*expressions.flat)
        return stack(
            stack(ca.substitute(first, symbols[0], own).elements())[:, 0] for own in symbols
        ).T
