"""Type aliases and protocols for arrays, and for what users pass to the public functions."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike


class DataFrame(Protocol):
    """What procdoe needs of a pandas frame. Naming the real class would import pandas, which is slow."""

    @property
    def columns(self) -> Any: ...
    def __getitem__(self, name: str) -> Any: ...


class Experiment(Protocol):
    """An experiment object of parmest or Pyomo.DoE, which builds a labelled Pyomo model."""

    def get_labeled_model(self) -> Any: ...


@runtime_checkable
class DaskClient(Protocol):
    """What procdoe needs of a Dask client. Dask is optional, so the real class cannot be named."""

    def get_executor(self, **options: Any) -> Executor: ...
    def nthreads(self) -> Mapping[str, int]: ...


Array = np.ndarray
FilePath: TypeAlias = str | os.PathLike[str]
# An (n, inputs) array, or a frame or dict with a column for each input.
Points: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | DataFrame
# A CSV, TSV, xlsx, xls or ods file, a frame, or a dict of columns.
Table: TypeAlias = FilePath | Mapping[str, ArrayLike] | DataFrame
# A table, a folder of tables, an Experiment, or a list of these.
_Results: TypeAlias = Table | Experiment | Sequence[Table | Experiment]
# Those, or a dict of them by the names of rigs.
Data: TypeAlias = _Results | Mapping[str, _Results]
# The parameters' covariance, or by name: sd, (mean, sd), (mean, sd, "log") or "uniform".
Prior: TypeAlias = (
    ArrayLike
    | Mapping[str, float | tuple[float, float] | tuple[float, float, str] | Literal["uniform"]]
)
# A number of local processes, a Dask scheduler's address, an Executor or a Dask client.
Workers: TypeAlias = int | str | Executor | DaskClient
# A count of levels for all inputs, or a count or the values by input name.
Grid: TypeAlias = int | Mapping[str, ArrayLike]
# A function that gets CasADi symbols by name, and returns an expression, or a list or dict of them.
SymbolicFunction: TypeAlias = Callable[..., Any]
