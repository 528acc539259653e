"""An outside program as a black box. docs/simulators.md describes the exchange of files."""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from procdoe.core import checks
from procdoe.core.aliases import FilePath
from procdoe.core.errors import InputError
from procdoe.core.variables import Input, Output, Parameter, Times
from procdoe.models.blackbox import windows
from procdoe.models.blackbox.backend import Answer, BlackBox, Values
from procdoe.models.blackbox.failures import CallError
from procdoe.models.blackbox.fingerprint import check_files, digest, digest_files, digest_scripts
from procdoe.models.blackbox.model import SimulatorModel
from procdoe.models.blackbox.processes import start_guarded
from procdoe.models.blackbox.sources import find_module_files
from procdoe.models.timed.course import Course
from procdoe.models.timed.variables import Dose

_LARGEST_ANSWER = 50_000_000  # In bytes. A larger output.json is not read.
_LOG_TAIL = 2000  # An error shows so many bytes of the end of log.txt.


class CommandModel(SimulatorModel):
    """A model that is an outside program, which runs once for each call, in a new folder.

    The program reads `input.json` there, which holds "inputs" and "parameters" by name. It writes
    `output.json`, with "outputs" by name and perhaps a "jacobian", or else with an "error". What it
    prints goes to `log.txt`. A failure costs only that point.

    Parameters
    ----------
    command : sequence of str or paths
        The program and its arguments. No shell is involved. Arguments that name existing files are
        made absolute.
    inputs : sequence of Input
        The settings of an experiment.
    parameters : sequence of Parameter
        The quantities to be estimated, with their present values.
    outputs : sequence of Output
        What is measured.
    noise : float, default 1e-9
        The relative error of the outputs, such as the program's tolerance or the digits that it
        prints. It must be below 0.1. The first difference step is `noise`^(1/3) of the parameter's
        size. More noise than this is found and measured, so stating it only saves calls.
    timeout : float or None, default 3600
        After so many seconds the program is ended, together with its children.
    directory : path, optional
        Where to keep the folders of the calls. Without it, each is removed after its call.
    files : sequence of paths, optional
        Further files and folders that the program reads. A journal's entries stop counting when one
        of them changes.
    covariance : array of shape (outputs, outputs), optional
        The covariance of the measurement errors, in place of the outputs' own sigmas.
    times, horizon, time_unit, doses : optional
        As for a `DynamicModel`. With sampling times, the inputs may be Controls, and `input.json`
        also holds "times", "controls" and "doses". Each output and each derivative is then a list
        with a value for each of those times.

    Examples
    --------
    >>> import procdoe as doe
    >>> import sys
    >>> program = '''
    ... import json
    ... request = json.load(open("input.json"))
    ... y = request["parameters"]["k"] * request["inputs"]["t"]
    ... with open("output.json", "w") as file:
    ...     json.dump({"outputs": {"y": y}}, file)
    ... '''
    >>> model = doe.CommandModel(
    ...     [sys.executable, "-c", program],
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("k", 0.5)],
    ...     outputs=[doe.Output("y", sigma=0.01)],
    ... )
    >>> model.simulate([3]).tolist()
    [[1.5]]
    """

    def __init__(
        self,
        command: Sequence[FilePath],
        inputs: Sequence[Input],
        parameters: Sequence[Parameter],
        outputs: Sequence[Output],
        *,
        noise: float = 1e-9,
        timeout: float | None = 3600.0,
        directory: FilePath | None = None,
        files: Sequence[FilePath] = (),
        covariance: ArrayLike | None = None,
        times: Times | None = None,
        horizon: float | None = None,
        time_unit: str = "",
        doses: Sequence[Dose] = (),
    ) -> None:
        box = _CommandBox(
            _resolve_command(command),
            None if timeout is None else checks.require_positive(timeout, "`timeout`"),
            None if directory is None else Path(directory).absolute(),
            check_files(files),
        )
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


