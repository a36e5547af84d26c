"""Draws from truncated normal distributions: argument checks and threads for the compiled code."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mktbayes import _core
from mktbayes._utils.arrays import as_floats
from mktbayes._utils.resources import resolve_cores
from mktbayes._utils.threads import map_threads, slices

# Each chunk of this many draws has its own stream, so the draws do not depend on `cores`.
_DRAWS_PER_STREAM = 1 << 17


def truncated_normal(
    mean: ArrayLike,
    sd: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    size: int | tuple[int, ...] | None = None,
    rng: np.random.Generator | int | None = None,
    out: NDArray[np.float64] | None = None,
    cores: int | None = 1,
) -> NDArray[np.float64]:
    """Draw from normal distributions truncated to `lower <= x <= upper`.

    The draws are exact for any bounds, however narrow or far from the mean.

    Parameters
    ----------
    mean, sd
        The mean and standard deviation before truncation. They broadcast with the bounds.
    lower, upper
        On the scale of the draws, not in standard deviations. Either may be infinite.
    size
        The shape of the result. By default that of `out`, or of the broadcast arguments.
    rng
        A NumPy generator, which is advanced, or a seed.
    out
        A float64 array to fill and return.
    cores
        Threads to use, or None for all that are available. The draws do not depend on it.

    Returns
    -------
    numpy.ndarray
        The draws, as float64. This is `out` if that was given.

    Raises
    ------
    ValueError
        If a mean or sd is not finite, an sd is not positive, or `lower` is not below `upper`.
        The message names the first such position. `out` may be partly filled.

    Examples
    --------
    The mean of a half-normal is the square root of 2 / pi.

    >>> import mktbayes as mb
    >>> draws = mb.kernels.truncated_normal(0, 1, 0, float("inf"), size=100_000, rng=1)
    >>> print(draws.min() >= 0, draws.mean().round(1))
    True 0.8
    """
    given = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    arrays = [as_floats(name, value) for name, value in given.items()]
    cores = resolve_cores(cores)
    shape = _result_shape(arrays, size, out)
    in_place = (
        out is not None
        and out.flags.c_contiguous
        and out.flags.aligned
        and not any(np.may_share_memory(out, array) for array in arrays)
    )
    result = out if out is not None and in_place else np.empty(shape)
    flat = [np.broadcast_to(array, shape).reshape(-1) for array in arrays]
    chunks = slices(math.prod(shape), _DRAWS_PER_STREAM)
    streams = np.random.default_rng(rng).integers(
        2**64, size=(len(chunks), _core.STREAM_WORDS), dtype=np.uint64
    )
    fill = _core.variates.fill_truncated_normal

    def draw(chunk: slice, stream: NDArray[np.uint64]) -> None:
        means, sds, lowers, uppers = (array[chunk] for array in flat)
        first_bad = fill(stream, means, sds, lowers, uppers, result.reshape(-1)[chunk])
        if first_bad >= 0:
            raise ValueError(_explain_bad_arguments(flat, chunk.start + first_bad, shape))

    map_threads(lambda part: draw(*part), list(zip(chunks, streams, strict=True)), cores)
    if out is None or in_place:
        return result
    out[...] = result
    return out


def _result_shape(arrays: list[NDArray[np.float64]], size: Any, out: Any) -> tuple[int, ...]:
    shapes = [array.shape for array in arrays]
    try:
        broadcast = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"mean, sd, lower and upper do not broadcast: shapes {shapes}") from None
    shape = broadcast if size is None else np.broadcast_shapes(size)
    if out is not None:
        if not (isinstance(out, np.ndarray) and out.dtype == np.float64 and out.flags.writeable):
            raise ValueError("out must be a writeable float64 array")
        if size is not None and out.shape != shape:
            raise ValueError(f"out has shape {out.shape}, but size is {shape}")
        shape = out.shape
    fits = all(n in (1, m) for n, m in zip(broadcast[::-1], shape[::-1], strict=False))
    if len(broadcast) > len(shape) or not fits:
        raise ValueError(
            f"the arguments have shape {broadcast}, which does not broadcast to {shape}"
        )
    return shape


def _explain_bad_arguments(
    flat: list[NDArray[np.float64]], position: int, shape: tuple[int, ...]
) -> str:
    mean, sd, lower, upper = (float(array[position]) for array in flat)
    if not math.isfinite(mean):
        problem = f"mean must be finite, but is {mean}"
    elif not 0 < sd < math.inf:
        problem = f"sd must be positive and finite, but is {sd}"
    else:
        problem = f"lower must be below upper, but they are {lower} and {upper}"
    index = [int(i) for i in np.unravel_index(position, shape)]
    return f"{problem} at index {index}" if shape else problem
