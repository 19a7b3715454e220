"""The library's own variables and types, as its debugging information describes them."""

from typing import Iterator

import gdb


def has_sfiber() -> bool:
    try:
        # Unlike a function of the API, it has no entry in the program's PLT.
        gdb.parse_and_eval("&sfiber_jump_switch")
    except gdb.error:
        return False
    return True


def symbol(name: str) -> gdb.Symbol:
    found = gdb.lookup_global_symbol(name) or gdb.lookup_static_symbol(name)
    if found:
        return found
    if not has_sfiber():
        raise gdb.GdbError(
            "gdb sees no sfiber here. The program has not loaded it, or has it linked in and is "
            "stripped, or gdb cannot find the library: see `info sharedlibrary`."
        )
    raise gdb.GdbError(
        f"The sfiber library has no debugging information (it lacks `{name}`), so its fibers "
        "cannot be found. Install its debug symbols, or build it with -g and do not strip it. "
        "sfiber_dump() lists fibers without them."
    )


def pointer(address: int, struct: str) -> gdb.Value:
    return gdb.Value(address).cast(gdb.lookup_type("struct " + struct).pointer())


def number(value: gdb.Value) -> int:
    """Reads an integer or a pointer. gdb cannot convert some values that are _Atomic."""
    return int(value.cast(gdb.lookup_type("unsigned long" if value.type.sizeof == 8 else "int")))


def word_at(address: int) -> int:
    return int.from_bytes(gdb.selected_inferior().read_memory(address, 8).tobytes(), "little")


def enumerator(enum: str, value: int) -> str:
    fields = gdb.lookup_type("enum " + enum).fields()
    return next((str(field.name) for field in fields if field.enumval == value), "?")


def members(head: str, struct: str, link: str) -> Iterator[gdb.Value]:
    """Walks a global sf_list. The program may have stopped while changing it."""
    node = symbol(head).value().address
    offset = gdb.lookup_type("struct " + struct)[link].bitpos // 8
    seen = {0, int(node)}
    while int(node := node["next"]) not in seen:
        seen.add(int(node))
        yield pointer(int(node) - offset, struct)


def plain(hidden: int) -> int:
    """The address that a hidden pointer to a shadow stack stands for."""
    return (hidden - int(symbol("sf_secret").value())) % 2**64


def stacks() -> Iterator[tuple[str, int, int]]:
    """The kind, lowest address and size of each stack that is handed out."""
    for region in members("sf_regions", "sf_region", "in_all"):
        kind = enumerator("sf_stack_kind", int(region["kind"]))
        start, size, guard = (int(region[field]) for field in ("start", "size", "guard"))
        if kind == "SF_SHADOW":
            start = plain(start)
        slots = region["slots"]
        for index in range(int(region["slot_count"])):
            if slots[index]["used"]:
                yield kind, start + guard + index * (guard + size), size


def control_block(high: int) -> gdb.Value:
    """As sf_layout_control_block() in src/fiber/layout.c."""
    stagger = ((high >> 12) * 0x9E3779B97F4A7C15 % 2**64 >> 32) % 32 * 64
    lines = (gdb.lookup_type("struct sfiber").sizeof + 63) // 64
    return pointer(high - stagger - lines * 64, "sfiber")
