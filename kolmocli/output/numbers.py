"""Arrays as text that reads back exactly, a piece at a time."""

from collections.abc import Iterator

import numpy as np

from kolmocli.arrays import Floats

_CHUNK_NUMBERS = 20_000
_WORTH_ORJSON = 2_000  # it is 35 times faster than repr, but takes as long to import as these


def row_chunks(rows: int, columns: int) -> Iterator[slice]:
    """Slices of rows that are few enough to hold as text."""
    step = max(1, _CHUNK_NUMBERS // columns)
    return (slice(first, first + step) for first in range(0, rows, step))


def number_rows(matrix: Floats) -> list[str]:
    """Each row with commas between its numbers."""
    matrix = np.ascontiguousarray(matrix + 0.0)  # adding zero turns -0.0 into 0.0
    if matrix.size < _WORTH_ORJSON or not np.isfinite(matrix).all():
        return [",".join(map(repr, row)) for row in matrix.tolist()]
    import orjson

    return orjson.dumps(matrix, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].decode().split("],[")
