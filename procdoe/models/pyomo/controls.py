"""A Control on a Pyomo variable that is indexed by time (control vector parameterisation).

The variable has a member for each time tₖ of the discretisation, and the Control has a few inputs
xⱼ. The members become u(tₖ) = Σⱼ φⱼ(tₖ) xⱼ. The basis function φⱼ is 1 on piece j and 0 elsewhere for
a constant control, and a hat function for a linear one. φⱼ(tₖ) is the input's *share* in the member.
"""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet

from procdoe.core.errors import InputError
from procdoe.core.variables import Input
from procdoe.models.pyomo.translation import Ramp, Shares
from procdoe.models.timed.variables import Control, compute_control_edges, expand_control

_TIME_TOLERANCE = 2e-6  # Times this close are equal, since Pyomo keeps six decimals of a time.


def distribute_control(control: Control, members: Mapping[Any, Any]) -> list[tuple[Input, Shares]]:
    """Return the inputs of a control, each with its shares in the `members`, which go by time."""
    if len(members) < 2 or not all(isinstance(time, numbers.Real) for time in members):
        raise InputError(
            f"The control {control.name!r} needs a variable that is indexed by time alone. Of one with "
            "further indices, give a slice such as m.u[:, 'A']."
        )
    times = np.array(sorted(members), dtype=float)
    ordered = [members[time] for time in sorted(members)]
    start = times[0]
    horizon = times[-1] - start
    # A Control counts its times from 0.
    if isinstance(control.pieces, Sequence):
        control = dataclasses.replace(control, pieces=[time - start for time in control.pieces])
    edges = start + compute_control_edges(control, horizon)
    if control.shape == "linear":
        basis = [np.interp(times, edges, row) for row in np.eye(len(edges))]
    else:
        grid, scheme = _read_discretisation(ordered[0], times)
        for edge in edges:
            if np.abs(edge - grid).min() > _TIME_TOLERANCE:
                raise InputError(
                    f"The control {control.name!r} switches at {edge:g}, which lies within a finite "
                    "element. Put that time into the ContinuousSet before discretising, or choose "
                    "other pieces."
                )
        # Implicit schemes use the value at the end of a step, so an edge belongs to the piece before it.
        shift = _TIME_TOLERANCE if "FORWARD" in scheme else -_TIME_TOLERANCE
        pieces = np.searchsorted(edges[1:-1], times + shift)
        basis = [pieces == piece for piece in range(len(edges) - 1)]
    kind = Ramp if control.shape == "linear" else list
    return [
        (item, kind((ordered[k], float(row[k])) for k in np.flatnonzero(row)))
        for item, row in zip(expand_control(control, horizon), basis, strict=True)
    ]


def _read_discretisation(member: Any, times: np.ndarray) -> tuple[Any, str]:
    """Return the ends of the finite elements and the scheme's name, for the axis with these times.

    If no ContinuousSet has these times, each of them counts as an end.
    """
    for axis in member.model().component_objects(ContinuousSet):
        if np.array_equal(list(axis), times):
            return axis.get_finite_elements(), axis.get_discretization_info().get("scheme", "")
    return times, ""
