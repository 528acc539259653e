"""The public class for SBML models."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from procdoe.core import checks
from procdoe.core.aliases import FilePath, SymbolicFunction
from procdoe.core.errors import InputError, require_extra
from procdoe.core.variables import Input, Output, Parameter, get_names
from procdoe.engine.symbolic.graph import holds_symbols
from procdoe.models.dynamic.model import DynamicModel
from procdoe.models.imported.study_file import Contents
from procdoe.models.imported.variables import FileVariable, select_variables
from procdoe.models.timed.variables import Control, Dose

if TYPE_CHECKING:
    from procdoe.models.sbml.document import SbmlDocument

Values = Mapping[str, Any]
_FOLLOWS_CONTROL = (
    "The file computes {!r} once from {!r}, which is a Control here. Give it an assignment rule if it "
    "should follow that over time, or else a rate rule of 0."
)


class SbmlModel(DynamicModel):
    """A dynamic model whose equations are translated from an SBML file. It needs the `sbml` extra.

    Variables go by their identifiers in the file, and a local parameter by `reaction.parameter`. An
    input or a parameter that names a species, or anything else that changes, sets its initial value.
    That is also called `name.start`, and gets this name if the variable is an output too.

    Parameters
    ----------
    path : str or path
        The file.
    inputs : sequence of Input or Control
        The settings of an experiment.
    parameters : sequence of Parameter or str
        The uncertain parameters. The file gives a value where you do not.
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
    ('c.start', [[0.3679, 0.1353]])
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
        _require_libsbml()
        from procdoe.models.sbml.document import SbmlDocument
        from procdoe.models.sbml.equations import InitialScope, RunningScope, build_arguments

        doses = checks.require_items(settings.get("doses", ()), Dose, "doses", empty=True)
        controls = [item.name for item in inputs if isinstance(item, Control)]
        document = SbmlDocument(path, controls, [dose.state for dose in doses])
        variables = _list_variables(document)
        known = set(get_names(variables))
        if measure is not None:  # It may have outputs and parameters of its own.
            names = [item if isinstance(item, str) else item.name for item in outputs]
            own = [FileVariable(name, "output") for name in names]
            own += [
                FileVariable(item.name, "parameter")
                for item in parameters
                if isinstance(item, Parameter)
            ]
            variables += [item for item in own if item.name.removesuffix(".start") not in known]
        chosen = select_variables(variables, inputs, parameters, outputs, doses)
        setters = {link.variable.name: name for name, link in chosen.written.items()}
        for name in document.states.keys() & setters.keys():
            if name in controls or setters[name] in controls:
                raise InputError(
                    f"The file changes {name!r}, so it cannot be a Control. Give it doses."
                )

        def start(x: Values, p: Values) -> InitialScope:
            def override(name: str, read: Callable[[], Any]) -> Any:
                return {**x, **p}[setters[name]] if name in setters else read()

            return InitialScope(document, override)

        def run(s: Values, x: Values, p: Values) -> RunningScope:
            initial = start(x, p)

            def get_constant(name: str) -> Any:
                for control in controls if name not in setters else ():
                    if holds_symbols(initial[name], x[control]):
                        raise InputError(_FOLLOWS_CONTROL.format(name, control))
                return initial[name]

            return RunningScope(document, s, get_constant)

        def measure_all(s: Values, x: Values, p: Values) -> dict[str, Any]:
            scope = run(s, x, p)
            given = dict(measure(scope, x, p)) if measure else {}
            names = [name for name in document.species if name not in s] + get_names(chosen.outputs)
            return {name: scope[name] for name in names if name not in given} | given

        arguments = build_arguments(document, start, run)
        arguments["events"] += settings.pop("events", ())
        super().__init__(
            lambda *values: run(*values).compute_rates(),
            chosen.inputs,
            chosen.parameters,
            chosen.outputs,
            measure=measure_all,
            **arguments,
            **settings,
        )
        self._aliases = chosen.aliases


def list_sbml(path: Path) -> Contents:
    """Return what an SBML file declares."""
    _require_libsbml()
    from procdoe.models.sbml.document import SbmlDocument

    return Contents(path, "SbmlModel", _list_variables(SbmlDocument(path)))


def _require_libsbml() -> None:
    require_extra("libsbml", "sbml", "An SBML file")


def _list_variables(document: "SbmlDocument") -> list[FileVariable]:
    """Return the file's variables with their initial values, and its reactions."""
    from procdoe.models.sbml.equations import InitialScope

    initial = InitialScope(document, lambda _, read: read())
    variables = []
    for name, item in document.elements.items():
        role: Any = "constant"
        if name in document.assignment_rules or name in document.algebraic:
            role = "output"
        elif name in document.states:
            role = "state"
        elif name in document.species:
            role = "input"
        elif (
            item.getElementName() in ("parameter", "localParameter")
            and name not in document.initial_assignments
        ):
            role = "parameter"
        value = math.nan
        with contextlib.suppress(InputError):  # The user may yet give the missing value.
            value = float(initial[name])
        variables.append(FileVariable(name, role, value=value, description=item.getName()))
    reactions = document.reactions.items()
    return variables + [
        FileVariable(name, "internal", description=item.getName()) for name, item in reactions
    ]
