"""Experiments that each have a kernel of their own, as one kernel whose input is their number."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from procdoe.core.checks import Array
from procdoe.models.kernel import Kernel, Opinion, Response, for_each_point


@dataclass(frozen=True, eq=False)
class Part:
    kernel: Kernel
    points: Array  # Its own inputs, with a row for each of its experiments.
    columns: Array  # Where its outputs stand among those of all parts.


class GatheredKernel(Kernel):
    """Experiments are numbered from 1 through all parts. An output that one lacks is 0 there.

    Its memory holds each part's slacks and memory, after their two widths.
    """

    def __init__(self, parts: Sequence[Part], outputs: int) -> None:
        self._parts, self._outputs = parts, outputs
        self._firsts = np.cumsum([1, *(len(part.points) for part in parts)])
        self.output_noise = max(part.kernel.output_noise for part in parts)

    @functools.cached_property
    def work(self) -> float:
        return float(np.mean([part.kernel.work for part in self._parts]))

    def fingerprint(self) -> str:
        return "".join(f"{part.kernel.fingerprint()}{part.points.tolist()}" for part in self._parts)

    def respond(self, points: Array, theta: Array, nearby: Array | None = None) -> Response:
        return self._gathered(points, theta, lambda kernel, *given: kernel.respond(*given))

    def simulate(self, points: Array, theta: Array) -> Response:
        return self._gathered(points, theta, lambda kernel, *given: kernel.simulate(*given))

    def simulate_closely(self, points: Array, theta: Array, nearby: Array) -> Array:
        outputs = np.zeros((len(points), self._outputs))
        for part, rows, own, values in self._split(points, theta):
            found = part.kernel.simulate_closely(own, values, _unpacked(nearby[rows])[1])
            outputs[np.ix_(rows, part.columns)] = found
        return outputs

    def second_opinion(self, points: Array, theta: Array, response: Response) -> Opinion:
        whole, folds = Opinion(), list[int]()
        for part, rows, own, values in self._split(points, theta):
            cells, numbers = np.ix_(rows, part.columns), rows.tolist()
            its = Response(
                response.outputs[cells],
                response.jacobians[cells],
                *_unpacked(response.memory[rows]),
            )
            opinion = part.kernel.second_opinion(own, values, its)
            whole.objections.update({numbers[k]: text for k, text in opinion.objections.items()})
            whole.remarks.update({numbers[k]: text for k, text in opinion.remarks.items()})
            folds += [numbers[k] for k in opinion.folds]
        return dataclasses.replace(whole, folds=folds)

    def _split(self, points: Array, theta: Array) -> Iterator[tuple[Part, Array, Array, Array]]:
        numbers, thetas = points[:, 0].astype(int), for_each_point(points, theta)
        owners = np.searchsorted(self._firsts, numbers, "right") - 1
        for owner in np.unique(owners).tolist():
            part, rows = self._parts[owner], np.flatnonzero(owners == owner)
            yield part, rows, part.points[numbers[rows] - self._firsts[owner]], thetas[rows]

    def _gathered(self, points: Array, theta: Array, ask: Callable[..., Response]) -> Response:
        answers = [
            (p, rows, ask(p.kernel, *given)) for p, rows, *given in self._split(points, theta)
        ]
        width = max((a.slacks.shape[1] + a.memory.shape[1] for *_, a in answers), default=0)
        shape = (len(points), self._outputs)
        whole = Response.of(
            np.zeros(shape), np.zeros((*shape, theta.shape[-1])), np.zeros((len(points), 2 + width))
        )
        for part, rows, answer in answers:
            cells, numbers = np.ix_(rows, part.columns), rows.tolist()
            whole.outputs[cells], whole.jacobians[cells] = answer.outputs, answer.jacobians
            kept = np.hstack([answer.slacks, answer.memory])
            whole.memory[rows, :2] = answer.slacks.shape[1], kept.shape[1]
            whole.memory[rows, 2 : 2 + kept.shape[1]] = kept
            whole.failures |= {numbers[k]: text for k, text in answer.failures.items()}
            whole.doubts |= {numbers[k]: text for k, text in answer.doubts.items()}
        whole.fail(~whole.solved, "")
        return whole


def _unpacked(memory: Array) -> tuple[Array, Array]:
    slacks, both = memory[0, :2].astype(int)
    return memory[:, 2 : 2 + slacks], memory[:, 2 + slacks : 2 + both]
