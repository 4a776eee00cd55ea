"""Tables whose columns are arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np


class Rows:
    """A base for dataclasses in which every field has one row for each item."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, which: np.ndarray | slice) -> Self:
        return type(self)(*(column[which] for column in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))
