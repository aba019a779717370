"""`Features`: an array of a model's inputs, whose columns are found by name."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from heliocast.core.errors import HeliocastError, did_you_mean


@dataclass(frozen=True, eq=False)
class Features:
    """`values` has the shape (..., len(names)), at about unit scale and without NaN."""

    names: tuple[str, ...]
    values: np.ndarray

    @classmethod
    def of(cls, columns: Mapping[str, np.ndarray]) -> "Features":
        """From arrays that broadcast to one shape. NaN becomes zero, the typical value."""
        values = np.stack(np.broadcast_arrays(*columns.values()), axis=-1, dtype=np.float32)
        values[np.isnan(values)] = 0
        return cls(tuple(columns), values)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.values[..., self._position(name)]

    def select(self, names: Iterable[str]) -> np.ndarray:
        """The features `names`, in that order: shape (..., len(names))."""
        return self.values.take(np.fromiter(map(self._position, names), dtype=np.intp), axis=-1)

    def take(self, rows: np.ndarray) -> "Features":
        """All the features at these positions of the first axis."""
        values = self.values.take(rows, axis=0)
        if values.dtype == np.float16:  # which is for storage, and not for arithmetic
            values = values.astype(np.float32)
        return Features(self.names, values)

    def _position(self, name: str) -> int:
        if name not in self.names:
            advice = did_you_mean(name, self.names) if self.names else "Give data.nwp."
            raise HeliocastError(f"There is no feature {name}. {advice}")
        return self.names.index(name)


def joined(*parts: Features) -> Features:
    """The features of all the parts, side by side."""
    names = tuple(name for part in parts for name in part.names)
    return Features(names, np.concatenate([part.values for part in parts], axis=-1))
