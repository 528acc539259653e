"""The noise model of a fit: what the user has declared, and what else the data may show."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError, join_names
from procdoe.core.variables import get_names, get_values
from procdoe.criteria.whitening import ScaledSvd
from procdoe.estimation.observations import Observations, group_by_setting
from procdoe.estimation.predictor import Linearisation, Predictor
from procdoe.noise.components import STATED, Component, NoiseModel, Source
from procdoe.noise.dependence import Dependence
from procdoe.noise.planned import split_covariance

# An estimated sigma is at least this share of its signal's size. Less is only rounding.
_LEAST_SIGMA = 1e-12
# A spread that is to be estimated starts at this share of its parameter's size.
_FIRST_SPREAD = 0.03
_NEAR_LIMIT = 2  # In standard deviations.
# Errors in inputs are sought in at most so many inputs, and only while a run has few of their settings.
_MOST_INPUTS = 20
_MOST_SETTINGS_PER_RUN = 40


class NoiseSetup:
    """Builds noise models for the `counted` readings, a mask over all."""

    def __init__(self, observations: Observations, predictor: Predictor, counted: Array) -> None:
        self._observations = observations
        self._predictor = predictor
        self._counted = counted
        readings = observations.readings
        outputs = observations.layout.outputs
        self._signal_count = len(observations.signals)
        self._values = readings.value[counted]
        self._signal = readings.signal[counted]
        self._rows = readings.row[counted]
        columns = readings.column[counted]
        absolute = np.array([item.constant_sigma for item in outputs])
        correlations = None
        if observations.covariance is not None:
            deviations, correlations = split_covariance(observations.covariance)
            absolute += deviations
        own = readings.sigma[counted]
        self._absolute = np.where(np.isnan(own), absolute[columns], own)
        self._relative = np.array([item.relative_sigma or 0.0 for item in outputs])[columns]
        self._relative[~np.isnan(own)] = 0
        self._is_log = readings.is_log[counted]
        self._sizes = self._compute_rms(self._values)
        self._sizes[self._sizes == 0] = 1
        formulas = predictor.formulas
        self.has_parameters = bool(formulas.is_used.any())
        self._has_formula = formulas.applies[counted]
        self._varies = formulas.varies[counted]
        if self._has_formula.any():
            # Until there is a prediction, the spread of its signal stands in for a sigma that varies.
            theta = get_values(predictor.parameters)[None]
            table = np.ones((len(counted), 1, theta.size + 1))
            constant = formulas.evaluate(theta, table)[0][counted, 0]
            sigmas = np.where(self._varies, self._compute_spreads()[self._signal], constant)
            self._absolute[self._has_formula] = sigmas[self._has_formula]
            if not (self._absolute[self._has_formula] > 0).all():
                predictor.require_solved(theta[0])
        self.is_unstated = (self._absolute == 0) & (self._relative == 0)
        # What an estimated variance's root is multiplied by, for each signal.
        self.units = np.ones(self._signal_count)
        self.notes: list[str] = []
        self._inputs = get_names(observations.layout.inputs)
        groups = dict(readings.groups)
        for column, name in enumerate(self._inputs):
            if len(self._inputs) <= _MOST_INPUTS or self._get_input_sigmas(name).any():
                groups[f"input {name}"] = group_by_setting(observations, column)
        self._dependence = Dependence(
            readings.signal,
            readings.row,
            readings.column,
            readings.time,
            readings.censoring,
            readings.censoring != 0,
            groups,
            correlations,
        ).select(counted)

    def build_provisional(self) -> NoiseModel:
        """Return independent noise that needs no prediction, for the search that precedes a fit."""
        spreads = self._compute_spreads()
        deviations = np.where(
            self.is_unstated, spreads[self._signal], self._compute_stated(self._values)
        )
        never = np.zeros(self._signal_count)
        return NoiseModel(
            self._dependence,
            (_declare(STATED),),
            {STATED: deviations},
            never,
            never > 0,
            self._values,
        )

    def build_declared(self, point: Linearisation, *, has_effects: bool = True) -> NoiseModel:
        """Return the noise as the user has declared it, with first values for what is to be estimated.

        Without its random effects, that needs no further call of the model.
        """
        components = [_declare(STATED)]
        if self.is_unstated.any():
            components.append(self._pool_unstated(point))
        for name in self._inputs:
            if self._get_input_sigmas(name).any():
                components.append(_declare(("stated input", name), f"input {name}"))
        values = dict(zip(get_names(self._predictor.parameters), point.theta, strict=True))
        for item in self._observations.declared:
            size = abs(values.get(item.name, item.value)) or item.scale or 1
            for grouping, spread in item.between.items():
                variances = np.array([spread or _FIRST_SPREAD * size]) ** 2
                source: Source = ("parameter", item.name)
                components.append(
                    Component(source, variances, grouping, None, spread is None, True)
                )
        if self._varies.any() and any(item.grouping for item in components):
            raise InputError(
                "A fit cannot combine `between` or an input's sigma with an output's sigma that depends "
                "on the prediction or on a free parameter. Leave that sigma out, so that the fit "
                "estimates it, or give numbers for it."
            )
        times = np.array([item.correlation_time or 0.0 for item in self._observations.signals])
        if times.any() and np.isnan(self._dependence.time).all():
            self.notes.append(
                "The correlation_time has no effect, since no run has a course in time. That takes "
                "rows with the same label in a column `run`, in which only one input varies."
            )
        kept = tuple(item for item in components if has_effects or not item.grouping)
        dependence = dataclasses.replace(
            self._dependence, is_near_limit=self._find_near_limits(point)
        )
        noise = NoiseModel(
            dependence, kept, {}, times, times < 0, self._values, has_parameters=self.has_parameters
        )
        return self.update_loadings(noise, point)

    def assume_sigmas(self, noise: NoiseModel, sigmas: Mapping[str, float]) -> NoiseModel:
        """Return `noise` with these `sigmas`, or else 1, for the signals that state none."""
        values = np.array([sigmas.get(item.name, 1.0) for item in self._observations.signals])
        variances = (values / self.units) ** 2
        components = tuple(
            dataclasses.replace(item, variances=variances, variance_of=np.arange(len(values)))
            if item.source[0] == "unstated"
            else item
            for item in noise.components
        )
        return dataclasses.replace(noise, components=components)

    def list_candidates(self, noise: NoiseModel) -> list[Component]:
        """Return the components that the data might call for, beside those of `noise`."""
        one = np.ones(1)
        each = np.arange(self._signal_count)
        present = {_identify(item) for item in noise.components if item.is_estimated}
        candidates = []
        if not self.is_unstated.all():
            candidates.append(Component(STATED, one))
        if self._varies.any():  # The likelihood of a formula allows only for a factor on it.
            return [item for item in candidates if _identify(item) not in present]
        # Noise that is stated as a covariance can only grow as a whole.
        if self._dependence.correlations is None:
            if not self._is_log.all():
                candidates.append(Component(("relative", ""), np.ones(len(each)), variance_of=each))
            if len(np.unique(self._signal[~self.is_unstated])) > 1:
                candidates.append(Component(STATED, np.ones(len(each)), variance_of=each))
        runs = self._dependence.groups["run"]
        run_count = len(np.unique(runs))
        if 1 < run_count < len(runs):
            candidates += [
                Component(("parameter", name), one, "run")
                for name in get_names(self._predictor.parameters)
            ]
        for item in self._observations.layout.inputs:
            grouping = f"input {item.name}"
            if (
                grouping not in self._dependence.groups
                or item.levels
                or item.name in self._observations.layout.time_names
                or self._predictor.runner.is_expensive
            ):
                continue
            firsts = np.unique(self._dependence.groups[grouping], return_index=True)[1]
            if len(firsts) > 1 and np.bincount(runs[firsts]).max() <= _MOST_SETTINGS_PER_RUN:
                candidates.append(Component(("input", item.name), one, grouping))
        return [item for item in candidates if _identify(item) not in present]

    def update_loadings(
        self, noise: NoiseModel, point: Linearisation, candidates: Iterable[Component] = ()
    ) -> NoiseModel:
        """Return `noise` with the loadings at `point`, for its components and for the `candidates`.

        Those of the parameters stay if they were taken at the conditional modes.
        """
        loadings = dict(noise.loadings)
        if noise.shifts is None:
            noise = dataclasses.replace(
                noise, residuals=self._values - point.predicted[self._counted]
            )
            for item, slopes in zip(self._predictor.parameters, point.jacobian.T, strict=True):
                loadings["parameter", item.name] = slopes[self._counted]
        for source in {item.source for item in (*noise.components, *candidates)}:
            if source[0] != "parameter":
                loadings[source] = self._compute_loadings(source, point)
        return dataclasses.replace(noise, loadings=loadings)

    def compute_shared_deviance(self) -> float:
        """Return the part of the deviance that is the same for every model of these readings.

        Without it, a stated noise leaves χ², and an unknown sigma n log(sum of squares / n).
        """
        ordinary = self._dependence.censoring == 0
        is_open = self.is_unstated | self._has_formula
        stated = self._compute_stated(self._values)[ordinary & ~is_open]
        return float(2 * np.log(stated).sum() + (ordinary & is_open).sum())

    def _find_near_limits(self, point: Linearisation) -> Array:
        """Return a mask of the censored readings, and of those predicted near a limit of their signal."""
        censoring = self._dependence.censoring
        predicted = point.predicted[self._counted]
        scatter = self._compute_rms(np.where(censoring, 0, self._values - predicted))[self._signal]
        stated = self._compute_loadings(STATED, point)
        margins = _NEAR_LIMIT * np.where(self.is_unstated, scatter, stated)
        is_near = censoring != 0
        for side in (-1, 1):
            limits = np.full(self._signal_count, np.inf)
            np.minimum.at(
                limits, self._signal[censoring == side], side * self._values[censoring == side]
            )
            is_near |= side * predicted + margins > limits[self._signal]
        return np.asarray(is_near)

    def _compute_loadings(self, source: Source, point: Linearisation) -> Array:
        kind, name = source
        if kind == "stated":
            stated = self._compute_stated(point.predicted[self._counted])
            if not self._varies.any():
                return stated
            sigmas = self._predictor.formulas.evaluate(point.theta[None], point.table)[0]
            return np.where(self._varies, sigmas[self._counted, 0], stated)
        if kind == "unstated":
            return self.is_unstated * self.units[self._signal]
        if kind == "relative":
            return point.predicted[self._counted] * ~self._is_log
        slopes = self._predictor.compute_slopes(point.theta, name)[self._counted]
        return slopes * self._get_input_sigmas(name) if kind == "stated input" else slopes

    def _compute_stated(self, readings: Array) -> Array:
        """Return the stated standard deviations, where `readings` set the size of relative noise."""
        deviations = np.hypot(self._absolute, self._relative * readings)
        # With relative noise alone, a reading of 0 would otherwise count as exact.
        typical = self._compute_rms(deviations)[self._signal]
        is_exact = (deviations <= 1e-9 * typical) & (self._absolute == 0) & ~self.is_unstated
        return np.where(is_exact, np.where(typical > 0, 1e-3 * typical, 1), deviations)

    def _get_input_sigmas(self, name: str) -> Array:
        """Return for each reading the stated error of an input. That of its own row wins."""
        column = self._inputs.index(name)
        declared = self._observations.layout.inputs[column].sigma or 0.0
        return np.nan_to_num(self._observations.data.input_sigmas[self._rows, column], nan=declared)

    def _pool_unstated(self, point: Linearisation) -> Component:
        """Give each signal without a stated sigma a variance to estimate.

        The fit could match all readings of a signal that has only few, and its sigma would collapse.
        Such a signal shares the variance of those in the same unit. If that is not enough either, its
        noise is relative to its size, and at least that of the noisiest other signal.
        """
        signals = self._observations.signals
        jacobian = point.jacobian[self._counted]
        counts = np.bincount(self._signal[self.is_unstated], minlength=len(signals))

        def find_scarce(pools: Array) -> Array:
            sizes = np.bincount(pools, counts).astype(int)
            is_scarce = (sizes > 0) & (sizes <= jacobian.shape[1])
            for pool in np.flatnonzero(is_scarce):
                rows = jacobian[self.is_unstated & (pools[self._signal] == pool)]
                is_scarce[pool] = (
                    sizes[pool] <= ScaledSvd.of(rows, self._predictor.precision).visible.sum()
                )
            return is_scarce[pools] & (counts > 0)

        # Without a unit, only members of one variable, like x[1] and x[2], are known to be alike.
        units = [item.unit or f" {item.name.partition('[')[0]}" for item in signals]
        _, firsts, kinds = np.unique(units, return_index=True, return_inverse=True)
        alone = np.arange(len(signals))
        is_scarce = find_scarce(alone)
        pools = np.where(np.isin(kinds, kinds[is_scarce]), firsts[kinds], alone)
        is_relative = find_scarce(pools)
        pools[is_relative] = len(signals)
        self.units[is_relative] = self._sizes[is_relative]
        residuals = self._values - point.predicted[self._counted]
        scatter = self._compute_rms(
            np.where(self.is_unstated, residuals, self._compute_stated(self._values))
        )
        floors = np.zeros(len(signals) + 1)
        np.maximum.at(floors, pools, (_LEAST_SIGMA * self._sizes / self.units) ** 2)
        floors[-1] = (scatter / self._sizes)[~is_relative].max(initial=_LEAST_SIGMA) ** 2
        variances = floors.copy()
        np.maximum.at(variances, pools, (scatter / self.units) ** 2)
        known = np.array(get_names(signals))
        if (is_scarce & ~is_relative).any():
            self.notes.append(
                f"{join_names(known[is_scarce & ~is_relative])}: too few readings for a sigma, so it "
                "is that of all outputs of their kind."
            )
        if is_relative.any() and len(signals) > 1:
            self.notes.append(
                f"{join_names(known[is_relative])}: too few readings for a sigma, so it is at least "
                f"{100 * floors[-1] ** 0.5:.2g} % of their size, as for the other outputs. "
                "State it in the model."
            )
        return Component(("unstated", ""), variances, "", pools, True, True, floors)

    def _compute_spreads(self) -> Array:
        """Return each signal's standard deviation about its mean, or its size if that is 0."""
        sums = np.bincount(self._signal, self._values, self._signal_count)
        means = sums / self._count_by_signal().clip(1)
        spreads = self._compute_rms(self._values - means[self._signal])
        return np.where(spreads > _LEAST_SIGMA * self._sizes, spreads, self._sizes)

    def _count_by_signal(self) -> Array:
        return np.bincount(self._signal, minlength=self._signal_count)

    def _compute_rms(self, values: Array) -> Array:
        """Return each signal's root mean square of `values`."""
        return np.sqrt(
            np.bincount(self._signal, values**2, self._signal_count)
            / self._count_by_signal().clip(1)
        )


def _declare(source: Source, grouping: str = "") -> Component:
    """Return a component whose loadings are its standard deviations as they were stated."""
    return Component(source, np.ones(1), grouping, is_estimated=False, is_declared=True)


def _identify(component: Component) -> tuple[Source, str, int]:
    return component.source, component.grouping, len(component.variances)
