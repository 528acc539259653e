"""Reading an SBML file, refusing what is not supported, and sorting its variables by their roles."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import libsbml

from procdoe.core.aliases import FilePath
from procdoe.core.errors import InputError, join_names
from procdoe.models.sbml.formulas import Node

_LARGEST_FILE = 50_000_000  # Bytes.


class SbmlDocument:
    """The model of an SBML file. A local parameter is called `reaction.parameter`.

    `controlled` are the variables that follow controls. `dosed` are the species whose values may jump
    although the file does not change them, and None stands for all.

    Attributes
    ----------
    elements
        The species, compartments, parameters and named stoichiometries, by name.
    reactions, functions
        Those elements, by name.
    initial_assignments, assignment_rules, rate_rules
        The formulas, by the name of their variable.
    states
        The variables that reactions, rate rules or events change, each with the name of its state.
    algebraic
        The variables that algebraic rules determine, each with one of those rules.
    """

    def __init__(
        self, path: FilePath, controlled: Collection[str] = (), dosed: Collection[str] | None = ()
    ) -> None:
        self._document = _read(Path(path))  # The elements live only as long as it does.
        self.model = model = self._document.getModel()
        if unsupported := list(dict.fromkeys(_list_unsupported(self._document))):
            raise InputError(
                f"{Path(path).name} has {join_names(unsupported)}, which is not supported."
            )
        self.reactions = _index(model.getListOfReactions())
        self.functions = _index(model.getListOfFunctionDefinitions())
        self.species = _index(model.getListOfSpecies())
        self.elements = self.species | _index(model.getListOfCompartments())
        self.elements |= _index(model.getListOfParameters())
        for name, reaction in self.reactions.items():
            self.elements |= _index(reference for reference, _ in list_references(reaction))
            local = _index(reaction.getKineticLaw().getListOfParameters())
            self.elements |= {f"{name}.{key}": item for key, item in local.items()}
        self.initial_assignments = {
            item.getSymbol(): item.getMath() for item in model.getListOfInitialAssignments()
        }
        rules = list(model.getListOfRules())
        self.assignment_rules = {r.getVariable(): r.getMath() for r in rules if r.isAssignment()}
        self.rate_rules = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        reacting = {
            reference.getSpecies()
            for reaction in self.reactions.values()
            for reference, _ in list_references(reaction)
        }
        self.reacting = {name for name in reacting if not self.species[name].getBoundaryCondition()}
        assigned = {
            item.getVariable()
            for event in model.getListOfEvents()
            for item in event.getListOfEventAssignments()
        }
        changing = self.reacting | assigned | self.rate_rules.keys()
        self.algebraic = self._match_algebraic(
            [r.getMath() for r in rules if r.isAlgebraic()], changing
        )
        ruled = self.rate_rules.keys() | self.assignment_rules.keys() | self.algebraic.keys()
        unruled = self.species.keys() - ruled
        changing |= unruled if dosed is None else unruled.intersection(dosed)
        varying = changing | ruled | set(controlled)
        # In a compartment that changes, the state of a concentration is the amount.
        self.by_amount = {
            name for name in unruled.difference(controlled) if self.get_compartment(name) in varying
        }
        self.states = {
            name: f"amount of {name}" if name in self.by_amount else _name_state(name)
            for name in self.elements
            if name in changing | self.by_amount
        }

    def get_compartment(self, name: str) -> str | None:
        """Return the compartment of a species that formulas see as a concentration, and else None."""
        species = self.species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        compartment = self.model.getCompartment(species.getCompartment())
        return None if compartment.getSpatialDimensionsAsDouble() == 0 else compartment.getId()

    def _match_algebraic(self, rules: list[Node], changing: set[str]) -> dict[str, Node]:
        """Return the variables that only the algebraic `rules` can determine, each with one of them."""
        used = {name for rule in rules for name in _list_names(rule)}
        free = used - changing - self.assignment_rules.keys()
        unknowns = [
            name for name, item in self.elements.items() if name in free and not item.getConstant()
        ]
        if len(unknowns) != len(rules):
            raise InputError(
                f"The SBML file has {len(rules)} algebraic rules for the {len(unknowns)} variables "
                f"{join_names(unknowns)}. Mark as constant those that the rules do not determine."
            )
        return dict(zip(unknowns, rules, strict=True))


def list_references(reaction: Any) -> Iterator[tuple[Any, int]]:
    """Yield each reactant of a reaction with the sign −1, and each product with 1."""
    for references, sign in (
        (reaction.getListOfReactants(), -1),
        (reaction.getListOfProducts(), 1),
    ):
        for reference in references:
            yield reference, sign


def _name_state(name: str) -> str:
    return "variable t" if name == "t" else name  # A dynamic model calls its time t.


def _index(elements: Any) -> dict[str, Any]:
    return {item.getId(): item for item in elements if item.getId()}


def _list_names(node: Node) -> Iterator[str]:
    if node.isName():
        yield node.getName()
    for index in range(node.getNumChildren()):
        yield from _list_names(node.getChild(index))


def _read(path: Path) -> Any:
    """Return the document, or raise an InputError that gives the first of its faults."""
    if not path.is_file() or path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path} is no file, or is larger than {_LARGEST_FILE // 10**6} MB.")
    document = libsbml.readSBMLFromString(path.read_text(encoding="utf-8-sig", errors="replace"))
    # Sloppy units and annotations are common, and do not change a simulation.
    for category in ("UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE"):
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{category}"), False)
    document.checkConsistency()
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            message = " ".join(error.getMessage().split())
            raise InputError(f"{path.name} is not valid SBML, in line {error.getLine()}: {message}")
    if document.getModel() is None:
        raise InputError(f"{path.name} holds no model.")
    return document


def _list_unsupported(document: Any) -> Iterator[str]:
    """Yield a description of each feature that the translation lacks."""
    model = document.getModel()
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if name == "fbc" or (
            name != "l3v2extendedmath" and document.getLevel() > 2 and plugin.getRequired()
        ):
            yield f"the package {name}"
    if model.getNumConstraints():
        yield "a constraint"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction {reaction.getId()}"
        if not reaction.isSetKineticLaw():
            yield f"the reaction {reaction.getId()} without a kinetic law"
    for event in model.getListOfEvents():
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            yield f"a delay of the event {event.getId()}"
        if event.isSetPriority() and model.getNumEvents() > 1:
            yield f"a priority of the event {event.getId()}"
