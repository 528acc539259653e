"""How good the methods' designs are, over many seeds, and for how many evaluations."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from loky import get_reusable_executor
from matplotlib.figure import Figure as Picture

import procdoe as doe
from benchmarks.models import OTHER_MODELS, PAPER_CASES, as_black_box, load
from benchmarks.timing import Figure

SEEDS = range(10)
SURROGATE_SEEDS = range(20)
KNOWN_OPTIMA = dict(zip(PAPER_CASES, (7.94659, 13.56500, 8.76087), strict=True))
PAPER_EFFICIENCIES = dict(zip(PAPER_CASES, (0.987, 0.997, 0.967), strict=True))
MODELS = (*PAPER_CASES, *OTHER_MODELS)
BUDGETS = {
    "surrogate": dict.fromkeys(MODELS, 60) | {"stiff-network": 100, "wide-fed-batch": 150},
    "ada-gpr": dict.fromkeys(MODELS, 300) | {"yeast": 600, "wide-fed-batch": 400},
}
_CHECKPOINTS = (25, 50, 100, 200, 400)
_SPEC_ALPHAS = (10 ** np.arange(-10, 0.25, 0.5)).tolist()
_ADA_VARIANTS: dict[str, dict[str, Any]] = {
    "φ unscaled, α up to 1": {"target_scale": 1, "alphas": _SPEC_ALPHAS},
    "φ × 0.05, α up to 1": {"alphas": _SPEC_ALPHAS},
    "φ unscaled, α up to 4e-5": {
        "target_scale": 1,
        "alphas": (4 * 10 ** np.arange(-8, -4.75, 0.5)).tolist(),
    },
    "φ × 0.05, α up to 1e-7 (default)": {},
}


def _run(name: str, method: str, black_box: bool, options: dict[str, Any], seed: int) -> doe.Result:
    problem = as_black_box(load(name)) if black_box else load(name)
    return doe.optimize(
        problem, method, seed=seed, budget=BUDGETS.get(method, {}).get(name), options=options
    )


@functools.cache
def _runs(
    name: str, method: str, black_box: bool = False, variant: str = "", seeds: range | None = None
) -> list[doe.Result]:
    seeds = seeds or (SURROGATE_SEEDS if method == "surrogate" else SEEDS)
    work = functools.partial(_run, name, method, black_box, _ADA_VARIANTS.get(variant, {}))
    return list(get_reusable_executor().map(work, seeds))


def _efficiency(name: str, log10_det: Any) -> np.ndarray:
    best = KNOWN_OPTIMA.get(name) or _runs(name, "refine", seeds=range(1))[0].log10_det
    return 10 ** ((np.array(log10_det, dtype=float) - best) / len(load(name).model.parameters))


def _final(name: str, results: list[doe.Result]) -> np.ndarray:
    return _efficiency(name, [result.log10_det for result in results])


def _curves(name: str, method: str, evaluations: np.ndarray) -> np.ndarray:
    """Shape (seeds, evaluations). NaN before the first design; a run that stopped keeps its last."""
    rows = []
    for result in _runs(name, method):
        spent = [step.evaluations for step in result.history]
        values = [np.nan, *(step.criterion_value for step in result.history)]
        rows.append(np.array(values)[np.searchsorted(spent, evaluations, side="right")])
    return _efficiency(name, rows)


def refine() -> Iterator[Figure]:
    for name in PAPER_CASES:
        results = _runs(name, "refine")
        miss = max(abs(result.log10_det - KNOWN_OPTIMA[name]) for result in results)
        bound = min(result.efficiency_bound or 0 for result in results)
        points, most = max(len(r.design.points) for r in results), 4 if name == "yeast" else 6
        yield Figure(
            f"`refine` on {name}, worst of ten seeds",
            f"within 2e-4, bound 0.9999, {most} points",
            f"within {miss:.0e}, bound {np.floor(bound * 1e4) / 1e4:.4f}, {points} points",
            miss <= 2e-4 and bound >= 0.9999 and points <= most,
        )


def frugal_methods() -> Iterator[Figure]:
    for black_box in (False, True):
        for name in PAPER_CASES:
            results = _runs(name, "surrogate", black_box)
            # A black box's own log det carries its difference error, so score it on the exact model.
            found = _efficiency(name, [_exact_log10_det(name, result.design) for result in results])
            cost = f"{np.median([r.evaluations for r in results]):.0f} Jacobians"
            if black_box:
                cost += f", {np.median([r.model_calls for r in results]):.0f} calls"
            yield Figure(
                f"`surrogate` on {name}{' as a black box' * black_box}, "
                f"budget {BUDGETS['surrogate'][name]}",
                "median 99 %, worst 95 %",
                f"median {np.median(found):.2%}, worst {found.min():.2%}; {cost}",
                bool(np.median(found) >= 0.99 and found.min() >= 0.95),
            )
    found = _final("wide-fed-batch", _runs("wide-fed-batch", "surrogate"))
    yield Figure(
        f"`surrogate` on wide-fed-batch, budget {BUDGETS['surrogate']['wide-fed-batch']}",
        "worst 92 %",
        f"median {np.median(found):.2%}, worst {found.min():.2%}",
        bool(found.min() >= 0.92),
    )
    for name, target in PAPER_EFFICIENCIES.items():
        found = _final(name, _runs(name, "ada-gpr"))
        yield Figure(
            f"`ada-gpr` on {name}, budget {BUDGETS['ada-gpr'][name]}",
            "median 96 %",
            f"median {np.median(found):.1%}, from {found.min():.1%} to {found.max():.1%}; "
            f"the paper's one run {target:.1%}",
            bool(np.median(found) >= 0.96),
        )


def _exact_log10_det(name: str, design: doe.Design) -> float:
    model = load(name).model
    sigmas = np.array([[item.sigma] for item in model.outputs])
    rows = model.jacobian(design.points) * [item.value for item in model.parameters] / sigmas
    return np.log10(np.linalg.det(np.einsum("n,nmi,nmj->ij", design.weights, rows, rows)))


def curve_table() -> list[list[str]]:
    table = [
        [
            "Model (inputs, parameters)",
            "Method",
            *map(str, _CHECKPOINTS),
            "At its end: median, worst",
            "Evaluations",
        ]
    ]
    for name in MODELS:
        model = load(name).model
        for method in BUDGETS:
            results = _runs(name, method)
            medians, final = (
                np.median(_curves(name, method, np.array(_CHECKPOINTS)), axis=0),
                _final(name, results),
            )
            most = max(result.evaluations for result in results)
            cells = [
                "" if np.isnan(m) or count > most else f"{100 * m:.1f}"
                for m, count in zip(medians, _CHECKPOINTS, strict=True)
            ]
            ends = [
                f"{100 * np.median(final):.1f}, {100 * final.min():.1f}",
                f"{np.median([r.evaluations for r in results]):.0f}",
            ]
            table.append(
                [
                    f"{name} ({len(model.inputs)}, {len(model.parameters)})",
                    f"`{method}`",
                    *cells,
                    *ends,
                ]
            )
    return table


def ada_gpr_table() -> list[list[str]]:
    names = (*PAPER_CASES[:2], "stirred-tank", "surface-rate")
    table = [["Settings", *names]]
    for variant, options in _ADA_VARIANTS.items():
        runs = {
            name: _runs(name, "ada-gpr", variant=variant, seeds=range(5))
            if options
            else _runs(name, "ada-gpr")[:5]
            for name in names
        }
        table.append(
            [variant, *(f"{100 * np.median(_final(name, runs[name])):.1f}" for name in names)]
        )
    return table


def draw_curves(path: Path) -> None:
    picture = Picture(figsize=(12, 6), layout="constrained")
    for index, name in enumerate(MODELS, start=1):
        axes = picture.add_subplot(2, 4, index)
        for method, colour in zip(BUDGETS, ("#c8451f", "#1f3a5f"), strict=True):
            evaluations = np.arange(1, max(r.evaluations for r in _runs(name, method)) + 1)
            low, middle, high = np.percentile(
                100 * _curves(name, method, evaluations), [0, 50, 100], axis=0
            )
            axes.plot(evaluations, middle, color=colour, label=f"{method}: median and range")
            axes.fill_between(evaluations, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.set(
            title=name,
            xlabel="evaluations",
            ylabel="D-efficiency [%]",
            ylim=(0, 102),
            xlim=(0, None),
        )
    picture.legend(
        *axes.get_legend_handles_labels(),
        loc="lower right",
        bbox_to_anchor=(0.97, 0.2),
        frameon=False,
    )
    picture.savefig(path, dpi=90)
