"""Plain aligned columns, which read the same in a terminal and in a log."""

from collections.abc import Sequence


def print_columns(rows: Sequence[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are text, and the others figures."""
    from rich.cells import cell_len

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        pads = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [
            c + p if i < left else p + c for i, (c, p) in enumerate(zip(row, pads, strict=True))
        ]
        print("  ".join(cells).rstrip())
