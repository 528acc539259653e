import pytest

import procdoe as doe
from tests.conftest import ENZYME_STUDY


def test_a_study_file_may_import_its_neighbours_and_name_its_problem(study):
    study(ENZYME_STUDY, "neighbour_of_a_study.py")
    path = study(
        "from neighbour_of_a_study import doe, model\nfirst = doe.Problem(model, 'A')\n"
        "second = lambda: doe.Problem(model, 'E')"
    )
    assert doe.load_problem(path).criterion == "A"
    assert doe.load_problem(f"{path}:second").criterion == "E"
    assert doe.load_problem(path).name == "study"


@pytest.mark.parametrize(
    ("source", "suffix", "message"),
    [
        ("x = 1", "", "defines no Problem"),
        ("\nundefined", "", "line 2 failed with NameError"),
        ("def (", "", "SyntaxError"),
        (ENZYME_STUDY, ":problme", "Did you mean 'problem'"),
        (ENZYME_STUDY, ":model", "is no procdoe.Problem"),
        (ENZYME_STUDY + "a = b = problem\ndel problem", "", "several problems"),
    ],
)
def test_a_bad_study_file_is_explained(study, source, suffix, message):
    with pytest.raises(doe.InputError, match=message):
        doe.load_problem(study(source) + suffix)


def test_a_misspelt_case_gets_a_suggestion():
    with pytest.raises(doe.InputError, match="Did you mean 'yeast'"):
        doe.load_problem("yeats")
