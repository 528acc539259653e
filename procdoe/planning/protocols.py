"""What the laboratory does in each planned experiment, rig by rig."""

import dataclasses

from procdoe.core.protocol import Protocol, build_static_protocol
from procdoe.models.rigs.spec import list_rigs
from procdoe.models.spec import ModelSpec
from procdoe.models.timed.protocol import build_protocol
from procdoe.models.timed.spec import TimedSpec
from procdoe.planning.result import Result


def add_protocols(result: Result, model: ModelSpec) -> Result:
    """Return a result of whole runs with the steps of its experiments, from which run sheets are made."""
    if result.design.runs is None:
        return result
    model = model.with_values({item.name: item.value for item in result.parameters})
    protocols: dict[str, Protocol] = {}
    for rig in list_rigs(model):
        if rig.rest is None:
            continue
        points = result.design.points[rig.find_rows(result.design.points)]
        settings = points[:, rig.inputs]
        is_read = rig.find_read(points)
        own = rig.model
        if isinstance(own, TimedSpec):
            protocols[rig.name] = build_protocol(own, settings, is_read)
        else:
            protocols[rig.name] = build_static_protocol(own.inputs, own.outputs, settings, is_read)
    evidence = dataclasses.replace(result.evidence, protocols=protocols)
    return dataclasses.replace(result, evidence=evidence)
