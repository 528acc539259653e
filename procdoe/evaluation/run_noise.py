"""All the noise that a model declares, as it acts on a planned run.

A random effect that each run draws anew is part of that run's covariance Σ. One that runs share,
such as that of a lot, does not average out. It is a nuisance parameter: it gets a column of its own
after those of the Jacobian, counted in standard deviations, so that its prior information is 1.
"""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.variables import get_levels, get_names
from procdoe.models.backend import Response
from procdoe.models.spec import ModelSpec


class RunNoise:
    """Whitens the responses of `model.backend`.

    Attributes
    ----------
    shared : list of str
        The names of the nuisance parameters. All runs share one draw of a grouping, or one for each
        level if the grouping is an input with levels.
    is_structured : bool
        Whether there is more to the noise than its standard deviations or its covariance.
    """

    def __init__(self, model: ModelSpec) -> None:
        self._noise = model.noise
        self._model = model
        # One entry for each column of `Response.effects`.
        sources = [
            *((item.name, {"run": item.sigma}) for item in model.inputs if item.sigma),
            *((item.name, item.between) for item in model.declared if item.between),
        ]
        levels = {item.name: get_levels(item) for item in model.inputs}
        own = []
        shared = {}
        # For each nuisance parameter of one level: its number, the input's column and that level.
        self._levels: list[tuple[int, int, float]] = []
        for axis, (name, spreads) in zip(np.eye(len(sources)), sources, strict=True):
            for grouping, spread in spreads.items():
                if spread is None:
                    raise InputError(
                        f"A design needs the spread of {name!r} between one {grouping} and the next. "
                        f"Give it, as in between={{{grouping!r}: 0.1}}, or pass data to estimate it from."
                    )
                column_name = model.aliases.get(grouping, grouping)
                if grouping == "run":
                    own.append(spread * axis)
                elif not levels.get(column_name):
                    shared[f"{name} in this {grouping}"] = spread * axis
                else:
                    column = get_names(model.inputs).index(column_name)
                    for number, level in enumerate(levels[column_name], 1):
                        self._levels.append((len(shared), column, level))
                        shared[f"{name} in {grouping} {number}"] = spread * axis
        self.shared = list(shared)
        # These matrices (sources, draws) turn the derivatives into changes by one standard deviation.
        self._own = np.reshape(own, (len(own), len(sources))).T
        self._shared = np.reshape(list(shared.values()), (len(shared), len(sources))).T
        self.is_structured = (
            bool(sources)
            or self._noise.is_serial
            or self._noise.has_limits
            or model.may_skip_readings
        )

    def whiten(
        self,
        points: Array,
        response: Response,
        columns: Array | None = None,
        thetas: Array | None = None,
    ) -> Array:
        """Return Σ^(-1/2) times `columns` (n, outputs, any) and the nuisance parameters' columns.

        `columns` defaults to the Jacobians of the `response`, which is that at `points`. The formulas
        of sigmas get `thetas` (n, parameters), or else the model's values.
        """
        noise = self._model.noise_at(points, thetas)
        columns = response.jacobians if columns is None else columns
        if not self.is_structured:
            return noise.whiten(response.outputs, columns)
        with np.errstate(all="ignore"):
            return noise.whiten(*self._arrange(points, response, columns))

    def compute_vjp(
        self, points: Array, thetas: Array, response: Response, cotangents: Array
    ) -> tuple[Array, Array, Array]:
        """Carry cotangents of the whitened Jacobians back to the points, outputs and derivatives.

        The last are those of the Jacobians, followed by those of the response's effects.
        """
        noise = self._model.noise_at(points, thetas)
        # NaN makes the evaluator take differences, which follow a sigma's dependence on the inputs.
        has_inputs = any(formula.inputs for formula, _ in noise.formulas)
        by_points = np.full(points.shape, np.nan if has_inputs else 0.0)
        if not self.is_structured:
            return by_points, *noise.compute_vjp(cotangents, response.outputs, response.jacobians)[
                :2
            ]
        with np.errstate(all="ignore"):
            by_outputs, by_table, by_times = noise.compute_vjp(
                cotangents, *self._arrange(points, response, response.jacobians)
            )
        if self._model.may_skip_readings:
            by_table = by_table * self._model.find_read(points)[:, :, None]
        edges = np.cumsum([self._own.shape[1], response.jacobians.shape[2]])
        by_own, by_jacobians, by_shared = np.split(by_table, edges, axis=2)
        by_effects = by_own @ self._own.T + (by_shared * self._select(points)) @ self._shared.T
        if self._noise.is_serial:  # Each time is a constant or an input, so this is exact.
            times = self._model.compute_times(np.eye(points.shape[1] + 1)[:, 1:])
            by_points += by_times @ np.nan_to_num(times[1:] - times[0]).T
        return by_points, by_outputs, np.dstack([by_jacobians, by_effects])

    def _arrange(
        self, points: Array, response: Response, columns: Array
    ) -> tuple[Array, Array, Array, Array | None]:
        """Return the arguments of `Noise.whiten`."""
        effects = response.effects
        if effects is None:
            effects = np.zeros((*response.outputs.shape, len(self._own)))
        columns = np.dstack([columns, effects @ self._shared * self._select(points)])
        times = self._model.compute_times(points) if self._noise.is_serial else None
        if self._model.may_skip_readings:
            # A reading that is left out says nothing. Without a time, it follows no other either.
            is_read = self._model.find_read(points)
            columns *= is_read[:, :, None]
            effects = effects * is_read[:, :, None]
            times = None if times is None else np.where(is_read, times, np.nan)
        return response.outputs, columns, effects @ self._own, times

    def _select(self, points: Array) -> Array:
        """Return a mask (n, 1, shared) of the nuisance parameters that act at each point."""
        mask = np.ones((len(points), 1, len(self.shared)), dtype=bool)
        for number, column, level in self._levels:
            mask[:, 0, number] = np.isclose(points[:, column], level, rtol=1e-12, atol=0)
        return mask
