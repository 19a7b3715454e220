"""Core files that hold the stacks. gcore gives up on a mapping at its first light guard."""

import os
import struct
from typing import BinaryIO, Iterator

import gdb

from . import library

PT_LOAD = 1
MANY_SEGMENTS = 0xFFFF  # The real count is then in the first section header.
BLOCK = 4096


def segments(core: BinaryIO) -> Iterator[tuple[int, int, int]]:
    """The address, size and offset in the file of each piece of memory in a 64-bit ELF file."""
    table, sections, entry_size, count = struct.unpack("<32xQQ6xHH", core.read(58))
    if count == MANY_SEGMENTS:
        core.seek(sections)
        (count,) = struct.unpack("<44xI", core.read(48))
    for index in range(count):
        core.seek(table + index * entry_size)
        kind, offset, address, size = struct.unpack("<I4xQQ8xQ", core.read(40))
        if kind == PT_LOAD:
            yield address, size, offset


def add_stacks(path: str) -> int:
    """Copies every stack from the live program into its place in the file. Returns how many."""
    inferior = gdb.selected_inferior()
    count = 0
    with open(path, "r+b") as core:
        pieces = sorted(segments(core), reverse=True)
        for _, low, size in sorted(library.stacks(), key=lambda stack: stack[1]):
            while pieces and pieces[-1][0] + pieces[-1][1] <= low:
                pieces.pop()
            if not pieces or pieces[-1][0] > low:
                raise gdb.GdbError(f"{path} has no place for the stack at {low:#x}.")
            address, _, offset = pieces[-1]
            data = inferior.read_memory(low, size).tobytes()
            # Untouched pages stay holes in the file.
            for start in range(0, size, BLOCK):
                if (block := data[start:start + BLOCK]) != bytes(BLOCK):
                    os.pwrite(core.fileno(), block, offset + low - address + start)
            count += 1
    return count


def generate(path: str) -> None:
    library.symbol("sf_regions")
    gdb.execute("generate-core-file " + path)
    print(f"Added {add_stacks(os.path.expanduser(path))} stacks of fibers.")
