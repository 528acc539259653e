"""One rig's part of a design, as if it were the whole, for the figures of that rig."""

import dataclasses

import numpy as np

from procdoe.core.variables import select_rig
from procdoe.planning.result import Result


def select_result(result: Result, rig: str) -> Result:
    """Return the result with only the experiments and the variance function of one rig."""
    if not rig:
        return result
    evidence = result.evidence
    columns, _ = select_rig(result.design.inputs, rig)
    rows = np.flatnonzero(evidence.points[:, 0] == result.rigs.index(rig))
    own = dataclasses.replace(
        evidence, points=evidence.points[rows][:, columns], variance=evidence.variance[rows]
    )
    return dataclasses.replace(result, design=result.designs[rig], evidence=own)
