"""The rigs that measure a mixture's liquid alone: its tie lines, heat of mixing and dilute solutions."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

import procdoe as doe
from flowsheets.arrays import Array, apply, as_array, exp, stack
from flowsheets.mixtures.liquids import SHARE, Liquids, Values, scatter
from flowsheets.mixtures.mixture import (
    Mixture,
    MixtureLike,
    Range,
    as_mixture,
    build_feed_constraints,
    build_feed_inputs,
    build_fraction_outputs,
    build_temperature_input,
    get_feed,
)
from flowsheets.mixtures.stability import find_least_stable
from flowsheets.mixtures.still import keep_out_of_gap
from flowsheets.thermo import ZERO_CELSIUS

_LEAST_SHARE = 0.2  # Of each phase in a planned tie-line cell, so that it can be sampled.
# A table's α above the first of these was fitted to vapours, and the second is usual for two liquids.
_HIGHEST_ALPHA = 0.35
_LIQUID_ALPHA = 0.2


def tie_line_model(
    mixture: MixtureLike,
    *,
    temperatures: Range = 25,
    sigma: float | Mapping[str, float] = 0.003,
    relative_sigma: float | None = None,
    sigma_temperature: float | None = None,
    sigma_x: float | None = None,
    shortest: float = 0.25,
) -> doe.ImplicitModel:
    """Build a cell in which two liquid phases settle, and are both analysed.

    The inputs are `T` and, with three or more components, the overall mole fractions `x_<name>`. The
    outputs are the mole fractions `xI_<name>` in the phase that is richer in the first component, and
    `xII_<name>` in the other. Where the liquid does not split, the two are equal.

    Parameters
    ----------
    mixture : Mixture, or list of Component or str
        List the two solvents first. Each takes the rest in its own phase, and has no output there.
    temperatures : float or (float, float), default 25
        The temperature or its range, in °C.
    sigma : float or dict, default 0.003
        The standard deviation of a mole fraction. A dict names the components that are analysed.
    relative_sigma : float, optional
        A further standard deviation, in proportion to the mole fraction.
    sigma_temperature, sigma_x : float, optional
        The standard deviations of the inputs. By default they are exact.
    shortest : float, default 0.25
        The shortest tie line that a design may choose, as half the sum of the phases' differences.

    Returns
    -------
    ImplicitModel

    Examples
    --------
    >>> import flowsheets
    >>> cell = flowsheets.tie_line_model(["1-butanol", "water"], temperatures=(20, 80))
    >>> [item.name for item in cell.outputs], cell.simulate([[80]]).round(2).tolist()
    (['xI_water', 'xII_1-butanol'], [[0.4, 0.02]])
    """
    whole = as_mixture(mixture)
    if not whole.binaries.can_split:
        raise doe.InputError("Wilson's equation cannot give two liquids. Use 'nrtl' or 'uniquac'.")
    if alphas := whole.binaries.list_high_alphas(_HIGHEST_ALPHA):
        values = dict.fromkeys(alphas, _LIQUID_ALPHA)
        if isinstance(mixture, Mixture):
            raise doe.InputError(
                f"The table's {', '.join(alphas)} is too high for NRTL to match tie lines. Give the "
                f"Mixture values={values}, as is usual for two liquids, or a value of your own."
            )
        whole = Mixture(mixture, values=values)
    liquids = Liquids(whole)
    # Two components have one tie line at each temperature. Its middle then serves as the feed.
    is_binary = len(whole.components) == 2

    def get_overall(s: Values, inputs: Values) -> Array:
        return stack([s["middle"], 1 - s["middle"]]) if is_binary else get_feed(whole, inputs)

    def equations(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        split = liquids.get_split(s, get_overall(s, inputs))
        residuals = scatter(
            liquids.names, liquids.compute_residuals(split, _get_kelvins(inputs), p)
        )
        length = apply(ca.fabs, split.second - split.first).sum() / 2
        residuals["tie_length"] = s["tie_length"] - length
        if is_binary:
            residuals["middle"] = ca.if_else(length > 0, s[SHARE], s["middle"]) - 0.5
        return residuals

    def measure(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        split = liquids.get_split(s, get_overall(s, inputs))
        is_second_richer = apply(ca.gt, split.log_ratios[0], 0)
        rich = apply(ca.if_else, is_second_richer, split.second, split.first)
        poor = apply(ca.if_else, is_second_richer, split.first, split.second)
        names = liquids.name_components
        return scatter(names("xI"), rich) | scatter(names("xII"), poor)

    def restart(s: Values, inputs: Values, p: Values) -> list[dict[str, Any]]:
        x = get_overall(s, inputs)
        temperature = _get_kelvins(inputs)
        if not is_binary:
            return liquids.test_phases(s, x, temperature, p)[0]
        log_gammas = whole.binaries.prepare(temperature[None], p)
        x = np.where(s[SHARE] > 0, x, find_least_stable(log_gammas, len(temperature)))
        starts, _ = liquids.test_phases(s, x, temperature, p)
        for start in starts:
            split = liquids.get_split(start, x)
            start |= {"middle": (split.first[0] + split.second[0]) / 2, SHARE: 0.5}
        return starts

    def review(s: Values, inputs: Values, p: Values) -> list[str]:
        if count := np.count_nonzero(s[SHARE] == 0):
            return [f"At {count} of the points, the model's liquid does not split.", *whole.notes]
        return whole.notes

    unknowns = [*liquids.build_unknowns(), doe.Unknown("tie_length", 0)]
    constraints = [doe.Constraint("tie_length", lower=shortest, probability=0.5)]
    if is_binary:
        unknowns.append(doe.Unknown("middle", 0.5, 0, 1))
    else:
        constraints.append(doe.Constraint(SHARE, lower=_LEAST_SHARE, probability=0.5))
    return doe.ImplicitModel(
        equations,
        inputs=[
            *([] if is_binary else build_feed_inputs(whole, sigma_x)),
            build_temperature_input(temperatures, sigma_temperature),
        ],
        parameters=whole.binaries.build_parameters(),
        outputs=[
            *build_fraction_outputs(whole, "xI", sigma, 0, relative_sigma),
            *build_fraction_outputs(whole, "xII", sigma, 1, relative_sigma),
        ],
        unknowns=unknowns,
        measure=measure,
        constraints=[*build_feed_constraints(whole), *constraints],
        restart=restart,
        review=review,
    )


def excess_enthalpy_model(
    mixture: MixtureLike,
    *,
    temperatures: Range = 25,
    sigma: float = 10,
    relative_sigma: float | None = None,
    sigma_temperature: float | None = None,
    sigma_x: float | None = None,
    two_liquids: bool = False,
) -> doe.ImplicitModel:
    """Build a calorimeter that measures the heat of mixing.

    The inputs are the mole fractions `x_<name>` and `T`. The output is the excess enthalpy `hE` in
    J/mol, which is positive if mixing takes up heat. Of a liquid that splits, it covers both phases.

    Parameters
    ----------
    mixture : Mixture, or list of Component or str
        The mixture, or its components.
    temperatures : float or (float, float), default 25
        The temperature or its range, in °C.
    sigma, relative_sigma : float
        The noise of `hE`, as for an Output. The default is 10 J/mol.
    sigma_temperature, sigma_x : float, optional
        The standard deviations of the inputs. By default they are exact.
    two_liquids : bool, default False
        Whether a design may choose runs in which the liquid splits.

    Returns
    -------
    ImplicitModel

    Examples
    --------
    >>> import flowsheets
    >>> flowsheets.excess_enthalpy_model(["acetone", "chloroform"]).simulate([[0.5, 25]]).round()
    array([[-639.]])
    """
    whole = as_mixture(mixture)
    liquids = Liquids(whole)

    def equations(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        split = liquids.get_split(s, get_feed(whole, inputs))
        return scatter(liquids.names, liquids.compute_residuals(split, _get_kelvins(inputs), p))

    def measure(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        split = liquids.get_split(s, get_feed(whole, inputs))
        return {"hE": liquids.compute_excess_enthalpy(split, _get_kelvins(inputs), p)[0]}

    def restart(s: Values, inputs: Values, p: Values) -> list[dict[str, Array]]:
        return liquids.test_phases(s, get_feed(whole, inputs), _get_kelvins(inputs), p)[0]

    return doe.ImplicitModel(
        equations,
        inputs=[
            *build_feed_inputs(whole, sigma_x),
            build_temperature_input(temperatures, sigma_temperature),
        ],
        parameters=whole.binaries.build_parameters(),
        outputs=[doe.Output("hE", sigma, "J/mol", relative_sigma=relative_sigma)],
        unknowns=liquids.build_unknowns(),
        measure=measure,
        constraints=[*build_feed_constraints(whole), *keep_out_of_gap(whole, two_liquids)],
        restart=restart,
        review=lambda *_: whole.notes,
    )


def infinite_dilution_model(
    mixture: MixtureLike,
    *,
    temperatures: Range = 25,
    pairs: Sequence[tuple[str, str]] | None = None,
    relative_sigma: float = 0.03,
    sigma_temperature: float | None = None,
) -> doe.ImplicitModel:
    """Build a rig that measures activity coefficients at infinite dilution, as a dilutor does.

    The input is `T`, and the outputs are called `gamma_<solute>_in_<solvent>`.

    Parameters
    ----------
    mixture : Mixture, or list of Component or str
        The mixture, or its components.
    temperatures : float or (float, float), default 25
        The temperature or its range, in °C.
    pairs : list of (str, str), optional
        Each solute that is measured, with its solvent. The default is all ordered pairs.
    relative_sigma : float, default 0.03
        The standard deviation of a reading, as a share of it.
    sigma_temperature : float, optional
        The standard deviation of `T`. By default it is exact.

    Returns
    -------
    ImplicitModel

    Examples
    --------
    >>> import flowsheets
    >>> rig = flowsheets.infinite_dilution_model(["ethanol", "water"], pairs=[("ethanol", "water")])
    >>> rig.outputs[0].name, rig.simulate([[80]]).round(1).item()
    ('gamma_ethanol_in_water', 5.4)
    """
    whole = as_mixture(mixture)
    names = [item.name for item in whole.components]
    places = {(names[i], names[j]): (i, j) for i, j in itertools.permutations(range(len(names)), 2)}
    chosen = list(places if pairs is None else map(tuple, pairs))
    if not chosen or not places.keys() >= set(chosen):
        raise doe.InputError(
            f"`pairs` must list solutes with their solvents, like [{next(iter(places))}]."
        )
    outputs = {f"gamma_{pair[0]}_in_{pair[1]}": places[pair[0], pair[1]] for pair in chosen}

    def equations(s: Values, inputs: Values, p: Values) -> dict[str, Any]:
        log_gammas = whole.binaries.prepare(_get_kelvins(inputs), p)
        gammas = exp(log_gammas(np.eye(len(names))))  # Each column is a pure solvent.
        return {name: s[name] - gammas[place] for name, place in outputs.items()}

    return doe.ImplicitModel(
        equations,
        inputs=[build_temperature_input(temperatures, sigma_temperature)],
        parameters=whole.binaries.build_parameters(),
        outputs=[doe.Output(name, relative_sigma=relative_sigma) for name in outputs],
        unknowns=[doe.Unknown(name) for name in outputs],
        review=lambda *_: whole.notes,
    )


def _get_kelvins(inputs: Values) -> Array:
    return as_array(inputs["T"] + ZERO_CELSIUS)
