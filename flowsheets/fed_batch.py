"""Baker's yeast in a fed-batch fermenter, with Monod growth."""

from collections.abc import Sequence
from typing import Any

import procdoe as doe


def yeast_model(times: Sequence[float] | doe.SamplingTimes = range(2, 21, 2)) -> doe.DynamicModel:
    """Biomass `y1` and substrate `y2` over 20 h, under the dilution `u1` and the feed `u2`."""
    return doe.DynamicModel(
        _rates,
        inputs=[
            doe.Input("y1_0", 1, 10, "g/l"),
            doe.Control("u1", 0.05, 0.2, "1/h", pieces=5),
            doe.Control("u2", 5, 35, "g/l", pieces=5),
        ],
        parameters=[
            doe.Parameter(f"theta{number}", 0.5, unit=unit, lower=0)
            for number, unit in enumerate(["1/h", "g/l", "g/g", "1/h"], start=1)
        ],
        outputs=[doe.Output("y1", 1.0, "g/l"), doe.Output("y2", 1.0, "g/l")],
        states=[doe.State("y1", "y1_0", "g/l"), doe.State("y2", 0.1, "g/l")],
        times=times,
        horizon=20,
        time_unit="h",
    )


def _rates(s: Any, x: Any, p: Any) -> dict[str, Any]:
    growth = p["theta1"] * s["y2"] / (p["theta2"] + s["y2"])
    return {
        "y1": (growth - x["u1"] - p["theta4"]) * s["y1"],
        "y2": -growth * s["y1"] / p["theta3"] + x["u1"] * (x["u2"] - s["y2"]),
    }
