"""Ds: the D criterion for some of the parameters, while the others stay unknown too."""

from collections.abc import Sequence

import numpy as np

from procdoe.core import checks
from procdoe.core.checks import Array
from procdoe.core.errors import InputError
from procdoe.criteria.criterion import Setting
from procdoe.criteria.d import DCriterion


class DsCriterion(DCriterion):
    """Shrinks the joint confidence region of the named `parameters` alone."""

    def __init__(self, parameters: Sequence[str]) -> None:
        self._parameters = [parameters] if isinstance(parameters, str) else list(parameters)
        if not self._parameters:
            raise InputError("The Ds criterion needs at least one parameter, as in 'Ds:k1,k2'.")
        checks.distinct(self._parameters, "parameters of the Ds criterion")

    def __str__(self) -> str:
        return "Ds:" + ",".join(self._parameters)

    def _targets(self, setting: Setting) -> Array:
        known = list(setting.names)
        for name in set(self._parameters) & set(setting.constants):
            raise InputError(f"The Ds criterion asks for {name!r}, which is fixed. Leave it out.")
        chosen = [known.index(checks.choice(name, "parameter", known)) for name in self._parameters]
        return np.eye(len(known))[:, chosen]