def _resolve_command(command: Sequence[FilePath]) -> list[str]:
    """Check the command, and return it with absolute paths, since it runs in another folder."""
    if isinstance(command, str | bytes | os.PathLike) or not command:
        raise InputError(
            "`command` must be a list of the program and its arguments, such as "
            "['python', 'simulate.py']. No shell is involved."
        )
    program, *arguments = map(str, command)
    found = shutil.which(program)
    if found is None:
        raise InputError(f"The program {program!r} was not found, or cannot be run. Give its path.")
    words = [
        os.path.abspath(word) if os.path.isfile(word) else word for word in (found, *arguments)
    ]
    if os.name == "nt":
        windows.quote_batch_command(words)  # This refuses at once what cannot be passed on.
    return words


@dataclass
class _CommandBox(BlackBox):
    """Runs the program. The fields are the checked arguments of `CommandModel`."""

    command: list[str]
    timeout: float | None
    directory: Path | None
    files: list[Path]

    def call(self, x: Values, p: Values, wants_jacobian: bool, course: Course | None) -> Answer:
        if self.directory:
            self.directory.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=self.directory))
        version = 2 if course else 1  # Of input.json and output.json.
        request = {"format": version, "inputs": x, "parameters": p}
        if course:
            request |= {key: asdict(course)[key] for key in ("times", "controls", "doses")}
        try:
            (folder / "input.json").write_text(json.dumps(request, indent=1), encoding="utf-8")
            self._run_program(folder)
            answer = _read_answer(folder / "output.json", version)
        except CallError as error:
            kept = f" Its files are in {folder}." if self.directory else ""
            tail = _quote_log_tail(folder / "log.txt")
            raise CallError(f"{error}.{kept}{tail}", error.cause.time_limit) from error
        finally:
            if not self.directory:
                shutil.rmtree(folder, ignore_errors=True)
        return answer["outputs"], answer.get("jacobian") if wants_jacobian else None, []

    def fingerprint(self) -> str:
        """Return a digest of the command, the files that it names, and what its scripts import."""
        named = [
            Path(word) for word in self.command if os.path.isabs(word) and os.path.isfile(word)
        ]
        # Files count by their names and contents, so that a study may move.
        words = [Path(word).name if Path(word) in named else word for word in self.command]
        scripts = [path for path in named if path.suffix == ".py"]
        match self.command:
            case [_, "-m", module, *_]:
                package = module.partition(".")[0]
                scripts += find_module_files(package, Path.cwd(), in_this_python=True).values()
        return digest(
            words,
            digest_scripts(scripts, in_this_python=False),
            digest_files(named + self.files, self.directory),
        )

    def _run_program(self, folder: Path) -> None:
        """Run the program in `folder`, and raise CallError unless it ends in time with code 0."""
        with (folder / "log.txt").open("wb") as log:
            try:
                with start_guarded(
                    self.command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                ) as process:
                    code = process.wait(self.timeout)
            except OSError as error:
                raise CallError(f"the program could not be started: {error}") from error
            except subprocess.TimeoutExpired:
                message = f"the program passed its time limit of {self.timeout:g} s"
                raise CallError(message, self.timeout) from None
        if code:
            raise CallError(f"the program ended with exit code {code}")


def _read_answer(path: Path, version: int) -> dict[str, Any]:
    """Return the content of output.json, or raise CallError unless it holds "outputs"."""
    if not path.is_file():
        raise CallError("the program wrote no output.json")
    if path.stat().st_size > _LARGEST_ANSWER:
        raise CallError(f"output.json is larger than the limit of {_LARGEST_ANSWER:,} bytes")
    try:
        answer = json.loads(path.read_bytes())  # From bytes, UTF-16 and byte order marks are read.
    except (ValueError, RecursionError) as error:
        raise CallError(f"output.json is not valid JSON in Unicode: {error}") from error
    if isinstance(answer, dict) and answer.get("error"):
        raise CallError(f"the program reported: {answer['error']}")
    if not isinstance(answer, dict) or "outputs" not in answer:
        raise CallError('output.json must hold {"outputs": {name: value, …}}')
    if answer.get("format", version) != version:
        raise CallError(f"output.json has format {answer['format']!r}, not {version}")
    return answer


def _quote_log_tail(log: Path) -> str:
    """Return a sentence with the last of what the program has printed, or "" if it was silent."""
    if not log.is_file():
        return ""
    with log.open("rb") as stream:
        stream.seek(max(log.stat().st_size - _LOG_TAIL, 0))
        text = stream.read().decode(errors="replace").strip()
    return f" Its output ends:\n{text}" if text else ""
