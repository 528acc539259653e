"""The stirred tank at steady state.

With the contents y, their values y₀ in the feed and their rates of change by reaction R(y), it solves

    0 = τ dy/dt = y₀ − y + τ R.

Of several solutions, it takes the stable one that a start-up reaches. The start-up begins with a tank
full of feed, which holds a trace of every species.
"""

import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

import procdoe as doe
from flowsheets.reactors.names import Values
from flowsheets.reactors.reactor import Reactor

_TRACE = 1e-6  # The inoculum of each species, as a share of its scale.
_SETTLING_TIME = 30  # In residence times.
_UNSTABLE = 1e-6  # A state is unstable if an eigenvalue, in units of 1/tau, has a larger real part.


class Tank:
    """The balances of a stirred tank. Its unknowns are the reactor's contents and heat flows."""

    def __init__(self, reactor: Reactor, reference: float | None) -> None:
        roles = reactor.roles
        if any(isinstance(item, doe.Control) for item in roles.variables.values()):
            raise doe.InputError("A 'cstr' is at steady state, so it takes no Controls.")
        roles.require("tau", "A 'cstr' needs its residence time 'tau'.")
        reactor.check_supply(())
        reactor.convert_units("'tau'", roles.get_unit("tau"), reference)
        self._reactor = reactor

    def build_model(
        self, outputs: Sequence[doe.Output], measure: Any = None, **settings: Any
    ) -> doe.Model:
        """Return the model. With `unknowns` among the `settings`, those choose the state instead."""
        reactor = self._reactor
        if measure is None:
            reactor.check_outputs(())
        chosen = settings.pop("unknowns", ())
        guesses: dict[str, Any] = {}

        def guess(name: str, x: Values, p: Values) -> Any:
            if not guesses:  # All unknowns get the same symbols, so one computation serves them.
                guesses.update(self._compute_guesses(x, p, is_start_up=not chosen))
            return guesses.get(name, 0)

        unknowns = [
            doe.Unknown(
                name,
                functools.partial(guess, name),
                lower=0 if name in reactor.species else -np.inf,
                unit=reactor.units.get(name, ""),
            )
            for name in (*reactor.contents, *reactor.heat.flows)
        ]
        if chosen:
            unknowns = list({item.name: item for item in (*unknowns, *chosen)}.values())
            settings.setdefault("review", self._review_stability)
        else:
            settings.setdefault("settling_time", _SETTLING_TIME)

        return doe.ImplicitModel(
            self._compute_residuals,
            *reactor.roles.list_declarations(),
            outputs,
            unknowns=unknowns,
            measure=functools.partial(reactor.read_outputs, measure=measure),
            **settings,
        )

    def _compute_residuals(self, z: Values, x: Values, p: Values) -> dict[str, Any]:
        """Return τ dy/dt for each content. A heat flow follows its value with the time constant τ."""
        reactor = self._reactor
        tau = {**x, **p}["tau"]
        changes = reactor.compute_changes(z, x, p, reactor.estimate_scales(x, p, tau, {}), tau)
        balances = {
            f"balance of {name}": reactor.get_content(name, ["0"], x, p)
            - z[name]
            + tau * changes[name]
            for name in reactor.contents
        }
        return balances | {name: changes[name] - z[name] for name in reactor.heat.flows}

    def _compute_guesses(self, x: Values, p: Values, is_start_up: bool) -> dict[str, Any]:
        """Return the contents at the beginning of the start-up, or else guesses for Newton's method.

        The latter stand for a high conversion, which keeps it away from the state of washout: a tenth
        of the feed for a species that is only consumed, and half its scale for any other.
        """
        reactor = self._reactor
        guesses = {name: reactor.get_content(name, ["0"], x, p) for name in reactor.contents}
        for name, scale in reactor.estimate_scales(x, p, {**x, **p}["tau"], {}).items():
            size = reactor.conversions[name].undo(scale)
            if is_start_up:
                guesses[name] += _TRACE * size
            elif any(step.changes.get(name, 0) > 0 for step in reactor.kinetics.steps.values()):
                guesses[name] = size / 2
            else:
                guesses[name] /= 10
        return guesses

    def _review_stability(self, c: Values, x: Values, p: Values) -> list[str]:
        """Return a note if the tank's steady state is unstable, by the eigenvalues of the Jacobian.

        Each entry of the arguments is an array with a value for each point.
        """
        symbols = [{name: ca.SX.sym(name) for name in group} for group in (c, x, p)]
        columns = [ca.vertcat(*group.values()) for group in symbols]
        jacobian = ca.jacobian(ca.vertcat(*self._compute_residuals(*symbols).values()), columns[0])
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
