"""The twins of the curvature prior's loops, in `priors/_hessian.py`."""

from __future__ import annotations

import numpy as np

from .._compiled import bare_kernel
from ._lanes import Index, Lanes, Memory, vector_code
from ._stencil import Reader, Tap, add_row, reader, summed, take_sum

_ROWS = ("own", "up", "down", "front", "back", "corner")


@vector_code
def _row(
    u: Memory,
    out: Memory,
    weights: Memory,
    workspace: Memory,
    job: Index,
    width: Index,
    weight_row: Index,
    scale: Lanes,
    level: Lanes,
    delta: Lanes,
    has_yy: Lanes,
    has_zz: Lanes,
    *starts: Index,
) -> None:
    """ω = `scale` · `weights` + `level`, but 0 where the weight is.

    `job` is 1 for a volume, plus 2 to put the norms in `out` in place of adding the gradient.
    """
    for kind in job.cases(range(4)):
        deep = kind % 2
        rows = dict(zip(_ROWS[: 6 if deep else 3], starts, strict=False))

        def differences(at: Reader, deep: int = deep) -> list[Lanes]:
            """The norm; then xx, yy and xy; then zz, zx and zy."""
            centre, down = at("own", 0), at("down", 0)
            slope = at("own", 1) - centre
            d = [slope + (at("own", -1) - centre), (at("up", 0) + down - centre * 2) * has_yy]
            d.append(at("down", 1) - down - slope)
            squares = delta * delta + d[0] * d[0] + d[1] * d[1] + d[2] * d[2] * 2
            if deep:
                back = at("back", 0)
                d += [(at("front", 0) + back - centre * 2) * has_zz, at("back", 1) - back - slope]
                d.append(at("corner", 0) - back - (down - centre))
                squares += d[3] * d[3] + (d[4] * d[4] + d[5] * d[5]) * 2
            return [squares.root(), *d]

        def term(at: Reader, i: Index) -> tuple[Lanes, dict[Tap, Lanes]]:
            (norm, *d), weight = differences(at), weights[weight_row + i]
            omega = weight * scale + weight.positive() * level
            pull = omega / norm
            xx, yy, xy, *rest = (a * pull * n for a, n in zip(d, (1, 1, 2, 1, 2, 2), strict=False))
            forces = {("own", -1): xx, ("own", 0): xy - (xx + yy) * 2, ("own", 1): xx - xy}
            forces |= {("up", 0): yy, ("down", 0): yy - xy, ("down", 1): xy}
            if rest:
                zz, zx, zy = rest
                forces["own", 0] += zx + zy - zz * 2
                forces["own", 1] -= zx
                forces["down", 0] -= zy
                forces |= {("front", 0): zz, ("back", 0): zz - zx - zy}
                forces |= {("back", 1): zx, ("corner", 0): zy}
            return omega * (norm - delta), forces

        if kind < 2:
            add_row(term, u, out, rows, width, workspace)
            continue
        for start, _ in (width - 2).blocks():
            out[starts[0] + start + 1] = differences(reader(u, rows, start + 1))[0]


@bare_kernel
def _penalty(
    u: np.ndarray,
    out: np.ndarray,
    weights: np.ndarray,
    scale: float,
    level: float,
    delta: float,
    norms: bool,
    workspace: np.ndarray,
    first: int,
    stop: int,
) -> float:
    """For the planes from `first` to `stop`, or for those rows of a single plane."""
    nz, ny, nx = u.shape
    job, total = (nz > 1) + 2 * norms, 0.0
    for k in range(first, stop) if nz > 1 else range(0, 1):
        before, after, has_zz = (k > 0) * ny * nx, (k < nz - 1) * ny * nx, 1.0 * (0 < k < nz - 1)
        for j in range(0, ny) if nz > 1 else range(first, stop):
            own, up, down = (k * ny + j) * nx, (j > 0) * nx, (j < ny - 1) * nx
            starts = (own, own - up, own + down, own - before, own + after, own + after + down)
            row, has_yy = own if weights.size > nx else 0, 1.0 * (0 < j < ny - 1)
            _row(
                u,
                out,
                weights,
                workspace,
                job,
                nx,
                row,
                scale,
                level,
                delta,
                has_yy,
                has_zz,
                *starts,
            )
            total += take_sum(workspace)
    return total


def hessian_norm(u: np.ndarray, delta: float) -> np.ndarray:
    norms = np.empty_like(u)
    summed(_penalty, u, norms, np.zeros((1, 1, 1), np.uint16), 0.0, 0.0, float(delta), True)
    norms[..., 0] = norms[..., -1] = delta
    return norms


def add_penalty(
    u: np.ndarray, out: np.ndarray, weights: np.ndarray, scale: float, level: float, delta: float
) -> float:
    return summed(_penalty, u, out, weights, scale, level, delta, False)
