"""What is known of the parameters before any experiment, as a normal distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from procdoe.core import checks
from procdoe.core.aliases import Array, Prior
from procdoe.core.errors import InputError
from procdoe.core.variables import Parameter, get_free_mask, get_names, get_values


@dataclass(frozen=True, eq=False)
class NormalPrior:
    """Says that R (u − mean) is standard normal, where u is each free parameter or its logarithm."""

    root: Array  # R, with shape (any, free parameters). Without a prior, it has no rows.
    mean: Array
    is_log: Array
    # For a uniform prior, the reciprocal of its standard deviation, and otherwise 0. A fit gains
    # nothing from it but the bounds. A design takes it as a normal prior of the same variance.
    uniform_root: Array

    def compute_design_root(self, theta: Array) -> Array:
        """Return R (any, parameters), such that RᵀR is the prior's information at `theta`."""
        uniform = np.diag(self.uniform_root / np.where(self.is_log, theta, 1))
        return np.vstack([self.linearise(theta[None])[0, :, :-1], uniform[self.uniform_root > 0]])

    def linearise(self, thetas: Array) -> Array:
        """Return the prior's whitened [J, r] at `thetas`, as an array (thetas, any, parameters + 1)."""
        positive = np.where(self.is_log, thetas, 1)
        with np.errstate(all="ignore"):
            gaps = self.mean - np.where(self.is_log, np.log(positive), thetas)
            return np.dstack([self.root / positive[:, None], gaps @ self.root.T])

    def marginalise(self, kept: Array) -> "NormalPrior":
        """Return the prior of the parameters in the mask `kept` alone."""
        if kept.all() or not len(self.root):
            root = self.root[:, kept]
        else:
            root = null_space(self.root[:, ~kept].T, 0).T @ self.root[:, kept]
        return NormalPrior(root, self.mean[kept], self.is_log[kept], self.uniform_root[kept])


def build_prior(prior: Prior | None, parameters: Sequence[Parameter]) -> NormalPrior:
    """Check a problem's `prior`, and return it for the free ones among the `parameters`.

    It is a dict by name, or a covariance of all parameters or of the free ones. What it says of a
    fixed parameter is dropped.
    """
    known = get_names(parameters)
    free = get_free_mask(parameters)
    mean = get_values(parameters)
    is_log = np.zeros(len(known), dtype=bool)
    uniform_root = np.zeros(len(known))
    if prior is None or isinstance(prior, Mapping):
        root = np.zeros((len(prior or {}), len(known)))
        for row, (name, entry) in enumerate((prior or {}).items()):
            column = known.index(checks.require_choice(name, "parameter", known))
            if free[column] and isinstance(entry, str) and entry == "uniform":
                is_log[column] = parameters[column].log
                uniform_root[column] = np.sqrt(12) / _measure_range(parameters[column])
            elif free[column]:
                mean[column], deviation, is_log[column] = _check_entry(entry, parameters[column])
                root[row, column] = 1 / deviation
        root = root[root.any(axis=1)][:, free]
        return NormalPrior(root, mean[free], is_log[free], uniform_root[free])
    matrix = checks.require_array(prior, "The prior covariance")
    if matrix.shape == (len(known),) * 2:
        matrix = matrix[np.ix_(free, free)]
    covariance = checks.require_covariance(matrix, int(free.sum()), "The prior covariance")
    # Factorising the correlations keeps the digits where the parameters differ widely in size.
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    root = np.linalg.inv(np.linalg.cholesky(correlation)) / deviations
    return NormalPrior(root, mean[free], is_log[free], uniform_root[free])


def _measure_range(parameter: Parameter) -> float:
    """Return the distance between a parameter's bounds, or their logarithms if it has `log=True`."""
    bounds = np.array([parameter.lower, parameter.upper])
    if np.isinf(bounds).any() or (parameter.log and parameter.lower <= 0):
        raise InputError(
            f"The prior of {parameter.name!r} is uniform, so give it both bounds, above 0 if it has "
            "log=True."
        )
    return float(np.ptp(np.log(bounds) if parameter.log else bounds))


def _check_entry(entry: Any, parameter: Parameter) -> tuple[float, float, bool]:
    """Return the mean and the standard deviation of one entry, and whether they are those of ln θ."""
    name = parameter.name
    match entry if isinstance(entry, tuple | list) else (parameter.value, entry):
        case mean, deviation, *rest if rest in ([], ["log"]):
            if rest and parameter.value <= 0:
                raise InputError(
                    f"The prior of {name!r} is on its logarithm, so give it a value above 0."
                )
            return (
                checks.require_number(mean, f"The prior mean of {name!r}"),
                checks.require_positive(deviation, f"The prior deviation of {name!r}"),
                bool(rest),
            )
    raise InputError(
        f"The prior of {name!r} must be sd, (mean, sd), (mean, sd, 'log') or 'uniform', "
        f"but is {entry!r}."
    )
