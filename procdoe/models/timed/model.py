"""The base class of the models that can run over time."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from procdoe.core import checks
from procdoe.core.aliases import Array, Points
from procdoe.core.errors import InputError, join_names
from procdoe.core.variables import (
    Input,
    Output,
    Parameter,
    SamplingTimes,
    Times,
    as_points,
    clean_times,
)
from procdoe.models.model import Model
from procdoe.models.spec import ModelSpec
from procdoe.models.timed.spec import Samples, TimedSpec, Timetable, repeat_covariance


class TimedModel(Model):
    """A model that may have controls, doses and sampling times."""

    _timetable: Timetable | None = None  # A black box without sampling times has none.

    def _declare_over_time(
        self,
        inputs: Sequence[Input],
        parameters: Sequence[Parameter],
        outputs: Sequence[Output],
        covariance: ArrayLike | None,
        times: Times | None,
        horizon: float | None,
        time_unit: str,
    ) -> tuple[Timetable, Samples]:
        """Declare an input for each value of a control, and an output for each sample.

        The caller adds its doses to the timetable, and stores it.
        """
        declared = checks.require_items(inputs, Input, "inputs", empty=True)
        signals = checks.require_items(outputs, Output, "outputs")
        series = list_series(signals, times)
        signals = tuple(dataclasses.replace(item, times=None) for item in signals)
        horizon = check_horizon(series, horizon)
        timetable = Timetable(declared, signals, Input("t", 0, horizon, time_unit))
        samples = timetable.sample_at(series)
        # A covariance of the signals at one time holds at each time.
        is_repeated = len(samples.outputs) > len(signals)
        if is_repeated and np.shape(covariance) == (len(signals),) * 2:  # type: ignore[arg-type]
            block = checks.require_array(covariance, "The covariance")
            _check_correlated_times(block, signals, series)
            covariance = repeat_covariance(block, samples.is_read)
        self._may_lack_inputs = True
        self._declare(samples.inputs, parameters, samples.outputs, covariance)
        self._constraints = samples.constraints
        return timetable, samples

    def trajectories(self, points: Points, times: Sequence[float]) -> dict[str, Array]:
        """Compute how the states and the signals change over time, at the current parameter values.

        Parameters
        ----------
        points : array_like of shape (points, inputs), dict or DataFrame
            The settings of each experiment. A dict or a frame has a column for each input's name.
        times : sequence of float
            The times to report, between 0 and the horizon.

        Returns
        -------
        dict of str to ndarray of shape (points, times)
            The values of every state, algebraic unknown and signal, by name. A black box has
            only its outputs.

        Examples
        --------
        >>> import procdoe as doe
        >>> model = doe.DynamicModel(
        ...     lambda s, x, p: {"c": -p["k"] * s["c"]},
        ...     states=[doe.State("c", initial="c0")],
        ...     inputs=[doe.Input("c0", 0, 2)],
        ...     parameters=[doe.Parameter("k", 0.5)],
        ...     outputs=[doe.Output("c", sigma=0.01)],
        ...     times=[2, 4],
        ... )
        >>> model.trajectories([[1.0]], times=[0, 1, 3])["c"].round(4)
        array([[1.    , 0.6065, 0.2231]])
        """
        if self._timetable is None:
            raise InputError("This model does not run over time. Give it sampling `times`.")
        table = as_points(checks.rename_keys(points, self._aliases), self.inputs)
        moments = checks.require_array(times, "The times").ravel()
        horizon = self._timetable.time.upper
        if not len(moments) or moments.min() < 0 or moments.max() > horizon:
            raise InputError(f"The times must lie between 0 and the horizon {horizon:g}.")
        backend, theta = self._select_for_simulation()
        return backend.trajectories(table, theta, moments)

    def _spec(self) -> ModelSpec:
        spec = super()._spec()
        return TimedSpec(**vars(spec), timetable=self._timetable) if self._timetable else spec


def list_series(signals: Sequence[Output], default: Times | None) -> list[Times]:
    """Return the sampling times of each signal: its own, or else the `default`."""
    if default is not None:
        default = clean_times(default, "`times`")
        return [item.times or default for item in signals]
    if lacking := [repr(item.name) for item in signals if not item.times]:
        raise InputError(
            f"There are no sampling times for {join_names(lacking)}. Give `times` to the model, or "
            "to each of its outputs."
        )
    return [item.times for item in signals if item.times]


def _check_correlated_times(
    covariance: Array, signals: Sequence[Output], series: Sequence[Times]
) -> None:
    """Refuse a covariance over the signals that links two with different sampling times."""
    for first, second in np.argwhere(covariance):
        if series[first] != series[second]:
            raise InputError(
                f"The covariance links {signals[first].name!r} and {signals[second].name!r}, whose "
                "sampling times differ. Give them the same times, or a covariance over all samples."
            )


def check_horizon(series: Sequence[Times], horizon: float | None) -> float:
    """Check the horizon against the sampling times, and return the time at which an experiment ends."""
    moments = np.hstack(
        [times.upper if isinstance(times, SamplingTimes) else times for times in series]
    )
    last = moments[np.isfinite(moments)].max(initial=0).item()
    if horizon is None:
        horizon = last or float(np.isinf(moments).any())
    end = checks.require_positive(horizon, "The horizon (or the last time)")
    if end < last:
        raise InputError(f"The horizon {end:g} ends before the last sampling time {last:g}.")
    return end
