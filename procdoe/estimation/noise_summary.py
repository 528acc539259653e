"""The noise that a fit has used: by name for the next design, and in one sentence for the user."""

import math
from collections import defaultdict

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import join_names
from procdoe.core.variables import get_names
from procdoe.estimation.observations import Observations
from procdoe.noise.components import Component, NoiseModel
from procdoe.noise.estimate import NoiseEstimate

# A component that was found in the data is mentioned if it makes this share of some reading's variance.
_NOTICEABLE = 0.05
_MOST_NAMED = 6


def summarise_noise(observations: Observations, noise: NoiseModel, units: Array) -> NoiseEstimate:
    """Return what `noise` adds to the declarations, for planning further runs.

    Where only the readings' own cells state an error, new runs get the median of those.
    """
    signals = observations.signals
    known = get_names(signals)
    readings = observations.readings
    each = np.arange(len(signals))
    excess = np.zeros(len(signals))
    sigmas = {}
    relative_sigmas = {}
    input_sigmas = {}
    spreads: dict[str, dict[str, float]] = defaultdict(dict)
    for item, column in zip(
        observations.layout.inputs, observations.data.input_sigmas.T, strict=True
    ):
        if item.sigma is None and not np.isnan(column).all():
            input_sigmas[item.name] = float(np.nanmedian(column))
    stated_inputs = {
        item.name: item.sigma or 0 for item in observations.layout.inputs
    } | input_sigmas
    stated_spreads = {item.name: item.between for item in observations.declared}
    for component in noise.components:
        kind, name = component.source
        if not component.is_estimated:
            continue
        variances = component.variances[component.get_indices(each)]
        touched = _find_noticeable(noise, component)
        if kind == "unstated":
            sigmas = {known[k]: float(units[k] * variances[k] ** 0.5) for k in touched}
        elif kind == "stated":
            excess[touched] += variances[touched]
        elif kind == "relative":
            relative_sigmas = {known[k]: float(variances[k] ** 0.5) for k in touched}
        elif kind == "input" and len(touched):
            input_sigmas[name] = math.hypot(stated_inputs[name], variances[0] ** 0.5)
        elif kind == "parameter" and (len(touched) or component.is_declared):
            stated = stated_spreads[name].get(component.grouping) or 0
            spreads[name][component.grouping] = max(math.hypot(stated, variances[0] ** 0.5), 1e-150)
    for name in relative_sigmas.keys() & sigmas.keys():
        # The data cannot show that readings below their smallest one are any more precise.
        sizes = np.abs(noise.loadings["relative", ""][noise.dependence.signal == known.index(name)])
        sigmas[name] = max(sigmas[name], relative_sigmas[name] * float(sizes.min()) / 2)
    factors = {known[k]: float(np.sqrt(1 + excess[k])) for k in np.flatnonzero(excess)}
    for k in np.unique(readings.signal[~np.isnan(readings.sigma)]):
        signal = signals[k]
        if not (
            signal.states_noise or signal.name in sigmas or observations.covariance is not None
        ):
            typical = np.nanmedian(readings.sigma[readings.signal == k])
            sigmas[signal.name] = float(typical) * factors.get(signal.name, 1)
    times = {
        known[k]: float(noise.correlation_times[k]) for k in np.flatnonzero(noise.is_time_estimated)
    }
    return NoiseEstimate(sigmas, factors, relative_sigmas, times, input_sigmas, dict(spreads))


def describe_noise(noise: NoiseModel, estimate: NoiseEstimate, is_checked: bool) -> str:
    """Say in one sentence which noise was used, and why."""
    found = {item.source for item in noise.components if not item.is_declared}
    causes = [
        f"{name} scatters {factor:.2g} times as much as stated"
        for name, factor in estimate.factors.items()
    ]
    causes += [
        f"the scatter of {name} grows with the reading, by {100 * share:.2g} % of it"
        for name, share in estimate.relative_sigmas.items()
    ]
    causes += [
        f"{name} varies between runs by {spreads['run']:.2g}"
        for name, spreads in estimate.spreads.items()
        if ("parameter", name) in found and "run" in spreads
    ]
    causes += [
        f"the input {name} has an error of {sigma:.2g}"
        for name, sigma in estimate.input_sigmas.items()
        if ("input", name) in found
    ]
    causes += [
        f"the noise of {name} drifts, with a correlation time of {time:.2g}"
        for name, time in estimate.correlation_times.items()
    ]
    if causes:
        return (
            f"The noise was adjusted, since the data look as if {join_names(causes, _MOST_NAMED)}."
        )
    basis = (
        "as stated" if noise.is_known else "as declared, with its size estimated from the residuals"
    )
    reason = (
        "since the data do not contradict that"
        if is_checked
        else "and was not checked against the data"
    )
    return f"The noise is {basis}, {reason}."


def _find_noticeable(noise: NoiseModel, component: Component) -> Array:
    """Return the signals in whose readings a component counts. A declared one counts wherever it acts."""
    shares = noise.compute_variances(component) / noise.covariance.deviations**2
    return np.unique(
        noise.dependence.signal[shares > (0 if component.is_declared else _NOTICEABLE)]
    )
