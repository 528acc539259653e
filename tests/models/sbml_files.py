"""Writing small SBML files for the tests."""

import libsbml


def write_sbml(
    path,
    *,
    compartments=None,
    species=None,
    parameters=None,
    reactions=None,
    rules=(),
    initial=None,
    events=(),
    functions=None,
    edit=None,
):
    """Write a model of level 3, in which all that a rule or an event sets is not constant.

    A species is (compartment, concentration, *flags). A reaction is (changes by species, rate, *local
    parameters). A rule is "x = ...", "x' = ..." or "0 = ...". An event is (trigger, formulas by variable).
    """
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    changing = " ".join(
        [
            *(rule.split("=")[0].strip("' ") for rule in rules),
            *(name for event in events for name in event[1]),
        ]
    ).split()

    def create(kind, parent=model, formula=None, **attributes):
        item = getattr(parent, f"create{kind}")()
        for name, value in attributes.items():
            assert getattr(item, f"set{name}")(value) == 0
        if formula:
            assert item.setMath(libsbml.parseL3Formula(formula)) == 0
        return item

    for name, formula in (functions or {}).items():
        create("FunctionDefinition", formula=formula, Id=name)
    for name, size in (compartments or {"cell": 1}).items():
        create("Compartment", Id=name, Size=size, Constant=name not in changing)
    for name, (place, value, *flags) in (species or {}).items():
        flag = {
            "HasOnlySubstanceUnits": "amount" in flags,
            "BoundaryCondition": "boundary" in flags,
        }
        create(
            "Species",
            Id=name,
            Compartment=place,
            InitialConcentration=value,
            Constant=False,
            **flag,
        )
    for name, value in (parameters or {}).items():
        create("Parameter", Id=name, Value=value, Constant=name not in changing and name != "z")
    for name, (changes, rate, *local) in (reactions or {}).items():
        reaction = create("Reaction", Id=name, Reversible=False, Fast=False)
        for key, change in changes.items():
            kind = "Product" if change > 0 else "Reactant"
            create(kind, reaction, Species=key, Stoichiometry=abs(change), Constant=True)
        law = create("KineticLaw", reaction, rate)
        for key, value in local:
            create("LocalParameter", law, Id=key, Value=value)
    for name, formula in (rule.split(" = ", 1) for rule in rules):
        if name == "0":
            create("AlgebraicRule", formula=formula)
        else:
            create(
                "RateRule" if "'" in name else "AssignmentRule",
                formula=formula,
                Variable=name.strip("'"),
            )
    for name, formula in (initial or {}).items():
        create("InitialAssignment", formula=formula, Symbol=name)
    for trigger, assignments, *flags in events:
        event = create("Event", UseValuesFromTriggerTime=True)
        create("Trigger", event, trigger, Persistent=True, InitialValue="at start" not in flags)
        for name, formula in assignments.items():
            create("EventAssignment", event, formula, Variable=name)
    if edit:
        edit(model)
    libsbml.writeSBMLToFile(document, str(path))
    return path
