"""What both criteria against rivals share: posing their tasks to the methods, and the Result."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.design import Design
from procdoe.core.variables import (
    Output,
    Parameter,
    expand_covariance,
    get_names,
    get_scales,
    get_values,
)
from procdoe.criteria.whitening import ScaledSvd
from procdoe.evaluation.contrasts import ContrastBackend
from procdoe.evaluation.final_check import Findings, run_final_check
from procdoe.evaluation.model_set import ModelSet
from procdoe.evaluation.run_noise import RunNoise
from procdoe.methods.loop.driver import Outcome, run_method
from procdoe.methods.loop.task import Task
from procdoe.models.spec import ModelSpec
from procdoe.planning.base_planner import BasePlanner
from procdoe.planning.choice import compute_default_budget
from procdoe.planning.designing import compute_total_cost
from procdoe.planning.margins import measure_margins
from procdoe.planning.poles import detect_pole
from procdoe.planning.request import Request
from procdoe.planning.result import Evidence, Result, Rivalry
from procdoe.planning.standing import describe_shifts
from procdoe.problem.study import Study

OUT_OF_BUDGET = (
    "The budget ran out before there was a first design. It counts the evaluations of all "
    "models. Raise it."
)


def pose_contrast(study: Study, backend: ContrastBackend) -> Study:
    """Return the study as the methods see it, with a model that has neither noise nor scales."""
    model = study.model
    outputs = tuple(Output(item.name) for item in study.model.outputs)
    columns = tuple(Parameter(f"column {number}", 1) for number in range(backend.width))
    spec = ModelSpec(model.inputs, columns, outputs, None, backend, model.constraints, {})
    return dataclasses.replace(study, model=spec)


class RivalPlanner(BasePlanner):
    """The base of the planners that tell rival models apart."""

    runner: ModelSet

    def __init__(self, study: Study, request: Request, known_root: Array) -> None:
        """`known_root` is for the information so far on the parameters of the problem's own model."""
        super().__init__(study, request)
        self.runner = ModelSet(
            study.rival_models,
            request.workers,
            request.journal,
            self._report_progress,
            request.budget or math.inf,
        )
        self._known_root = known_root

    def predict_precision(self, points: Array, runs: Array) -> tuple[float, Array]:
        """Return log₁₀ det M for each run, and the covariance, of the problem's own model."""
        model = self.study.model
        scales = get_scales(self.study.model.parameters)
        if not len(scales):
            return 0.0, expand_covariance(np.zeros((0, 0)), model.declared)
        own = self.runner.run_model(0, points, self._get_values(0))
        planned = RunNoise(model).whiten(points, own) * np.sqrt(runs)[:, None, None]
        rows = np.vstack([planned.reshape(-1, len(scales)), self._known_root])
        spectrum = ScaledSvd.of(rows * scales, model.backend.precision)
        log10_det = spectrum.log10_det() - len(scales) * math.log10(runs.sum())
        return log10_det, expand_covariance(
            spectrum.covariance() * np.outer(scales, scales), model.declared
        )

    def _set_backend(self, backend: ContrastBackend, point_cost: Callable[[int], int]) -> None:
        """Let the methods see `backend` as the model. `point_cost` is as for `ModelSet.set_backend`."""
        self.runner.set_backend(backend, point_cost)
        self._posed = dataclasses.replace(
            pose_contrast(self.study, backend), space=self._posed.space
        )

    def _run_method(self, task: Task, budget_share: float, default_share: float = 1.0) -> Outcome:
        """Run the method with a share of the budget, or else of the default budget of `surrogate`."""
        most = budget_share * self.runner.remaining
        if self.method_name == "surrogate" and self.request.budget is None:
            points = default_share * compute_default_budget(task.evaluator)
            most = points * self.runner.point_cost(len(task.probabilities))
        task.notes = self.notes
        with self.runner.allowance(most):
            iterations = self.method.run(task, self.settings)
            return run_method(task, iterations, lambda _: self._report_progress())

    def _build_result(
        self,
        design: Design,
        thetas: Mapping[int, Array],
        evidence: Evidence,
        certified: Array,
        **fields: Any,
    ) -> Result:
        """Check the models at the design, and return the Result with these further `fields`.

        `thetas` holds the values of each model in play, and `certified` the certificate's scenarios.
        """
        study = self.study
        model_set = self.runner
        pole = None
        if study.candidates is None:
            pole = detect_pole(
                self._build_evaluator(certified), evidence.certificate, design.points
            )
        with model_set.revisit_points():
            answers = {
                number: model_set.run_model(number, design.points, theta)
                for number, theta in thetas.items()
            }
            findings = [
                self._check_rival(number, design.points, theta, fields["status"])
                for number, theta in thetas.items()
                if pole is None  # There, differences are all rounding.
            ]
            log10_det, covariance = self.predict_precision(
                design.points, design.weights if design.runs is None else design.runs
            )
        noise = study.model.noise
        own = answers[0]
        is_read = study.model.find_read(design.points)
        rivalry = Rivalry(
            {
                study.rival_models[k].name: self._name_values(k, theta)
                for k, theta in thetas.items()
            },
            np.where(is_read, [answer.outputs for answer in answers.values()], np.nan),
            np.array(noise.deviations(own.outputs)),
            certified,
        )
        self.notes[:0] = filter(None, [pole])
        if pole or any(item.at_fold for item in findings):
            fields |= {"efficiency_bound": None, "bound_basis": None, "status": "stalled"}
        notes = [
            *(note for item in findings for note in item.notes),
            *self.notes,
            *model_set.notes(),
        ]
        margins = measure_margins(study, model_set, design.points)
        notes += describe_shifts(margins)
        if noise.unstated.any():
            notes.append(
                "An output states no sigma, so 1 is assumed. The criterion and the runs needed "
                "depend on it."
            )
        return Result(
            design=design,
            log10_det=log10_det,
            notes=tuple(dict.fromkeys(notes)),
            parameters=study.model.declared,
            outputs=study.model.outputs,
            covariance=covariance,
            total_cost=compute_total_cost(study, design),
            robust=None,
            scenarios=(),
            fit=None,
            limits=margins,
            evidence=dataclasses.replace(evidence, rivalry=rivalry, caution=study.caution),
            **fields,
            **self.collect_run_fields(),
        )

    def _name_values(self, number: int, theta: Array) -> dict[str, float]:
        """Return the values `theta` of the model `number`, by their names."""
        return dict(
            zip(
                get_names(self.study.rival_models[number].model.parameters),
                theta.tolist(),
                strict=True,
            )
        )

    def _get_values(self, number: int) -> Array:
        return get_values(self.study.rival_models[number].model.parameters)

    def _check_rival(self, number: int, points: Array, theta: Array, status: str) -> Findings:
        """Run the final check of the model `number`, and name the model in what it finds."""
        item = self.study.rival_models[number]
        if not len(theta) or (status == "interrupted" and item.model.backend.is_black_box):
            return Findings()
        found = run_final_check(
            item.model,
            self.runner.runners[number],
            points[:, item.inputs],
            theta[None],
            () if number else self.study.limits,
        )
        return found.label(item.name).raise_on_fault()
