"""The binary interaction parameters of a mixture: their names, their first values, and their sources.

Each ordered pair of components i, j has a term aᵢⱼ + bᵢⱼ/T. It is NRTL's τᵢⱼ, Wilson's ln Λᵢⱼ or
UNIQUAC's ln τᵢⱼ. NRTL also has one αᵢⱼ for each pair. A value is the user's if there is one, or else
that of ChemSep's table, or else an estimate from UNIFAC, or else a placeholder.
"""

import dataclasses
import itertools
import math
import numbers
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

import procdoe as doe
from flowsheets.arrays import Array, as_array
from flowsheets.mixtures import first_values
from flowsheets.mixtures.first_values import DEFAULT_ALPHA, TABLES, Pair
from flowsheets.mixtures.stability import LogGammas
from flowsheets.substances import resolve_components
from flowsheets.thermo import Component

# The kinds of parameter that each of the tables holds.
_TABULATED_KINDS = {"nrtl": ("b", "alpha"), "wilson": ("a", "b"), "uniquac": ("b",)}
_ALPHA_BOUNDS = (0.05, 1)  # For an estimated alpha. They are widened to hold its first value.
# The least typical size of each kind, since a value near 0 is no more certain than a large one.
_MIN_SCALES = {"a": 0.3, "b": 100.0}
# The notes on where values come from. Each gets the labels of the pairs that it holds for.
_TABULATED = "The model's own values for {pairs} come from the table {table} of the thermo package."
_REJECTED = "The table {table} is far from UNIFAC for {pairs}, and is passed over there."
_ESTIMATED = "The model's own values for {pairs} are estimated from modified UNIFAC."
_ARBITRARY = (
    "No table has {pairs}, so the model's own values are arbitrary. Until a fit, a plan is rough."
)
_IDEAL = "No table has {pairs}, and nothing is estimated there, so a and b are 0."


def tabulated_binaries(
    components: Sequence[Component | str], activity: str = "nrtl"
) -> dict[str, float]:
    """Look up the binary parameters of a mixture in ChemSep's tables, from the `thermo` package.

    This needs the `properties` extra. A pair whose excess Gibbs energy is far from that of UNIFAC is
    left out.

    Parameters
    ----------
    components : list of Component or str
        2 to 12 components, or their names or CAS numbers.
    activity : {"nrtl", "wilson", "uniquac"}, default "nrtl"
        The activity model.

    Returns
    -------
    dict
        The values by the names that `Mixture` takes, for those pairs that the table has.

    Examples
    --------
    >>> import flowsheets
    >>> values = flowsheets.tabulated_binaries([flowsheets.METHANOL, flowsheets.WATER])
    >>> {name: round(value, 1) for name, value in values.items()}
    {'b12': -95.1, 'b21': 399.0, 'alpha12': 0.3}
    """
    activity = _check_activity(activity)
    parts = resolve_components(components)
    values: dict[str, float] = {}
    for i, j in itertools.combinations(range(len(parts)), 2):
        ends = parts[i], parts[j]
        pair = first_values.look_up_pair(ends, activity)
        if pair and not first_values.is_grossly_wrong(ends, activity, pair):
            values |= dict(zip(_list_names(i, j, len(parts), activity), pair, strict=False))
    return {name: v for name, v in values.items() if _get_kind(name) in _TABULATED_KINDS[activity]}


