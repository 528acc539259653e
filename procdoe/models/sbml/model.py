"""The public class for SBML models."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from procdoe.core import checks
from procdoe.core.aliases import FilePath, SymbolicFunction
from procdoe.core.errors import InputError
from procdoe.core.extras import require_extra
from procdoe.core.variables import Input, Output, Parameter
from procdoe.models.dynamic.model import DynamicModel
from procdoe.models.dynamic.variables import Control

if TYPE_CHECKING:
    from procdoe.models.sbml.document import SbmlDocument

Values = Mapping[str, Any]


class SbmlModel(DynamicModel):
    """A dynamic model whose equations are translated from an SBML file. It needs the `sbml` extra.

    Variables go by their identifiers in the file, and a local parameter by `reaction.parameter`. An
    input or a parameter that names a species, or anything else that changes, sets its initial value.
    That is also called `name(0)`, and gets this name if the variable is an output too.

    Parameters
    ----------
    path : str or path
        The file.
    inputs : sequence of Input or Control
        The settings of an experiment.
    parameters : sequence of Parameter or str
        The uncertain parameters. A plain name takes its value from the file.
    outputs : sequence of Output or str
        The measured variables or reactions' rates, unless `measure` returns them.
    measure : callable, optional
        `measure(s, x, p)` returns further signals by name. `s` holds all variables of the file.
    **settings
        Further arguments of DynamicModel, such as `times`, `doses` and `steady_start`.

    Examples
    --------
    >>> import pathlib
    >>> import procdoe as doe
    >>> _ = pathlib.Path("decay.xml").write_text('''
    ... <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
    ...   <listOfParameters>
    ...     <parameter id="k" value="-0.5"/> <parameter id="c" value="1" constant="false"/>
    ...   </listOfParameters>
    ...   <listOfRules><rateRule variable="c"><math xmlns="http://www.w3.org/1998/Math/MathML">
    ...     <apply><times/><ci>k</ci><ci>c</ci></apply>
    ...   </math></rateRule></listOfRules>
    ... </model></sbml>''')
    >>> model = doe.SbmlModel("decay.xml", [doe.Input("c", 0, 2)], ["k"], ["c"], times=[2, 4])
    >>> model.inputs[0].name, model.simulate([[1.0]]).round(4).tolist()
    ('c(0)', [[0.3679, 0.1353]])
    """

    def __init__(
        self,
        path: FilePath,
        inputs: Sequence[Input],
        parameters: Sequence[Parameter | str],
        outputs: Sequence[Output | str],
        *,
        measure: SymbolicFunction | None = None,
        **settings: Any,
    ) -> None:
        require_extra("libsbml", "sbml")
        from procdoe.models.sbml.document import SbmlDocument
        from procdoe.models.sbml.equations import InitialScope, RunningScope, build_arguments

        document = SbmlDocument(path)
        own = InitialScope(document, lambda _, read: read())
        signals = [Output(item) if isinstance(item, str) else item for item in outputs]
        measured = [item.name for item in checks.require_items(signals, Output, "outputs")]
        targets: dict[str, str] = {}  # By the file's name of a variable, the name of what sets it.

        def resolve(item: Any) -> Any:
            name = item if isinstance(item, str) else item.name
            target = name.removesuffix("(0)")
            if measure is not None and target not in document.elements and name is not item:
                return item  # Only `measure` or a sigma may use it.
            _check_settable(document, target, item)
            if target in targets:
                raise InputError(f"{target!r} is given twice.")
            targets[target] = f"{target}(0)" if target in measured else name
            item = Parameter(name, float(own[target])) if name is item else item
            return dataclasses.replace(item, name=targets[target])

        def start(x: Values, p: Values) -> InitialScope:
            def override(name: str, read: Callable[[], Any]) -> Any:
                return {**x, **p}[targets[name]] if name in targets else read()

            return InitialScope(document, override)

        def run(s: Values, x: Values, p: Values) -> RunningScope:
            return RunningScope(document, s, start(x, p).__getitem__)

        def measure_all(s: Values, x: Values, p: Values) -> dict[str, Any]:
            scope = run(s, x, p)
            given = dict(measure(scope, x, p)) if measure else {}
            hidden = [name for name in document.species if name not in s]
            return {name: scope[name] for name in (*hidden, *measured) if name not in given} | given

        declared = list(map(resolve, checks.require_items(inputs, Input, "inputs", empty=True)))
        uncertain = list(map(resolve, parameters))
        arguments = build_arguments(document, start, run)
        arguments["events"] += settings.pop("events", ())
        super().__init__(
            lambda *values: run(*values).compute_rates(),
            declared,
            uncertain,
            signals,
            measure=measure_all,
            **arguments,
            **settings,
        )


def _check_settable(document: "SbmlDocument", name: str, item: object) -> None:
    """Refuse an input or a parameter whose variable is unknown, or is determined by the file."""
    checks.require_choice(name, "variable of the SBML file", document.elements)
    if name in document.assignment_rules or name in document.algebraic:
        raise InputError(f"A rule of the SBML file determines {name!r}, so it cannot be set.")
    if isinstance(item, Control) and name in document.states:
        raise InputError(
            f"The SBML file changes {name!r}, so it cannot be a Control. Give it doses."
        )
