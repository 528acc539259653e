"""The inputs of a dynamic model as piecewise linear functions of time.

This is control vector parameterisation. A design chooses finitely many *settings*: the value of
each plain input, a level for each piece of a constant control, and a value at each edge of a linear
control, or ramp. The edges of all controls together divide the horizon into pieces. Within each,
every input is offset + slope · t. Those *control coefficients* are a sparse linear map of the
settings.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from procdoe.core.aliases import Array
from procdoe.core.variables import Input
from procdoe.engine.integration.schedule import SAME_TIME
from procdoe.models.timed.variables import Control, compute_control_edges, expand_control


class InputPieces:
    """The map from the settings to the control coefficients of each piece.

    A piece has an offset for each declared input, and then a slope for each ramp. `edges` holds the
    pieces' ends, from 0 to the horizon. `ramps` lists the inputs that are linear controls, and
    `changing` the coefficients that differ between pieces.
    """

    def __init__(self, declared: Sequence[Input], horizon: float) -> None:
        own_edges = [
            compute_control_edges(item, horizon) if isinstance(item, Control) else [0, horizon]
            for item in declared
        ]
        edges = np.unique(np.concatenate([[0, horizon], *own_edges]))
        self.edges = edges[np.append(np.diff(edges) > SAME_TIME * horizon, True)]
        self.edges[0] = 0
        self.ramps = [
            index
            for index, item in enumerate(declared)
            if isinstance(item, Control) and item.shape == "linear"
        ]
        slope_of = {index: slope for slope, index in enumerate(self.ramps, len(declared))}
        self.changing = [index for index, edges in enumerate(own_edges) if len(edges) > 2]
        self.changing += [slope_of[index] for index in self.ramps if index in self.changing]
        first_settings = np.cumsum([0, *(len(expand_control(item, horizon)) for item in declared)])
        self.setting_count = int(first_settings[-1])

        middles = (self.edges[1:] + self.edges[:-1]) / 2
        width = len(declared) + len(self.ramps)
        self._shape = (len(middles), width)
        matrix = scipy.sparse.lil_array((len(middles) * width, self.setting_count))
        first_rows = np.arange(len(middles)) * width
        for index, edges in enumerate(map(np.asarray, own_edges)):
            own_piece = np.searchsorted(edges, middles) - 1
            columns = first_settings[index] + own_piece
            offsets = first_rows + index
            if index not in slope_of:
                matrix[offsets, columns] = 1
                continue
            # The line runs from the setting at the start of its own piece to the next setting.
            inverse_length = 1 / np.diff(edges)[own_piece]
            slopes = first_rows + slope_of[index]
            matrix[offsets, columns] = edges[own_piece + 1] * inverse_length
            matrix[offsets, columns + 1] = -edges[own_piece] * inverse_length
            matrix[slopes, columns] = -inverse_length
            matrix[slopes, columns + 1] = inverse_length
        self._matrix = matrix.tocsr()
        self._transposed = matrix.T.tocsr()

    def compute_coefficients(self, settings: Array) -> Array:
        """Return the control coefficients (n, pieces, coefficients) for settings (n, settings)."""
        coefficients = np.ascontiguousarray((self._matrix @ settings.T).T)
        return coefficients.reshape(len(settings), *self._shape)

    def compute_vjp(self, by_coefficients: Array) -> Array:
        """Turn a gradient by the control coefficients into the gradient by the settings."""
        flat = by_coefficients.reshape(len(by_coefficients), self._matrix.shape[0])
        return (self._transposed @ flat.T).T

    def fingerprint(self) -> str:
        """Return text that changes whenever the map does."""
        return repr(
            [part.tolist() for part in (self.edges, self._matrix.data, self._matrix.indices)]
        )
