"""The outcome of `predict`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from procdoe.core.aliases import Array
from procdoe.core.errors import join_names
from procdoe.core.markup import format_html_paragraphs, format_html_table
from procdoe.core.variables import Input, describe_point

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Prediction:
    """A model's outputs with their uncertainty, as `predict` returns them.

    Attributes
    ----------
    values, standard_errors : dict of arrays of shape (points,)
        By the name of an output. An optimum is one point, and adds the plant's inputs. The errors
        are linearised, and infinite for a prediction that is not determined.
    intervals : dict of arrays of shape (points, 2)
        The confidence intervals of the true values, without the noise of a new reading.
    confidence : float
        The level of the intervals.
    units : dict of str
        The unit of each predicted quantity.
    inputs : tuple of Input
        The plant's inputs.
    points : array of shape (points, inputs)
        The settings that were given, or those of the optimum.
    notes : tuple of str
        What you should know about the intervals.

    Examples
    --------
    >>> import procdoe as doe
    >>> model = doe.ExplicitModel(
    ...     lambda x, p: {"y": p["a"] + p["b"] * x["t"]},
    ...     inputs=[doe.Input("t", 0, 10)],
    ...     parameters=[doe.Parameter("a", 1.0), doe.Parameter("b", 2.0)],
    ...     outputs=[doe.Output("y", sigma=0.1)],
    ... )
    >>> fit = doe.fit(model, {"t": [0, 0, 10, 10], "y": [0.45, 0.55, 30.45, 30.55]})
    >>> doe.predict(model, fit, at=[5])
    <Prediction y = 15.5 ± 0.05>
    """

    values: Mapping[str, Array]
    standard_errors: Mapping[str, Array]
    intervals: Mapping[str, Array]
    confidence: float
    units: Mapping[str, str]
    inputs: tuple[Input, ...]
    points: Array
    notes: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each quantity and point: its value, standard error, interval and unit."""
        import pandas as pd

        columns = ["quantity", "point", "value", "standard_error", "lower", "upper"]
        frame = pd.DataFrame(_list_rows(self), columns=columns)
        return frame.assign(unit=frame["quantity"].map(self.units)).set_index(columns[:2])

    def __repr__(self) -> str:
        if len(self.points) > 1:
            return f"<Prediction of {join_names(self.values)} at {len(self.points):,} points>"
        estimates = (
            f"{name} undetermined" if math.isinf(error) else f"{name} = {value:.6g} ± {error:.2g}"
            for name, _, value, error, _, _ in _list_rows(self)
        )
        return f"<Prediction {join_names(estimates)}>"

    def _repr_html_(self) -> str:
        return format_html_table(*tabulate_prediction(self)) + format_html_paragraphs(self.notes)


def tabulate_prediction(prediction: Prediction) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of the table of predictions."""
    level = f"{100 * prediction.confidence:g} % interval"
    table = [["quantity", "at", "prediction", "standard error", level]]
    for name, point, value, error, lower, upper in _list_rows(prediction):
        unit = prediction.units[name]
        table.append(
            [
                f"{name} [{unit}]" if unit else name,
                describe_point(prediction.inputs, prediction.points[point]),
                f"{value:.6g}",
                "undetermined" if math.isinf(error) else f"{error:.3g}",
                f"{lower:.6g} to {upper:.6g}",
            ]
        )
    if len(prediction.points) == 1:
        for row in table:
            del row[1]
    return table[0], table[1:]


def _list_rows(prediction: Prediction) -> Iterator[tuple[str, int, float, float, float, float]]:
    """Yield the name, the point's number, the value, the error and the interval of each prediction."""
    for name, values in prediction.values.items():
        for point, (lower, upper) in enumerate(prediction.intervals[name]):
            yield name, point, values[point], prediction.standard_errors[name][point], lower, upper
