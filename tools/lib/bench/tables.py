"""Prints figures as Markdown tables that also line up in a terminal."""

from collections.abc import Sequence


def number(value: float) -> str:
    """Three digits, or all those before the point."""
    decimals = 0 if abs(value) >= 99.95 else 1 if abs(value) >= 9.995 else 2
    return f"{value:,.{decimals}f}"


def verdict(value: float, target: float) -> str:
    return f"{target:g} {'met' if value <= target else 'MISSED'}"


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    print(f"\n{title}\n")
    for row in (header, ["-" * width for width in widths], *rows):
        cells = (cell.ljust(width) for cell, width in zip(row, widths))
        print("|", " | ".join(cells), "|", flush=True)
