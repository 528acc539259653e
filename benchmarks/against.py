"""This checkout against an earlier commit, side by side, each in a new process with no cache.

The earlier one may use a C compiler. This one has none on its path.
"""

import argparse
import importlib
import io
import json
import os
import runpy
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

_ROOT = Path(__file__).parents[1]
# The points in a batch.
_BATCHES = {"stiff_network": 512, "acid_catalysis": 512, "dispersed_tube": 256, "yeast": 8192}
_PATIENCE = 150  # The seconds after which a large model is given up.
_COMPARED = 32


def _batch(name: str, count: int, *arguments: int) -> dict[str, Any]:
    """Runs in the other process, so it uses the public API alone."""
    import procdoe as doe

    with mock.patch.object(doe, "optimize", lambda model, *_, **__: model):
        studies = importlib.import_module("workloads").WORKLOADS
        model: Any = studies[name](*arguments) if name in studies else doe.load_problem(name).model
    lower, upper = np.transpose([(item.lower, item.upper) for item in model.inputs])
    points, times = np.random.default_rng(0).uniform(lower, upper, (count, len(lower))), []
    for _ in range(4):  # The first ones compile.
        start = time.perf_counter()
        found = model.jacobian(points)
        times.append(time.perf_counter() - start)
    scaled = found[:_COMPARED] * [item.value for item in model.parameters]
    return {"seconds": min(times) / count, "jacobians": scaled.reshape(_COMPARED, -1).tolist()}


def _answer(source: Path, workloads: Path, *arguments: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        places = os.pathsep.join(map(str, (source, workloads.parent)))
        settings = {"PYTHONPATH": places, "PROCDOE_CACHE": scratch} | (
            {"PATH": scratch} if source == _ROOT else {}
        )
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=scratch,
            env=os.environ | settings,
            capture_output=True,
            check=True,
            timeout=_PATIENCE if "large_models" in arguments[0] else None,
        )
    return json.loads(done.stdout.splitlines()[-1])


def jacobians(earlier: Path, workloads: Path) -> None:
    def batch(source: Path, *arguments: Any) -> dict[str, Any]:
        call = f"runpy.run_path({__file__!r})['_batch']{arguments!r}"
        return _answer(source, workloads, "-c", f"import json, runpy; print(json.dumps({call}))")

    for name, count in _BATCHES.items():
        old, new = (batch(source, name, count) for source in (earlier, _ROOT))
        gaps = np.abs(np.subtract(old["jacobians"], new["jacobians"])).max(axis=1)
        error = (gaps / np.abs(old["jacobians"]).max(axis=1)).max()
        print(
            f"{name}: {old['seconds'] / new['seconds']:.1f} ×, difference {error:.0e}",
            flush=True,
        )
    few, many = (batch(_ROOT, "dispersed_tube", 64, cells)["seconds"] for cells in (50, 500))
    print(f"Ten times the cells cost {many / few:.1f} × (target at most 20)")


def large_models(earlier: Path, workloads: Path) -> None:
    def run(source: Path, name: str, size: int) -> dict[str, Any]:
        script = str(Path(__file__).with_name("large_models.py"))
        try:
            return _answer(source, workloads, script, name, str(size))
        except subprocess.TimeoutExpired:
            return {"seconds": np.inf}

    for name, size in (("logged", 1000), ("bed", 2000), ("scheme", 100), ("doses", 1000)):
        new = run(_ROOT, name, size)
        if name != "doses":
            old = run(earlier, name, size)["seconds"]
            print(f"{name}: {old:.1f} s to {new['seconds']:.1f} s of CPU time", flush=True)
        if name in ("bed", "doses"):
            small = run(_ROOT, name, size // 10)
            growth = ", ".join(f"{key} {new[key] / small[key]:.1f} ×" for key in new)
            print(f"{name}, against a tenth of the size: {growth}", flush=True)


def studies(earlier: Path, workloads: Path, names: Sequence[str] = ()) -> None:
    ratios = []
    ordinary = [study.__name__ for study in runpy.run_path(str(workloads))["ORDINARY"]]
    for name in names or ordinary:
        # Before and after, so that a drift in the machine's speed cancels.
        new, old, again = (
            _answer(source, workloads, str(workloads), name) for source in (_ROOT, earlier, _ROOT)
        )
        ratios.append(2 * old["seconds"] / (new["seconds"] + again["seconds"]))
        print(
            f"{name}: {ratios[-1]:.1f} ×, {old['seconds']} s to {new['seconds']} and "
            f"{again['seconds']} s, log₁₀ det {old['log10_det']} to {new['log10_det']}",
            flush=True,
        )
    print(f"Geometric mean: {statistics.geometric_mean(ratios):.1f} ×")


def campaigns(earlier: Path, workloads: Path) -> None:
    from benchmarks.wrong_guesses import summarise_errors

    script = str(Path(__file__).with_name("wrong_guesses.py"))
    old, new = (_answer(source, workloads, script) for source in (earlier, _ROOT))
    for name in new:
        figures = [
            "median {:.2%}, worst tenth {:.2%}, ".format(*summarise_errors(found[name]))
            + f"{sum(item['broken'] for item in found[name])} runs beyond a limit"
            for found in (old, new)
        ]
        print(f"{name}: {' to '.join(figures)}", flush=True)


def main() -> None:
    parts: dict[str, Any] = {
        part.__name__: part for part in (jacobians, studies, large_models, campaigns)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--workloads", type=Path, default=_ROOT.parent / "shared" / "workloads.py")
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--studies", nargs="+", default=(), help="others than the ordinary ones")
    given = parser.parse_args()
    archive = subprocess.run(
        ["git", "archive", given.commit], cwd=_ROOT, capture_output=True, check=True
    ).stdout
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        for name in [given.only] if given.only else parts:
            names = [given.studies] if name == "studies" else []
            parts[name](Path(folder), given.workloads.resolve(), *names)


if __name__ == "__main__":
    main()
