"""Growing the sure pixels of a hit into the whole object."""

from __future__ import annotations

import numpy as np

from ..backend._compiled import kernel


@kernel
def add_wings(
    sure: np.ndarray, hit: np.ndarray, excess: np.ndarray, z: np.ndarray, beta: float, rings: int
) -> None:
    """Add to `sure`, in one plane, every `hit` joined to it, and then so many `rings` of wings.

    A wing's `excess` over the model is z standard deviations.
    """
    ny, nx = sure.shape
    found = list(np.flatnonzero(sure))
    done = 0
    while done < len(found):
        y, x = divmod(found[done], nx)
        done += 1
        for j in range(max(y - 1, 0), min(y + 2, ny)):
            for i in range(max(x - 1, 0), min(x + 2, nx)):
                if hit[j, i] and not sure[j, i]:
                    sure[j, i] = True
                    found.append(j * nx + i)
    for _ in range(rings):
        wings = []
        for place in found:
            y, x = divmod(place, nx)
            for j in range(max(y - 1, 0), min(y + 2, ny)):
                for i in range(max(x - 1, 0), min(x + 2, nx)):
                    # A star beside a hit is no wing of it.
                    if z[j, i] <= beta / 3 or sure[j, i] or excess[j, i] >= 2 * excess[y, x]:
                        continue
                    flanks = 0
                    for a in range(j - 1, j + 2):
                        for b in range(i - 1, i + 2):
                            flanks += sure[min(max(a, 0), ny - 1), min(max(b, 0), nx - 1)]
                    # Most pixels along a track or a large hit are wings, so less proves it there.
                    if flanks >= 3 or z[j, i] > beta:
                        wings.append((j, i))
        for j, i in wings:
            if not sure[j, i]:
                sure[j, i] = True
                found.append(j * nx + i)
