"""Time AMICI's gradient and pyPESTO's fit of one PEtab problem, in an environment that has both.

The arguments are the YAML file and the most seconds for the fit. It prints the seconds for a gradient
by forward sensitivities, the fitted log-likelihood, and the seconds for the fit.
"""

import os
import statistics
import sys
import timeit
from pathlib import Path

import numpy as np
import petab.v1 as petab
import pypesto.optimize
import pypesto.petab
import yaml

path = Path(sys.argv[1])
# AMICI calls the CMake and the SWIG of its own environment.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
files = yaml.safe_load(path.read_text())
files["problems"][0].pop("visualization_files", None)
tables = petab.Problem.from_yaml(files, base_path=str(path.parent))
importer = pypesto.petab.PetabImporter(
    tables, output_folder=str(path.parent / path.stem), validate_petab=False
)
problem = importer.create_problem()
start = np.array(tables.x_nominal_free_scaled)
gradients = timeit.repeat(lambda: problem.objective(start, sensi_orders=(0, 1)), number=1)
problem.set_x_guesses([tables.x_nominal_scaled])
optimizer = pypesto.optimize.FidesOptimizer(options={"maxtime": float(sys.argv[2])}, verbose=0)
result = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
best = result.optimize_result[0]
print(statistics.median(gradients), -best.fval, best.time)
