"""Running several models on one budget of evaluations: the rigs of a study, or its rivals."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from procdoe.core.aliases import Array, FilePath, Workers
from procdoe.evaluation.journal import get_rig_journal
from procdoe.evaluation.runner import Runner
from procdoe.models.backend import Response
from procdoe.models.rigs.backend import Respond
from procdoe.models.rigs.member import RigModel
from procdoe.models.rigs.spec import JointSpec
from procdoe.models.spec import ModelSpec


class Member(NamedTuple):
    """One model of a `RunnerSet`. Its `name`, if it has one, heads its notes."""

    name: str
    model: ModelSpec
    workers: Workers | None = None
    journal: FilePath | None = None


class RunnerSet(Runner):
    """Owns the budget of several models, each of which has a runner and a journal of its own.

    Beside a black box, equations cost nothing and are not counted. `is_paid` says of each model
    whether its evaluations count. `model` describes the points in messages, and the remaining
    arguments are those of a `Runner`.
    """

    def __init__(
        self,
        model: ModelSpec,
        members: Sequence[Member],
        on_progress: Callable[[], None] = lambda: None,
        budget: float = math.inf,
        study: Callable[[int], str] = lambda _: "",
        payer: Runner | None = None,
    ) -> None:
        super().__init__(model, on_progress=on_progress, budget=budget, payer=payer)
        self._names = [member.name for member in members]
        kinds = [member.model.backend.is_black_box for member in members]
        self._is_expensive = any(kinds)
        self.is_paid = [kind == self._is_expensive for kind in kinds]
        self.runners = [
            open_runner(member.model, member.workers, member.journal, study=study, payer=self)
            if is_paid
            else open_runner(member.model)
            for member, is_paid in zip(members, self.is_paid, strict=True)
        ]

    def __exit__(self, *_: object) -> None:
        for runner in self.runners:
            runner.__exit__()

    @property
    def worker_count(self) -> int:
        return max(runner.worker_count for runner in self.runners)

    def forget_failures(self) -> None:
        for runner in self.runners:
            runner.forget_failures()

    def cautions(self) -> list[str]:
        return self._label([runner.cautions() for runner in self.runners])

    def journal_notes(self) -> list[str]:
        return self._label([runner.journal_notes() for runner in self.runners])

    def _label(self, notes: Sequence[Sequence[str]]) -> list[str]:
        """Join each model's notes, with its name before them."""
        pairs = zip(self._names, notes, strict=True)
        return [f"{name}: {note}" if name else note for name, own in pairs for note in own]


class RigRunner(RunnerSet):
    """The runner of a joint model. A rig's own runner sees only its own inputs and parameters."""

    _model: JointSpec

    def __init__(
        self, model: JointSpec, workers: Workers | None, journal: FilePath | None, **options: Any
    ) -> None:
        members = [
            Member(rig.name, rig.model, workers, get_rig_journal(journal, rig.name))
            for rig in model.open_rigs
        ]
        super().__init__(model, members, **options)

    def run(self, points: Array, thetas: Array, warm_start: Array | None = None) -> Response:
        before = sum(runner.failures for runner in self.runners)
        responders = [runner.run for runner in self.runners]
        with self.stopwatch.section("jacobians"):
            response = self._model.backend.gather(responders, points, thetas, warm_start)
        # A failure that a rig remembers has been counted already.
        new = sum(runner.failures for runner in self.runners) - before
        self.count_failures(points, dict(itertools.islice(response.failures.items(), new)))
        return response

    def simulate(self, points: Array, thetas: Array) -> Response:
        def bind(runner: Runner) -> Respond:
            return lambda settings, values, _: runner.simulate(settings, values)

        return self._model.backend.gather(list(map(bind, self.runners)), points, thetas, None)

    def list_finished_points(self, thetas: Array) -> Array:
        return self._collect(thetas, lambda _, runner, own: runner.list_finished_points(own))

    def list_stored_points(self, thetas: Array) -> Array:
        return self._collect(thetas, lambda _, runner, own: runner.list_stored_points(own))

    def inherit(self, thetas: Array, wanted: Callable[[Array], Array]) -> Array:
        def take_over(rig: RigModel, runner: Runner, own: Array) -> Array:
            embed = functools.partial(self._model.embed, rig)
            return runner.inherit(own, lambda settings: wanted(embed(settings)))

        with self.off_budget():
            return self._collect(thetas, take_over)

    def _collect(self, thetas: Array, ask: Callable[[RigModel, Runner, Array], Array]) -> Array:
        """Return the settings that `ask` gives for each rig and its own parameters, as whole points."""
        model = self._model
        blocks = []
        for rig, runner in zip(model.open_rigs, self.runners, strict=True):
            own = thetas[:, rig.find_parameters(model.parameters)]
            blocks.append(model.embed(rig, ask(rig, runner, own)))
        return np.vstack(blocks)


def open_runner(
    model: ModelSpec,
    workers: Workers | None = None,
    journal: FilePath | None = None,
    **options: Any,
) -> Runner:
    """Return the runner for any model. The `options` are further arguments of a `Runner`."""
    if isinstance(model, JointSpec):
        return RigRunner(model, workers, journal, **options)
    return Runner(model, workers, journal, **options)
