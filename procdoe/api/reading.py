"""Reading the data and the plans that users pass to the public functions."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np

from procdoe.core import checks
from procdoe.core.aliases import Array, Data, Points, Table
from procdoe.core.design import Design
from procdoe.core.errors import InputError
from procdoe.core.variables import as_points, get_names, qualify
from procdoe.estimation.experiments import is_experiment, match_experiments
from procdoe.estimation.joining import join_observations
from procdoe.estimation.observations import Observations, match_measurements
from procdoe.files import plan_tables
from procdoe.files.records import read_record
from procdoe.files.results.campaign import CampaignReader, EmptyFolder
from procdoe.files.results.rigs import is_by_rig, read_rig_measurements
from procdoe.files.results.sources import list_sources
from procdoe.models.rigs.member import RigModel
from procdoe.models.rigs.spec import JointSpec, list_rigs
from procdoe.models.spec import ModelSpec
from procdoe.planning.result import Result

Columns = Mapping[str, str | None]
Plan = Design | Table | Points | Mapping[str, Design | Table | Points]


def read_observations(
    models: Sequence[ModelSpec], data: Data, columns: Columns | None
) -> list[Observations]:
    """Read the `data` of `fit` for each of some rival models, or for one."""
    if not isinstance(columns, Mapping | None):
        raise InputError('`columns` must be a dict, such as {"Reaction time (min)": "t"}.')
    all_rigs = [rig for model in models for rig in list_rigs(model)] if len(models) > 1 else []
    observations = []
    for model in models:
        rigs = list_rigs(model)
        readers = {rig.name: _open_reader(rig, columns or {}, all_rigs) for rig in rigs}
        if "" in readers:
            found = _read_one_model(rigs[0].model, readers[""], data)
            observations.append(dataclasses.replace(found, declared=model.declared))
            continue
        notes: list[str] = []
        tables = read_rig_measurements(data, readers, notes)
        parts = {name: match_measurements(*table) for name, table in tables.items()}
        observations.append(join_observations(parts, model.declared, notes))
    return observations


def _open_reader(rig: RigModel, columns: Columns, rivals: Sequence[RigModel]) -> CampaignReader:
    """Return the reader of one rig's tables. A column that only one of its `rivals` uses is known too."""
    model = rig.model
    others = [other.model for other in rivals if other.name == rig.name]
    foreign = [name for other in others for name in (*get_names(other.inputs), *other.signals)]
    groupings = [key for item in model.declared for key in item.between]
    prefix = qualify(rig.name, "")
    own = {title: name and str(name).removeprefix(prefix) for title, name in columns.items()}
    return CampaignReader(model.data_layouts(), groupings, own, foreign)


def _read_one_model(model: ModelSpec, reader: CampaignReader, data: Data) -> Observations:
    """Read tables, parmest's Experiments, or a mix of both."""
    given = list(data) if isinstance(data, list | tuple) else [data]
    experiments = list(filter(is_experiment, given))
    tables = cast(Data, [item for item in given if not is_experiment(item)])
    found: Any = None
    with contextlib.suppress(EmptyFolder) if experiments else contextlib.nullcontext():
        if tables or not experiments:
            notes: list[str] = []
            found = match_measurements(*reader.read_all(list_sources(tables, notes), notes))
    return match_experiments(model, experiments, found) if experiments else found


def read_plan(model: ModelSpec, plan: Plan, notes: list[str]) -> Design:
    """Convert the `plan` of `evaluate` to a design. The table reader's notes are added to `notes`."""
    if isinstance(plan, str | os.PathLike) and Path(plan).suffix == ".json":
        saved = read_record(Path(plan))
        if not isinstance(saved, Result):
            raise InputError(
                f"{plan} holds no design. Give a result.json, or a table of experiments."
            )
        plan = saved.design
    if isinstance(model, JointSpec):
        return _read_rig_plans(model, plan, notes)
    if isinstance(plan, Design):
        return plan
    inputs = model.inputs
    if isinstance(plan, list | tuple | np.ndarray):
        plan = dict(
            zip(get_names(inputs), as_points(plan, inputs, "The plan's points").T, strict=True)
        )
    return plan_tables.read_plan(cast(Table, plan), model, notes)


def _read_rig_plans(model: JointSpec, plan: Any, notes: list[str]) -> Design:
    """Join a plan for each rig into one design. Where a plan has no switches, it takes all readings."""
    rigs = {rig.name: rig for rig in model.open_rigs}
    if isinstance(plan, Design) and "" not in rigs:
        designs = plan.split(list(rigs))
        order = np.argsort(plan.points[:, 0], kind="stable")
        order = order[plan.weights[order] > 0]
        points = [_embed(model, rigs[name], design, notes) for name, design in designs.items()]
        runs = None if plan.runs is None else plan.runs[order]
        return Design(model.inputs, np.vstack(points), plan.weights[order], runs)
    if "" in rigs:
        design = read_plan(rigs[""].model, plan, notes)
        points = [_embed(model, rigs[""], design, notes)]
        return Design(model.inputs, points[0], design.weights, design.runs)
    if not is_by_rig(plan, rigs):
        raise InputError("With rigs, give a result.json, or a dict with a plan for each rig.")
    points = []
    counts = []
    for name, own in plan.items():
        rig = rigs[checks.require_choice(name, "rig that takes new runs", rigs)]
        design = read_plan(rig.model, own, notes)
        if design.runs is None:
            raise InputError(f"The plan of {name!r} has only weights. Give each rig its runs.")
        points.append(_embed(model, rig, design, notes))
        counts.append(design.runs)
    return Design(model.inputs, np.vstack(points), np.hstack(counts), np.hstack(counts))


def _embed(model: JointSpec, rig: RigModel, design: Design, notes: list[str]) -> Array:
    """Return the experiments of one rig's design as points of the joint model."""
    names = get_names(design.inputs)
    own = get_names(rig.model.inputs)
    if names not in (own, own + get_names(rig.switches)):
        raise InputError("The design belongs to another model: the names of the inputs differ.")
    if rig.switched and names == own:
        notes.append("The plan counts with all its readings taken, and paid for.")
    return model.embed(rig, design.points)