class BinaryParameters:
    """The binary parameters of one mixture, and the activity coefficients that follow from them.

    The arguments are those of `Mixture`.

    Attributes
    ----------
    names
        For each pair of indices i < j: the names of aᵢⱼ, aⱼᵢ, bᵢⱼ and bⱼᵢ, and then of NRTL's αᵢⱼ.
    values
        The first or fixed value of each.
    notes
        Where those come from.
    """

    def __init__(
        self,
        components: Sequence[Component],
        activity: str,
        values: Mapping[str, float],
        estimate: Sequence[str] | None,
        vapour: str,
    ) -> None:
        self.activity = _check_activity(activity)
        self.can_split = self.activity != "wilson"
        self._components = components
        self.names = {
            pair: _list_names(*pair, len(components), self.activity)
            for pair in itertools.combinations(range(len(components)), 2)
        }
        self.values = {name: 0.0 for names in self.names.values() for name in names}
        if not isinstance(values, Mapping) or not all(
            isinstance(v, numbers.Real) and math.isfinite(v) for v in values.values()
        ):
            raise doe.InputError(
                "`values` must be a dict of numbers by name, like {'b12': -30, 'b21': 620}."
            )
        self._check_names(values)
        self._estimated = self._expand_kinds(["b"] if estimate is None else estimate)
        labels = defaultdict(list)
        for (i, j), names in self.names.items():
            pair, notes = self._choose_values((components[i], components[j]), names, values)
            self.values |= {
                name: values.get(name, own) for name, own in zip(names, pair, strict=False)
            }
            for note in notes:
                labels[note].append(f"{components[i].name}–{components[j].name}")
        self._vapour = vapour
        self._given = list(values)
        self.notes = [
            note.format(pairs=", ".join(pairs), table=TABLES[self.activity])
            for note, pairs in labels.items()
        ]

    def build_parameters(self) -> list[doe.Parameter]:
        """Return the parameters that are to be estimated, at their first values."""
        parameters = []
        contexts = {
            name: self._describe_pair(*pair) for pair, names in self.names.items() for name in names
        }
        for name in self._estimated:
            value = self.values[name]
            kind = _get_kind(name)
            if kind == "alpha":
                low, high = _ALPHA_BOUNDS
                item = doe.Parameter(name, value, lower=min(value, low), upper=max(value, high))
            else:
                scale = max(abs(value), _MIN_SCALES[kind])
                item = doe.Parameter(name, value, scale, unit="K" if kind == "b" else "")
            parameters.append(dataclasses.replace(item, context=contexts[name]))
        return parameters

    def list_high_alphas(self, limit: float) -> list[str]:
        """Return the names of the α above `limit` that come from the table, and are not estimated."""
        chosen = {*self._given, *self._estimated}
        alphas = (name for names in self.names.values() for name in names[4:] if name not in chosen)
        return [name for name in alphas if self.values[name] > limit]

    def select_estimates(self, fit: doe.Fit) -> dict[str, float]:
        """Return a fit's values of the estimated parameters, if it is a fit of this mixture."""
        own = {item.name: item.context for item in self.build_parameters()}
        theirs = (
            {item.name: item.context for item in fit.parameters} if isinstance(fit, doe.Fit) else {}
        )
        for name, context in own.items():
            if name not in theirs or theirs[name] not in ("", context):
                raise doe.InputError(
                    f"The fit has no {name} of {context}. Pass the Mixture that the fitted models were "
                    "built from."
                )
        return {name: fit.values[name] for name in own}

    def prepare(self, temperature: Array, p: Mapping[str, Any]) -> LogGammas:
        """Return the function from x to ln γ at a temperature in K. `p` has the estimated parameters."""
        values = {**self.values, **p}
        count = len(self._components)
        zero = 0 * temperature
        terms = [[zero] * count for _ in range(count)]
        alphas = [[zero] * count for _ in range(count)]
        for (i, j), names in self.names.items():
            pair = Pair(*(as_array(values[name]) for name in names))  # type: ignore[arg-type]
            terms[i][j] = pair.a12 + pair.b12 / temperature
            terms[j][i] = pair.a21 + pair.b21 / temperature
            alphas[i][j] = alphas[j][i] = zero + pair.alpha12
        return first_values.prepare_log_gammas(
            self._components, self.activity, np.array(terms), np.array(alphas)
        )

    def _describe_pair(self, i: int, j: int) -> str:
        """Return all that the estimates of one pair hold for."""
        first, second = (
            self._components[k].known_as or self._components[k].name.lower() for k in (i, j)
        )
        fixed = (
            f"{name} = {self.values[name]:g}"
            for name in self.names[i, j]
            if name not in self._estimated
        )
        return ", ".join(
            [f"{self.activity} for {first}–{second}", *fixed, f"{self._vapour} vapour"]
        )

    def _choose_values(
        self, ends: tuple[Component, Component], names: Sequence[str], given: Mapping[str, float]
    ) -> tuple[Pair, list[str]]:
        """Return the values of one pair that stand in for those not `given`, and the notes on them."""
        activity = self.activity
        # Complete values, and components of the user's own, must work without the extra.
        if all(name in given for name in names if _get_kind(name) in _TABULATED_KINDS[activity]):
            return Pair(), []
        alpha = given.get(names[-1], DEFAULT_ALPHA)
        is_known = all(item.cas for item in ends)
        terms = [name for name in names[:4] if name in given]
        notes = []
        if is_known and (pair := first_values.look_up_pair(ends, activity)):
            if first_values.is_grossly_wrong(ends, activity, pair):
                notes.append(_REJECTED)
            elif terms and _get_kind(terms[0]) == "a" and not given.keys() >= {*names[2:4]}:
                raise doe.InputError(
                    f"The table's {' and '.join(names[2:4])} would not suit your {terms[0]}. Give them "
                    "too, as 0 if nothing depends on the temperature."
                )
            elif (
                names[4:] and names[4] in given and not terms
            ):  # The table's b suit only its own alpha.
                curves = first_values.compute_curves(ends, activity, pair)
                return first_values.fit_pair(ends, activity, alpha, curves), [_TABULATED]
            else:
                return pair, [_TABULATED]
        if terms:
            return Pair(), notes
        if is_known and (unifac := first_values.compute_unifac(ends)) is not None:
            return first_values.fit_pair(ends, activity, alpha, unifac), [*notes, _ESTIMATED]
        placeholders = zip(names, first_values.make_placeholder(activity), Pair(), strict=False)
        pair = Pair(*(own if name in self._estimated else zero for name, own, zero in placeholders))
        return pair, [_ARBITRARY if set(names) & set(self._estimated) else _IDEAL]

    def _expand_kinds(self, estimate: Sequence[str]) -> list[str]:
        """Return the names to estimate. In `estimate`, a kind without numbers stands for all pairs."""
        wanted = [estimate] if isinstance(estimate, str) else list(estimate)
        kinds = {name: _get_kind(name) for name in self.values}
        self._check_names(name for name in wanted if name not in kinds.values())
        if not wanted:
            raise doe.InputError(
                "`estimate` is empty. Name a parameter such as 'b12', or 'b' for all pairs."
            )
        return [name for name, kind in kinds.items() if name in wanted or kind in wanted]

    def _check_names(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.values:
                raise doe.InputError(
                    f"The mixture has no binary parameter {name!r}. Its components count from 1 to "
                    f"{len(self._components)}, and the first pair has {', '.join(self.names[0, 1])}."
                )


def _check_activity(activity: str) -> str:
    """Return the name of an activity model in lower case, or raise InputError if it is unknown."""
    if str(activity).lower() not in TABLES:
        raise doe.InputError(
            f"Unknown activity model {activity!r}. Choose from {', '.join(TABLES)}."
        )
    return activity.lower()


def _get_kind(name: str) -> str:
    """Return "a", "b" or "alpha" from a parameter's name."""
    return name.rstrip("0123456789_")


def _list_names(i: int, j: int, count: int, activity: str) -> list[str]:
    """Return the names of a `Pair`, such as b12 for indices 0 and 1, or b1_2 if `count` is 10 or more."""
    separator = "_" if count > 9 else ""
    forward = f"{i + 1}{separator}{j + 1}"
    names = [kind + ends for kind in "ab" for ends in (forward, f"{j + 1}{separator}{i + 1}")]
    return [*names, f"alpha{forward}"] if activity == "nrtl" else names
