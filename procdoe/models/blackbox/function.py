"""A Python function as a black box."""

import copy
import functools
import inspect
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from procdoe.core import checks
from procdoe.core.aliases import FilePath
from procdoe.core.errors import InputError
from procdoe.core.tracing import NamedValues
from procdoe.core.variables import Input, Output, Parameter, Times
from procdoe.models.blackbox.backend import Answer, BlackBox, Values
from procdoe.models.blackbox.failures import CallError
from procdoe.models.blackbox.fingerprint import (
    check_files,
    digest,
    digest_bytecode,
    digest_files,
    digest_scripts,
    extract_bound_numbers,
)
from procdoe.models.blackbox.model import SimulatorModel
from procdoe.models.blackbox.opened_files import watch_files
from procdoe.models.blackbox.sources import find_defining_files, resolve_users_files
from procdoe.models.timed.course import Course
from procdoe.models.timed.variables import Dose


class BlackBoxModel(SimulatorModel):
    """A model that is a Python function, which procdoe can only call.

    An exception, a NaN or a wrong shape in its answer costs only that point.

    Parameters
    ----------
    function : callable
        `function(x, p)` gets the inputs and the parameters as dicts of floats, and returns the
        outputs as a dict by name.
    inputs : sequence of Input
        The settings of an experiment.
    parameters : sequence of Parameter
        The quantities to be estimated, with their present values.
    outputs : sequence of Output
        What is measured.
    jacobian : callable, optional
        `jacobian(x, p)` returns ∂outputs/∂parameters, as an (outputs, parameters) array or as
        nested dicts by name. Without it, differences take two calls for each parameter, and more
        where the outputs prove noisy.
    noise : float, default 1e-12
        The relative error of the outputs, such as a solver's tolerance. It must be below 0.1. The
        first difference step is `noise`^(1/3) of the parameter's size. More noise than this is
        found and measured, so stating it only saves calls.
    timeout : float, optional
        The time limit of one call, in seconds. With it, the calls run in a child process, so that a
        hang or a hard crash costs only that point.
    files : sequence of paths, optional
        Files and folders that the function depends on, apart from those that Python opens during a
        call. A journal's entries stop counting when one of them changes.
    covariance : array of shape (outputs, outputs), optional
        The covariance of the measurement errors, in place of the outputs' own sigmas.
    times, horizon, time_unit, doses : optional
        As for a `DynamicModel`. With sampling times, the inputs may be Controls, and the functions
        get a third argument `course`, with the sampling `times`, the `controls` by name and the
        `doses`. Each output and each derivative is then a list with a value for each of those times.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.BlackBoxModel(
    ...     lambda x, p: {"c": 2 ** (-p["k"] * x["t"])},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("k", 0.5)],
    ...     outputs=[doe.Output("c", sigma=0.01)],
    ... )
    >>> model.simulate([2]).round(3).tolist()
    [[0.5]]
    >>> model.jacobian([2]).round(3).tolist()
    [[[-0.693]]]
    """

    def __init__(
        self,
        function: Callable[..., Any],
        inputs: Sequence[Input],
        parameters: Sequence[Parameter],
        outputs: Sequence[Output],
        *,
        jacobian: Callable[..., Any] | None = None,
        noise: float = 1e-12,
        timeout: float | None = None,
        files: Sequence[FilePath] = (),
        covariance: ArrayLike | None = None,
        times: Times | None = None,
        horizon: float | None = None,
        time_unit: str = "",
        doses: Sequence[Dose] = (),
    ) -> None:
        functions = [function] if jacobian is None else [function, jacobian]
        if not all(map(callable, functions)):
            raise InputError("`function` and `jacobian` must be functions of (x, p).")
        box = _FunctionBox(functions, timeout, check_files(files))
        self._declare_simulator(
            box,
            inputs,
            parameters,
            outputs,
            noise=noise,
            covariance=covariance,
            times=times,
            horizon=horizon,
            time_unit=time_unit,
            doses=doses,
        )


class _FunctionBox(BlackBox):
    """Calls `functions`: the user's function, followed by its Jacobian if there is one."""

    def __init__(
        self, functions: Sequence[Callable[..., Any]], timeout: float | None, files: list[Path]
    ) -> None:
        self._functions = functions
        self._files = files
        self.source_files = _find_calling_files()
        for function in functions:
            self.source_files += find_defining_files(function)
        # This is taken before the first call, since a function may keep count of its calls there.
        self._bound_numbers = digest(*map(extract_bound_numbers, functions))
        self._call: Callable[..., Any] = functools.partial(_call_functions, functions)
        self.timeout = None
        if timeout is not None:
            from procdoe.models.blackbox.isolation import IsolatedFunction

            self.timeout = checks.require_positive(timeout, "`timeout`")
            self._call = IsolatedFunction(self._call, self.timeout, self.source_files)

    def call(self, x: Values, p: Values, wants_jacobian: bool, course: Course | None) -> Answer:
        return self._call(x, p, wants_jacobian, course)

    def fingerprint(self) -> str:
        return digest(
            [getattr(f, "__qualname__", type(f).__qualname__) for f in self._functions],
            digest_scripts([file for file in self.source_files if file.is_file()]),
            self._bound_numbers,
            list(map(digest_bytecode, self._functions)),
            digest_files(self._files),
        )

    def release(self) -> None:
        if close := getattr(self._call, "close", None):
            close()


def _find_calling_files() -> list[Path]:
    """Return the user's files on the call stack, up to the nearest top level of a module.

    The calls that make a model may have handed its function some settings.
    """
    files = []
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        files.append(frame.f_code.co_filename)
        if frame.f_code.co_name == "<module>":
            break
    return resolve_users_files(files)


def _call_functions(
    functions: Sequence[Callable[..., Any]],
    x: Values,
    p: Values,
    wants_jacobian: bool,
    course: Course | None,
) -> Answer:
    """Call the function, and its Jacobian if wanted. Whatever they raise becomes a CallError."""

    def call(function: Callable[..., Any]) -> Any:
        # Each function gets arguments of its own, which it may change.
        return function(
            NamedValues("input", x, [*x.values()]),
            NamedValues("parameter", p, [*p.values()]),
            *([copy.deepcopy(course)] if course else []),
        )

    files: list[str] = []
    watch_files(files)
    try:
        outputs = call(functions[0])
        return outputs, call(functions[1]) if wants_jacobian and functions[1:] else None, files
    except (Exception, SystemExit) as error:
        raise CallError(f"{type(error).__name__}: {error}") from error
    finally:
        watch_files(None)
