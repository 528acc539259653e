"""The public function that builds a reactor."""

import collections
import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import casadi as ca

import procdoe as doe
from flowsheets.reactors.kinetics import Orders, Rates
from flowsheets.reactors.names import Roles, require_list
from flowsheets.reactors.reactor import Reactor
from flowsheets.reactors.scheme import parse_scheme
from flowsheets.reactors.tank import Tank
from flowsheets.reactors.transient import Times, Transient

_KINDS = ("batch", "fed-batch", "cstr", "pfr")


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

    The steps go by mass action, and the density is constant. Inputs and parameters get their roles
    from their names, and each of these may be either:

    - `k1` and `K1` are the rate constant and the equilibrium constant of step 1.
    - `E1` and `dH1` make them depend on the temperature `T`. `dH1` is the heat of reaction, and gives
      the heat flow `Q`.
    - `A0` is the first concentration of A, or that in the feed of a tank or a tube. It is 0 if absent.
    - `tau` is the residence time of a "cstr" or a "pfr".
    - `V0`, `F` and `A_feed` are a "fed-batch" reactor's first volume, its feed flow, and the
      concentration of A in that feed.
    - `rho_cp`, the heat capacity per volume, adds an energy balance. `T` then starts from `T0`. `UA`
      and `Tj` are a jacket's conductance and temperature, and `T_feed` is that of the feed.
    - `A_dose` and `T_dose` say what a `Dose` of the volume "V" holds.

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
        What is measured. Each is a species, `V`, `T`, `Q` or `Q_jacket`, unless `measure` returns it.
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
        The temperature at which `k1` and `K1` hold, in the unit of `T` or `T0`. It is required if
        they depend on the temperature.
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
    roles = Roles(inputs, parameters)
    scheme = parse_scheme(steps)
    doses = settings.pop("doses", ())
    require_list(outputs, doe.Output)
    require_list(doses, doe.Dose)
    is_diluted = (
        kind.endswith("batch")
        and any(dose.state == "V" for dose in doses)
        and not any("V" in step.changes for step in scheme)
    )
    suffixes = ["0", "_feed"] if kind == "fed-batch" else ["0"]
    if is_diluted:
        suffixes += ["_dose", *(f"_dose{index + 1}" for index in range(len(doses)))]
    computed = _list_computed(settings.get("measure"))
    measured = {item.name: item.unit for item in outputs if item.name not in computed}
    reactor = Reactor(scheme, roles, suffixes, measured, orders or {}, rates or {})
    if kind == "cstr":
        if times is not None or doses:
            raise doe.InputError(
                "A 'cstr' is at steady state, so it takes neither `times` nor doses."
            )
        model = Tank(reactor, reference_temperature).build_model(outputs, **settings)
    else:
        time_unit = str(settings.get("time_unit", ""))
        balances = Transient(reactor, kind, doses, is_diluted, time_unit, reference_temperature)
        model = balances.build_model(outputs, times, **settings)
    # Only now have the user's own functions shown which names they read.
    expected = {f"{name}0" for name in reactor.species} | {f"E{n}" for n in reactor.kinetics.steps}
    roles.check_all_used(reactor.species, expected)
    return model


def _list_computed(measure: Any) -> list[str]:
    """Return the names that the user's `measure` returns, by calling it on arbitrary symbols."""
    symbols: Any = collections.defaultdict(functools.partial(ca.SX.sym, "any"))
    with contextlib.suppress(Exception):  # The model's class reports a function that fails.
        return list(measure(symbols, symbols, symbols))
    return []
