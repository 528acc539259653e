"""The long table of readings, which is the one form in which data reach a likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

from procdoe.core.aliases import Array


@dataclass(frozen=True, eq=False)
class Readings:
    """Each array has an entry for every reading."""

    # Where the prediction comes from: the number of the rig, of its point, and of its model's output.
    rig: Array
    point: Array
    output: Array
    # By the name of a grouping, the number of the group. "run" is always there, and "lot" may be.
    groups: Mapping[str, Array]
    signal: Array  # The number of the measured quantity, which is the same at all times.
    time: Array  # NaN if the run has no course in time.
    # For a censored reading, its limit. With log-normal noise it is the logarithm, and so is the
    # prediction that a fit compares it with.
    value: Array
    is_log: Array
    sigma: Array  # The reading's own, or NaN.
    censoring: Array  # −1 below a limit, 1 above one, and 0 for an ordinary reading.
    # Its source cell, in the table that joins all the user's tables.
    row: Array
    column: Array
