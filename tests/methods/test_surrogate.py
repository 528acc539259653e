"""The method `surrogate`: its options, its use of the budget, and its invariances."""

import procdoe as doe
from procdoe.methods.surrogate.scout import Scout
from tests.studies import polynomial


def test_the_values_of_optimism_are_taken_in_turn(monkeypatch):
    betas = []
    propose = Scout.batch

    def record(scout, optimisms):
        optimisms = list(optimisms)
        betas.extend(optimisms)
        return propose(scout, optimisms)

    monkeypatch.setattr(Scout, "batch", record)
    options = {"optimism": [0.7, 2], "stopping_optimism": 1e6, "max_iterations": 6}
    doe.optimize(polynomial(2), "surrogate", options=options)
    assert betas[:3] == [0.7, 2, 0.7]


def test_more_stopping_optimism_stops_later():
    early, late = (
        doe.optimize(polynomial(2), "surrogate", options={"stopping_optimism": beta})
        for beta in (0, 1e6)
    )
    assert early.status == "settled"
    assert early.evaluations < late.evaluations


def test_thinning_loss_is_the_efficiency_given_up_for_fewer_points():
    options = {"initial_points": 30, "max_iterations": 1}
    full, thin = (
        doe.optimize(polynomial(4), "surrogate", options={**options, "thinning_loss": loss})
        for loss in (0, 0.05)
    )
    assert len(thin.design.points) < len(full.design.points)
    assert 0.95 <= 10 ** ((thin.log10_det - full.log10_det) / 5) < 1
