"""Running several rival models on one budget of evaluations."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from procdoe.core.aliases import Array, FilePath, Workers
from procdoe.evaluation.journal import get_rival_journal
from procdoe.evaluation.runner_set import Member, RunnerSet
from procdoe.models.backend import Backend, Response, broadcast_theta
from procdoe.problem.rivals import RivalModel


class ModelSet(RunnerSet):
    """A runner for several rival models.

    To the methods it is the runner of one backend, which `set_backend` sets. That backend contrasts the
    models, and gets their answers from `run_model`. Models go by their numbers, and the problem's own is
    number 0. Points and outputs are in that model's order.
    """

    def __init__(
        self,
        rival_models: Sequence[RivalModel],
        workers: Workers | None,
        journal: FilePath | None,
        on_progress: Callable[[], None],
        budget: float,
    ) -> None:
        members = [
            Member(item.name, item.model, workers, get_rival_journal(journal, number))
            for number, item in enumerate(rival_models)
        ]
        super().__init__(rival_models[0].model, members, on_progress, budget)
        self.rival_models = rival_models
        # Points that are paid for already. A method should go on from them, as from a journal's.
        self.known_points = np.zeros((0, len(rival_models[0].model.inputs)))
        self.point_cost: Callable[[int], int] = lambda _: 1
        self._failed: set[bytes] = set()  # The points whose failure has been counted.
        self._is_revisiting = False

    def set_backend(self, backend: Backend, point_cost: Callable[[int], int]) -> None:
        """Make `run` answer with `backend`.

        `point_cost` gives the evaluations that one point takes in a given number of scenarios.
        """
        self._backend = backend
        self.point_cost = point_cost

    def affordable(self, scenarios: int) -> float:
        """Return how many more points the budget allows, in so many scenarios."""
        return super().affordable(self.point_cost(scenarios))

    def run_model(
        self, number: int, points: Array, thetas: Array, warm_start: Array | None = None
    ) -> Response:
        """Run the model `number`, and return its answer with the outputs of model 0."""
        item = self.rival_models[number]
        runner = self.runners[number]
        answer = (
            item.model.backend.compute_response
            if self._is_revisiting and not runner.is_expensive
            else runner.run
        )
        with self.stopwatch.section("jacobians"):
            response = answer(points[:, item.inputs], broadcast_theta(points, thetas), warm_start)
        return dataclasses.replace(
            response,
            outputs=response.outputs[:, item.outputs],
            jacobians=response.jacobians[:, item.outputs],
        )

    def compute_vjp(
        self,
        number: int,
        points: Array,
        thetas: Array,
        solver_state: Array,
        output_cotangents: Array,
        jacobian_cotangents: Array,
    ) -> Array:
        """Return the vector–Jacobian product (n, inputs) of an answer of `run_model`, as a backend does."""
        item = self.rival_models[number]
        cotangents = np.zeros(
            (len(points), len(item.model.outputs), 1 + jacobian_cotangents.shape[2])
        )
        cotangents[:, item.outputs] = np.dstack([output_cotangents, jacobian_cotangents])
        gradient = np.zeros(points.shape)
        gradient[:, item.inputs] = item.model.backend.compute_vjp(
            points[:, item.inputs],
            broadcast_theta(points, thetas),
            solver_state,
            cotangents[:, :, 0],
            cotangents[:, :, 1:],
        )
        return gradient

    def run(self, points: Array, thetas: Array, warm_start: Array | None = None) -> Response:
        """Return the answer of the contrasting backend, and count each failed point only once."""
        with self.stopwatch.section("jacobians"):
            response = self._backend.compute_response(points, thetas, warm_start)
        causes = {points[row].tobytes(): (row, cause) for row, cause in response.failures.items()}
        self.count_failures(points, dict(causes[key] for key in causes if key not in self._failed))
        self._failed |= causes.keys()
        return response

    def simulate(self, points: Array, thetas: Array) -> Response:
        """Return the outputs of model 0."""
        return self.runners[0].simulate(points, thetas)

    @contextlib.contextmanager
    def discard_failures(self) -> Iterator[None]:
        """Forget the failures within the block, since they belong to a step that is taken back."""
        before = self.failures, self._first_failure, set(self._failed)
        try:
            yield
        finally:
            self.failures, self._first_failure, self._failed = before

    @contextlib.contextmanager
    def revisit_points(self) -> Iterator[None]:
        """Let the block go back to points that were counted already, without using the budget.

        An expensive model remembers those points. A cheap one computes them again, uncounted.
        """
        before = self._is_revisiting
        self._is_revisiting = True
        try:
            with self.off_budget():
                yield
        finally:
            self._is_revisiting = before

    def inherit(self, thetas: Array, wanted: Callable[[Array], Array]) -> Array:
        """Return those of the `known_points` that the mask function `wanted` selects."""
        points = self.known_points
        return points[wanted(points)] if len(points) else points

    def cautions(self) -> list[str]:
        """Return the cautions of model 0.

        A rival is tried at all sorts of parameter values, so only the final check reports on it.
        """
        return self.runners[0].cautions()
