"""Backends whose Jacobians measure how rival models differ, for designs that tell them apart.

The design methods maximise the information SᵀS of one model. Each backend here poses as such a
model, with a made-up Jacobian whose information is a criterion of model discrimination:

- `TCriterionBackend` serves T-optimality (Atkinson and Fedorov, 1975).
- `BuzziFerrarisBackend` serves the sequential criterion of Buzzi-Ferraris and Forzatti (1983).

Their outputs and limits are those of model 0, the problem's own. Their Jacobians are whitened by
its noise already.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import ndtri

from procdoe.core.aliases import Array
from procdoe.core.constraints import Constraint
from procdoe.core.errors import InputError
from procdoe.core.variables import get_names, get_values
from procdoe.criteria.whitening import ScaledSvd
from procdoe.evaluation.evaluator import NO_NOISE_MESSAGE
from procdoe.evaluation.model_set import ModelSet
from procdoe.evaluation.run_noise import RunNoise
from procdoe.models.backend import Backend, LimitGradients, Response

# By a model's number: the rows of the batch that it was asked for, and its answer.
Answers = Mapping[int, tuple[Array, Response]]


class ContrastBackend(Backend):
    """A backend that combines the answers of several models into one response.

    A row of its solver state holds the width of each model's own solver state, and then those
    states. A subclass may append what it needs for `compute_vjp`.
    """

    width: int  # The number of columns of its Jacobians.

    def __init__(self, model_set: ModelSet) -> None:
        self._model_set = model_set
        models = [item.model for item in model_set.rival_models]
        self._own = models[0]
        self._noise = self._own.noise
        self._run_noise = RunNoise(self._own)
        if self._run_noise.shared:
            raise InputError(
                "A design that tells models apart cannot allow for an effect that runs share: "
                f'{self._run_noise.shared[0]}. Keep only "run" in `between`.'
            )
        self._backends = [model.backend for model in models]
        self._values = [get_values(model.parameters) for model in models]
        self.is_black_box = any(backend.is_black_box for backend in self._backends)
        self.precision = max(backend.precision for backend in self._backends)
        self.bound_families = self._own.backend.bound_families

    def fingerprint(self) -> str:
        return "".join(backend.fingerprint() for backend in self._backends)

    def state_range(self, name: str, solver_state: Array) -> tuple[Array, Array]:
        return self._own.backend.state_range(name, self._extract_state(0, solver_state))

    def _extract_state(self, number: int, solver_state: Array) -> Array:
        """Return the columns of the combined solver state that belong to the model `number`."""
        count = len(self._backends)
        edges = np.cumsum([count, *solver_state[0, :count]]).astype(int)
        return solver_state[:, edges[number] : edges[number + 1]]

    def _run_model(
        self, number: int, points: Array, thetas: Array, warm_start: Array | None
    ) -> Response:
        """Run one model, from its own part of a combined solver state."""
        if warm_start is not None:
            warm_start = self._extract_state(number, warm_start)
        return self._model_set.run_model(number, points, thetas, warm_start)

    def _combine_answers(self, answers: Answers, jacobians: Array) -> Response:
        """Build the response that has these `jacobians`. A point fails if any model failed there."""
        own = answers[0][1]
        count = len(jacobians)
        states = [np.zeros((count, 0))] * len(self._backends)
        failures: dict[int, str] = {}
        for number, (rows, answer) in answers.items():
            states[number] = np.zeros((count, answer.solver_state.shape[1]))
            states[number][rows] = answer.solver_state
            name = self._model_set.rival_models[number].name
            for row, cause in answer.failures.items():
                failures.setdefault(int(rows[row]), f"{cause} (in {name!r})")
        widths = np.tile([state.shape[1] for state in states], (count, 1))
        response = Response(
            own.outputs.copy(), jacobians, own.slacks.copy(), np.hstack([widths, *states]), failures
        )
        cause = (
            NO_NOISE_MESSAGE if self._noise.relative.any() else "the models' difference overflows"
        )
        response.fail(~response.solved | ~(np.abs(jacobians) < 1e100).all(axis=(1, 2)), cause)
        return response


class TCriterionBackend(ContrastBackend):
    """The backend for the T criterion: how far model 0 is from the closest fit of a rival.

    Model 0 counts as true, at its own parameter values. A row of `theta` holds a rival's number and
    then its parameter values, padded with zeros. The Jacobian is Σ^(-1/2) [J, Δ], where J is that
    rival's Jacobian, padded likewise, and Δ is model 0's outputs less the rival's. The information
    on the last column is then the sum of squares that remains after a linearised fit of the rival.
    """

    def __init__(self, model_set: ModelSet) -> None:
        super().__init__(model_set)
        self.width = 1 + max(map(len, self._values[1:]))

    @property
    def work(self) -> float:
        return self._backends[0].work + max(backend.work for backend in self._backends[1:])

    def compute_response(
        self, points: Array, theta: Array, warm_start: Array | None = None
    ) -> Response:
        own = self._run_true_model(points, theta, warm_start)
        answers = {0: (np.arange(len(points)), own)}
        unwhitened = np.zeros((*own.outputs.shape, self.width))
        for rival, rows, thetas in self._group_by_rival(theta):
            answer = self._run_model(
                rival, points[rows], thetas, None if warm_start is None else warm_start[rows]
            )
            unwhitened[rows, :, : thetas.shape[1]] = answer.jacobians
            unwhitened[rows, :, -1] = own.outputs[rows] - answer.outputs
            answers[rival] = (rows, answer)
        response = self._combine_answers(answers, self._run_noise.whiten(points, own, unwhitened))
        if self._noise.relative.any():  # The derivative of the whitening then needs its arguments.
            saved = np.dstack([own.outputs, unwhitened]).reshape(len(points), -1)
            response.solver_state = np.hstack([response.solver_state, saved])
        return response

    def simulate(self, points: Array, theta: Array) -> Response:
        """Return the outputs and the slacks of model 0, without running a rival."""
        own = self._own.backend.simulate(points, self._values[0])
        return self._combine_answers(
            {0: (np.arange(len(points)), own)}, np.zeros((*own.outputs.shape, self.width))
        )

    def compute_vjp(
        self,
        points: Array,
        theta: Array,
        solver_state: Array,
        output_cotangents: Array,
        jacobian_cotangents: Array,
    ) -> Array:
        """Carry the cotangents back through the whitening, and then through each model."""
        if self._run_noise.is_structured:
            return np.full(points.shape, np.nan)
        shape = (*output_cotangents.shape, 1 + self.width)
        if self._noise.relative.any():
            saved = solver_state[:, -shape[1] * shape[2] :].reshape(shape)
        else:
            saved = np.zeros(shape)
        by_noise, cotangents, _ = self._noise.compute_vjp(
            jacobian_cotangents, saved[:, :, 0], saved[:, :, 1:]
        )
        # Δ, the last column, rises with the outputs of model 0 and falls with the rival's.
        gradient = self._model_set.compute_vjp(
            0,
            points,
            self._values[0],
            self._extract_state(0, solver_state),
            output_cotangents + by_noise + cotangents[:, :, -1],
            np.zeros((*output_cotangents.shape, len(self._values[0]))),
        )
        for rival, rows, thetas in self._group_by_rival(theta):
            gradient[rows] += self._model_set.compute_vjp(
                rival,
                points[rows],
                thetas,
                self._extract_state(rival, solver_state)[rows],
                -cotangents[rows, :, -1],
                cotangents[rows, :, : thetas.shape[1]],
            )
        return gradient

    def compute_limit_gradients(
        self, points: Array, theta: Array, solver_state: Array, quantities: Sequence[int | str]
    ) -> LimitGradients | None:
        """Return the gradients of the limits of model 0."""
        thetas = np.tile(self._values[0], (len(points), 1))
        return self._own.backend.compute_limit_gradients(
            points, thetas, self._extract_state(0, solver_state), quantities
        )

    def _group_by_rival(self, theta: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield each rival that occurs in `theta`: its number, its rows and its parameter values."""
        rivals = np.rint(theta[:, 0])
        for rival in range(1, len(self._backends)):
            rows = np.flatnonzero(rivals == rival)
            if len(rows):
                yield rival, rows, theta[rows, 1 : 1 + len(self._values[rival])]

    def _run_true_model(self, points: Array, theta: Array, warm_start: Array | None) -> Response:
        """Run model 0, and only once if the same points come for one `theta` after another."""
        period = int((theta != theta[0]).any(axis=1).argmax()) or len(points)
        if (
            len(points) % period
            or (points.reshape(-1, period, points.shape[1]) != points[:period]).any()
        ):
            period = len(points)
        once = self._run_model(
            0, points[:period], self._values[0], None if warm_start is None else warm_start[:period]
        )
        return Response.concatenate([once] * (len(points) // period))


class BuzziFerrarisBackend(ContrastBackend):
    """The backend for Buzzi-Ferraris's criterion: how well one more run sets fitted models apart.

    For two models the criterion is Δᵀ (2Σ + Vᵢ + Vⱼ)⁻¹ Δ. Here Δ is the difference of their
    predictions, Σ is the noise covariance, and V = J (RᵀR)⁻¹ Jᵀ is the covariance of a prediction.
    Pairs are averaged in proportion to the product of their probabilities. The Jacobian's first
    entry is the square root of that mean, and the others are 0. The argument `theta` is ignored.

    `roots` holds R for each model to compare, such that RᵀR is the information on its parameters.
    `limits` on outputs must hold for the models that are `plausible`, too. `in_play` lists the
    models that are evaluated.
    """

    width = 1

    def __init__(
        self,
        model_set: ModelSet,
        roots: Mapping[int, Array],
        log_probabilities: Mapping[int, float],
        limits: Sequence[Constraint],
        plausible: Sequence[int],
    ) -> None:
        super().__init__(model_set)
        self._roots = {number: np.linalg.qr(root, mode="r") for number, root in roots.items()}
        pairs = list(itertools.combinations(roots, 2))
        logs = np.array([log_probabilities[i] + log_probabilities[j] for i, j in pairs])
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        self._pair_shares = {
            pair: share for pair, share in zip(pairs, shares, strict=True) if share > 1e-12
        }
        self.in_play = sorted({0, *plausible}.union(*self._pair_shares))
        outputs = get_names(self._own.outputs)
        # The evaluator applies the limits to model 0. Each slack here is sign · (output − end).
        self._limits = [
            (number, outputs.index(str(limit.quantity)), sign, end)
            for number, limit in itertools.product(plausible, limits)
            if number and limit.quantity in outputs
            for sign, end in ((1, limit.lower), (-1, limit.upper))
            if np.isfinite(end)
        ]
        # Each rival's covariance so far is W Wᵀ. Its slacks are backed off by so many linearised errors.
        self._spreads = {
            k: ScaledSvd.of(root, self.precision).whitening() for k, root in roots.items()
        }
        self._reaches = {
            outputs.index(str(limit.quantity)): ndtri(limit.probability)
            for limit in sorted(limits, key=lambda limit: limit.probability)
            if limit.quantity in outputs
        }
        # The outputs of the most probable model set the size of a relative noise.
        self._likeliest = max(roots, key=log_probabilities.__getitem__)

    @property
    def work(self) -> float:
        work_per_pair = 2000 + 10 * len(self._own.outputs) ** 3
        return (
            sum(self._backends[k].work for k in self.in_play)
            + len(self._pair_shares) * work_per_pair
        )

    def add_run(self, point: Array) -> None:
        """Add what a run at `point` will tell each model about its parameters."""
        answers = self._run_models(point[None], None)
        for number in self._roots.keys() & answers.keys():
            rows = self._whiten(point[None], answers, answers[number].jacobians)
            self._roots[number] = np.linalg.qr(np.vstack([self._roots[number], rows[0]]), mode="r")

    def compute_response(
        self, points: Array, theta: Array, warm_start: Array | None = None
    ) -> Response:
        answers = self._run_models(points, warm_start)
        jacobians = np.zeros((len(points), len(self._own.outputs), 1))
        values, derivatives = self._compute_criterion(points, answers)
        jacobians[:, 0, 0] = np.sqrt(values)
        rows = np.arange(len(points))
        response = self._combine_answers({k: (rows, answers[k]) for k in answers}, jacobians)
        # The solver state ends with the square root's derivatives by each model's outputs and J.
        saved = np.hstack([derivatives[k].reshape(len(points), -1) for k in self.in_play])
        response.solver_state = np.hstack(
            [response.solver_state, saved / (2 * jacobians[:, 0] + 1e-150)]
        )
        slacks = [
            sign * (answers[k].outputs[:, [column]] - end)
            - self._reaches[column]
            * np.linalg.norm(answers[k].jacobians[:, [column]] @ self._spreads[k], axis=2)
            for k, column, sign, end in self._limits
        ]
        response.slacks = np.hstack([*slacks, response.slacks])
        return response

    def compute_vjp(
        self,
        points: Array,
        theta: Array,
        solver_state: Array,
        output_cotangents: Array,
        jacobian_cotangents: Array,
    ) -> Array:
        """Carry the cotangents back through each model, by the derivatives in the solver state."""
        if self._run_noise.is_structured:
            return np.full(points.shape, np.nan)
        gradient = np.zeros(points.shape)
        end = solver_state.shape[1]
        for number in reversed(self.in_play):
            shape = (*output_cotangents.shape, 1 + len(self._values[number]))
            start = end - shape[1] * shape[2]
            cotangents = solver_state[:, start:end].reshape(shape) * jacobian_cotangents[:, :1]
            end = start
            if number == 0:
                cotangents[:, :, 0] += output_cotangents
            gradient += self._model_set.compute_vjp(
                number,
                points,
                self._values[number],
                self._extract_state(number, solver_state),
                cotangents[:, :, 0],
                cotangents[:, :, 1:],
            )
        return gradient

    def _run_models(self, points: Array, warm_start: Array | None) -> dict[int, Response]:
        return {k: self._run_model(k, points, self._values[k], warm_start) for k in self.in_play}

    def _whiten(self, points: Array, answers: Mapping[int, Response], columns: Array) -> Array:
        typical = dataclasses.replace(answers[0], outputs=answers[self._likeliest].outputs)
        return self._run_noise.whiten(points, typical, columns)

    def _compute_criterion(
        self, points: Array, answers: Mapping[int, Response]
    ) -> tuple[Array, dict[int, Array]]:
        """Return the criterion (n,), and its derivatives by each model's outputs and Jacobian.

        The derivatives are (n, outputs, 1 + parameters), with those by the outputs first. The
        criterion is NaN where a reading would have no noise. The derivatives hold only for
        noise without structure.
        """
        noise = self._noise
        typical = np.nan_to_num(answers[self._likeliest].outputs)
        deviations = noise.deviations(typical)
        is_exact = (deviations == 0).any(axis=1)
        deviations = np.where(deviations == 0, 1, deviations)
        # All is in units of the deviations, so that outputs of any size can be solved for together.
        identity = np.eye(typical.shape[1])
        correlation = identity
        tables = {
            k: np.nan_to_num(np.dstack([answer.outputs, answer.jacobians])).clip(-1e50, 1e50)
            for k, answer in answers.items()
        }
        if self._run_noise.is_structured:
            scaled = {
                k: np.nan_to_num(self._whiten(points, answers, table), posinf=0, neginf=0)
                for k, table in tables.items()
            }
        else:
            scaled = {k: table / deviations[:, :, None] for k, table in tables.items()}
            if noise.correlations is not None:
                correlation = noise.correlations
        inverses = {k: np.linalg.inv(self._roots[k]) for k in self._roots.keys() & scaled.keys()}
        # J R⁻¹, whose product with its own transpose is V.
        factors = {k: scaled[k][:, :, 1:] @ inverse for k, inverse in inverses.items()}
        values = np.zeros(len(typical))
        derivatives = {k: np.zeros(table.shape) for k, table in scaled.items()}
        for (i, j), share in self._pair_shares.items():
            difference = scaled[i][:, :, :1] - scaled[j][:, :, :1]
            both = np.dstack([factors[i], factors[j]])
            covariance = 2 * correlation + both @ both.mT
            solved = np.linalg.solve(covariance * (1 + 1e-14 * identity), difference)
            values += share * (difference * solved).sum(axis=(1, 2))
            # The derivatives through Δ, through V, and through a relative noise in Σ.
            for k, signed_share in ((i, 2 * share), (j, -2 * share)):
                derivatives[k][:, :, :1] += signed_share * solved
                derivatives[k][:, :, 1:] -= (
                    2 * share * solved @ (solved.mT @ factors[k] @ inverses[k].T)
                )
            derivatives[self._likeliest][:, :, 0] -= (
                4 * share * solved[:, :, 0] ** 2 * noise.relative**2 * typical / deviations
            )
        unscaled = {k: table / deviations[:, :, None] for k, table in derivatives.items()}
        return np.where(is_exact, np.nan, values.clip(0)), unscaled
