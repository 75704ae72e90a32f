"""Cuts rows into blocks, so that work on them stays in cache."""


def even_places(n_rows: int, length: int) -> list[slice]:
    """Return the places of blocks of equal length, none much above `length`."""
    length = max(-(-n_rows // max(round(n_rows / length), 1)), 1)
    return [slice(start, start + length) for start in range(0, n_rows, length)]
