"""Activity coefficients γ of a liquid with any number of components, by local-composition models.

They correct Raoult's law for a liquid that is not ideal: yᵢ P = xᵢ γᵢ P°ᵢ(T). The public functions take
lists. Those that compute ln γ take the arrays of `flowsheets.arrays`.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from flowsheets.arrays import QUIET, Array, exp, log, stack

Table = Sequence[Sequence[Any]]  # A square matrix, indexed as [i][j].
_HALF_COORDINATION = 5  # z/2, with UNIQUAC's usual coordination number z = 10.


@QUIET
def nrtl(x: Sequence[Any], tau: Table, alpha: float | Table = 0.3) -> list[Any]:
    """Return the activity coefficients of the NRTL model (Renon and Prausnitz 1968).

    ln γᵢ = Mᵢ + Σⱼ xⱼ Gᵢⱼ (τᵢⱼ − Mⱼ) / Sⱼ, where Gᵢⱼ = exp(−αᵢⱼ τᵢⱼ), Sⱼ = Σₖ xₖ Gₖⱼ and
    Mⱼ = Σₖ xₖ τₖⱼ Gₖⱼ / Sⱼ. All arguments may hold floats or CasADi symbols.

    Parameters
    ----------
    x : sequence
        The mole fractions of the liquid, one for each of the n components.
    tau : n × n table
        The interaction parameters τᵢⱼ. `tau[i][i]` must be 0.
    alpha : float or n × n table, default 0.3
        The non-randomness αᵢⱼ: one number, or one for each pair.

    Returns
    -------
    list
        The n activity coefficients γᵢ.

    Examples
    --------
    >>> import flowsheets
    >>> gammas = flowsheets.nrtl([0.3, 0.7], [[0, 0.5], [1.2, 0]])
    >>> [round(gamma, 3) for gamma in gammas]
    [1.994, 1.171]
    """
    is_single = isinstance(alpha, numbers.Real) or getattr(alpha, "shape", None) in ((), (1, 1))
    alphas: Any = [[alpha]] if is_single else alpha
    taus = stack(map(stack, tau))
    weights = exp(-stack(map(stack, alphas)) * taus)
    return _list_gammas(compute_log_nrtl(taus, weights, stack(x)))


@QUIET
def wilson(x: Sequence[Any], lambdas: Table) -> list[Any]:
    """Return the activity coefficients of Wilson's (1964) model.

    ln γᵢ = 1 − ln Sᵢ − Σₖ xₖ Λₖᵢ / Sₖ, where Sᵢ = Σⱼ xⱼ Λᵢⱼ. All arguments may hold floats or CasADi
    symbols.

    Parameters
    ----------
    x : sequence
        The mole fractions of the liquid, one for each of the n components.
    lambdas : n × n table
        The interaction parameters Λᵢⱼ. `lambdas[i][i]` must be 1.

    Returns
    -------
    list
        The n activity coefficients γᵢ.

    Examples
    --------
    >>> import flowsheets
    >>> gammas = flowsheets.wilson([0.3, 0.7], [[1, 0.2], [0.8, 1]])
    >>> [round(gamma, 3) for gamma in gammas]
    [1.722, 1.198]
    """
    return _list_gammas(compute_log_wilson(stack(map(stack, lambdas)), stack(x)))


@QUIET
def uniquac(x: Sequence[Any], tau: Table, r: Sequence[float], q: Sequence[float]) -> list[Any]:
    """Return the activity coefficients of the UNIQUAC model (Abrams and Prausnitz 1975).

    ln γᵢ is the sum of a combinatorial part, from the sizes and shapes of the molecules, and a
    residual part, from their interactions. Nothing is divided by a mole fraction, so each may be 0.
    All arguments may hold floats or CasADi symbols.

    Parameters
    ----------
    x : sequence
        The mole fractions of the liquid, one for each of the n components.
    tau : n × n table
        The interaction parameters τᵢⱼ. `tau[i][i]` must be 1.
    r : sequence of float
        The relative volume of each component's molecule.
    q : sequence of float
        The relative surface area of each component's molecule.

    Returns
    -------
    list
        The n activity coefficients γᵢ.

    Examples
    --------
    >>> import flowsheets
    >>> tau = [[1, 0.8], [0.9, 1]]
    >>> gammas = flowsheets.uniquac([0.3, 0.7], tau, r=[2.11, 0.92], q=[1.97, 1.4])
    >>> [round(gamma, 3) for gamma in gammas]
    [1.657, 1.172]
    """
    return _list_gammas(compute_log_uniquac(stack(map(stack, tau)), r, q, stack(x)))


def compute_log_nrtl(tau: Array, weights: Array, x: Array) -> Array:
    """Return NRTL's ln γ. The `weights` are G."""
    weighted = tau * weights
    total = _multiply_transposed(weights, x)
    mean = _multiply_transposed(weighted, x) / total
    shares = x / total
    return mean + _multiply(weighted, shares) - _multiply(weights, shares * mean)


def compute_log_wilson(lambdas: Array, x: Array) -> Array:
    """Return Wilson's ln γ."""
    total = _multiply(lambdas, x)
    return 1 - log(total) - _multiply_transposed(lambdas, x / total)


def compute_log_uniquac(tau: Array, r: Sequence[float], q: Sequence[float], x: Array) -> Array:
    """Return UNIQUAC's ln γ."""
    volumes, areas = np.reshape([r, q], (2, -1, *[1] * (x.ndim - 1)))
    relative_volume = volumes / (x * volumes).sum(
        axis=0
    )  # The volume fraction over the mole fraction.
    relative_area = areas / (x * areas).sum(axis=0)
    shape = relative_volume / relative_area
    combinatorial = 1 - relative_volume + log(relative_volume)
    combinatorial -= _HALF_COORDINATION * areas * (1 - shape + log(shape))
    # The residual part is Wilson's equation in the area fractions, with τ transposed.
    return combinatorial + areas * compute_log_wilson(tau.swapaxes(0, 1), x * relative_area)


def _multiply(matrix: Array, vector: Array) -> Array:
    return np.einsum("ij...,j...->i...", matrix, vector)


def _multiply_transposed(matrix: Array, vector: Array) -> Array:
    return _multiply(matrix.swapaxes(0, 1), vector)


def _list_gammas(logs: Array) -> list[Any]:
    gammas = exp(logs)
    return gammas[:, 0].tolist() if gammas.shape[1] == 1 else list(gammas)
