"""The commands. Each one's docstring is its help in gdb."""

import re
from typing import Any, Callable

import gdb

from . import core, fibers, frames

Handler = Callable[[str], None]


def command(name: str, prefix: bool = False) -> Callable[[Handler], None]:
    def add(handler: Handler) -> None:
        def invoke(self: Any, argument: str, from_tty: bool) -> None:
            self.dont_repeat()
            try:
                handler(argument.strip())
            except gdb.error as error:
                raise gdb.GdbError(str(error)) from error

        members = {"__doc__": handler.__doc__, "invoke": invoke}
        kind = type(handler.__name__, (gdb.Command,), members)
        kind(name, gdb.COMMAND_STACK, prefix=prefix)

    return add


def split_first(argument: str) -> tuple[str, str]:
    """The first word, which may be in double quotes, and the rest."""
    match = re.match(r'(?:"([^"]*)"|(\S+))\s*(.*)', argument)
    if not match:
        raise gdb.GdbError("Which fiber? Give a name, a handle or `all`.")
    return match[1] or match[2] or "", match[3]


def apply(wanted: str, gdb_command: str) -> None:
    chosen = fibers.select(wanted)
    for fiber in chosen:
        print(("\n" if len(chosen) > 1 else "") + fiber.row())
        if fiber.state in ("new", "done"):
            print("It has no frames.")
            continue
        # A nested fiber's frames come first, as they were entered last.
        innermost = frames.innermost_block(fiber)
        for block in [fiber.block] if innermost == fiber.block else [innermost, fiber.block]:
            if innermost != fiber.block:
                print(f"In fiber {int(block):#x}:")
            try:
                with frames.selected(fiber, block):
                    gdb.execute(gdb_command)
            except (gdb.error, gdb.GdbError) as error:
                if len(chosen) == 1:
                    raise
                print(error)


@command("info fibers")
def info_fibers(argument: str) -> None:
    """List sfiber's fibers and tasks, with their states and what they wait for.
Usage: info fibers [FIBER]
FIBER is a name, or an expression for a `sfiber *` or `sfiber_task *`."""
    rows = [fiber.row() for fiber in fibers.select(split_first(argument or "all")[0])]
    print("\n".join([fibers.HEADING] + rows) if rows else "No fibers.")


@command("fiber", prefix=True)
def fiber_prefix(argument: str) -> None:
    """Look at sfiber's fibers and tasks. `info fibers` lists them."""
    raise gdb.GdbError("Say `fiber backtrace`, `fiber apply` or `fiber gcore`. See `help fiber`.")


@command("fiber backtrace")
def fiber_backtrace(argument: str) -> None:
    """Print the backtrace of a fiber or task.
Usage: fiber backtrace FIBER [OPTION]...
FIBER is `all`, a name, or an expression for a `sfiber *` or `sfiber_task *`.
The options are those of `backtrace`, such as `full`."""
    wanted, options = split_first(argument)
    apply(wanted, "backtrace " + options)


gdb.execute("alias -a fiber bt = fiber backtrace")


@command("fiber apply")
def fiber_apply(argument: str) -> None:
    """Run a command with the innermost frame of a fiber or task selected.
Usage: fiber apply FIBER COMMAND
For example: fiber apply reader frame apply level 3 print *request
COMMAND should only look: it must not run the program or call its functions."""
    wanted, gdb_command = split_first(argument)
    if not gdb_command:
        raise gdb.GdbError("Which command? See `help fiber apply`.")
    apply(wanted, gdb_command)


@command("fiber gcore")
def fiber_gcore(argument: str) -> None:
    """Save a core file that holds the stacks of all fibers.
Usage: fiber gcore [FILE]
Plain `gcore` loses stacks whose guards were made by MADV_GUARD_INSTALL."""
    core.generate(argument or f"core.{gdb.selected_inferior().pid}")
