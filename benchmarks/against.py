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
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

_ROOT = Path(__file__).parents[1]
# The points in a batch, and how many times as fast as the first release they should be.
_BATCHES = {
    "stiff_network": (512, 30),
    "acid_catalysis": (512, 15),
    "dispersed_tube": (256, 10),
    "yeast": (8192, 2),
}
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
        )
    return json.loads(done.stdout.splitlines()[-1])


def jacobians(earlier: Path, workloads: Path) -> None:
    def batch(source: Path, *arguments: Any) -> dict[str, Any]:
        call = f"runpy.run_path({__file__!r})['_batch']{arguments!r}"
        return _answer(source, workloads, "-c", f"import json, runpy; print(json.dumps({call}))")

    for name, (count, target) in _BATCHES.items():
        old, new = (batch(source, name, count) for source in (earlier, _ROOT))
        gaps = np.abs(np.subtract(old["jacobians"], new["jacobians"])).max(axis=1)
        error = (gaps / np.abs(old["jacobians"]).max(axis=1)).max()
        print(
            f"{name}: {old['seconds'] / new['seconds']:.1f} × (target {target}), difference {error:.0e}",
            flush=True,
        )
    few, many = (batch(_ROOT, "dispersed_tube", 64, cells)["seconds"] for cells in (50, 500))
    print(f"Ten times the cells cost {many / few:.1f} × (target at most 20)")


def studies(earlier: Path, workloads: Path) -> None:
    ratios = []
    for name in runpy.run_path(str(workloads))["WORKLOADS"]:
        # Untimed, so that neither side has to wait for the libraries to come from the disk.
        _answer(_ROOT, workloads, str(workloads), name)
        # Before and after, so that a drift in the machine's speed cancels.
        new, old, again = (
            _answer(source, workloads, str(workloads), name) for source in (_ROOT, earlier, _ROOT)
        )
        ratios.append(2 * old["seconds"] / (new["seconds"] + again["seconds"]))
        print(
            f"{name}: {ratios[-1]:.1f} × (target 4), {old['seconds']} s to {new['seconds']} and "
            f"{again['seconds']} s, log₁₀ det {old['log10_det']} to {new['log10_det']}",
            flush=True,
        )
    print(f"Geometric mean: {statistics.geometric_mean(ratios):.1f} × (target 10)")


def main() -> None:
    parts = {part.__name__: part for part in (jacobians, studies)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--workloads", type=Path, default=_ROOT.parent / "shared" / "workloads.py")
    parser.add_argument("--only", choices=parts)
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
            parts[name](Path(folder), given.workloads.resolve())


if __name__ == "__main__":
    main()
