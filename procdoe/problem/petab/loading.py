"""The public function that loads a PEtab problem."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from procdoe.core.aliases import FilePath
from procdoe.core.errors import InputError, require_extra
from procdoe.models.dynamic.model import DynamicModel
from procdoe.problem.problem import Problem

if TYPE_CHECKING:
    import pandas as pd


def load_petab(path: FilePath) -> tuple[Problem, pd.DataFrame]:
    """Load a parameter estimation problem in the PEtab format. This needs the `sbml` extra.

    Parameters
    ----------
    path : str or path
        The problem's YAML file.

    Returns
    -------
    problem : Problem
        Its model has one input, `condition`, whose levels are the problem's conditions, and an output
        for each observable. The parameters have their nominal values, scales, bounds and priors.
    data : pandas.DataFrame
        The measurements, as `fit` and `optimize` take them.

    Examples
    --------
    >>> import procdoe as doe
    >>> problem, data = doe.load_petab("problem.yaml")  # doctest: +SKIP
    >>> doe.fit(problem, data).log_likelihood  # doctest: +SKIP
    """
    require_extra("libsbml", "sbml", "A PEtab problem")
    import pandas as pd

    from procdoe.problem.petab.conditions import Conditions
    from procdoe.problem.petab.observables import build_signals, tabulate_results
    from procdoe.problem.petab.tables import build_parameter, build_prior_entry, read_files

    files = read_files(Path(path))
    if not files.measurements:
        raise InputError(f"{path} has no measurements, so nothing says what an experiment reads.")
    parameters = [build_parameter(name, row) for name, row in files.parameters.items()]
    conditions = Conditions(files)
    signals = build_signals(files, conditions, parameters)
    data = pd.DataFrame(tabulate_results(signals, conditions))

    def measure(*arguments: Any) -> dict[str, Any]:
        scope = conditions.run(*arguments)
        return {signal.name: signal.measure(scope, *arguments[1:]) for signal in signals}

    model = DynamicModel(
        conditions.compute_rates,
        [conditions.input],
        parameters,
        [signal.build_output() for signal in signals],
        measure=measure,
        horizon=max((time for time in data["t"] if 0 < time < math.inf), default=1),
        **conditions.build_arguments(),
    )
    priors = {
        item.name: build_prior_entry(item, files.parameters[item.name]) for item in parameters
    }
    prior = {name: entry for name, entry in priors.items() if entry}
    return Problem(model, prior=prior or None, name=Path(path).stem), data
