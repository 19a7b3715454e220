"""
Shows gdb a suspended fiber's frames, without changing a register, so that it works on a core file.

An unwinder claims that the selected thread's innermost frame was called from where the fiber
resumes. gdb unwinds on from there by itself, and a frame filter hides the thread's frame.
"""

import contextlib
import itertools
from dataclasses import dataclass
from typing import Any, Iterator, Optional

import gdb
import gdb.unwinder

from . import library
from .fibers import Fiber


@dataclass
class Processor:
    saved: dict[str, str]  # From a field of struct sf_context to the register that it holds.
    thread_pointer: str


# See src/arch/. The switch keeps no other register.
PROCESSORS = {
    "i386:x86-64": Processor({"pc": "rip", "sp": "rsp", "fp": "rbp", "base": "rbx"}, "fs_base"),
    "aarch64": Processor({"pc": "pc", "sp": "sp", "fp": "x29", "base": "x19"}, "TPIDR_EL0"),
}


def processor() -> Processor:
    name = gdb.newest_frame().architecture().name()
    if name not in PROCESSORS:
        raise gdb.GdbError(f"sfiber's commands do not know the processor {name}.")
    return PROCESSORS[name]


def saved_registers(block: gdb.Value) -> dict[str, int]:
    context = block["context"]
    registers = {name: int(context[field]) for field, name in processor().saved.items()}
    if block["stacks"].type.range()[1] == 2:  # The third is the shadow stack.
        registers["x18"] = library.plain(int(context["mark"])) - 8
        registers["pc"] = library.word_at(registers["x18"])
    return registers


@dataclass
class FrameId:
    sp: gdb.Value
    pc: gdb.Value


class Graft:
    """The unwinder and the frame filter. gdb knows each by its attributes."""

    def __init__(self) -> None:
        self.name = "sfiber"
        self.priority = 1000
        self.enabled = False
        self.registers: dict[str, int] = {}

    def __call__(self, frame: Any) -> Any:
        if not self.registers or frame.level() != 0:
            return None
        # With the lowest address, no caller looks as if it lay on a corrupt stack.
        sp = gdb.Value(0).cast(frame.read_register("sp").type)
        caller = frame.create_unwind_info(FrameId(sp, frame.read_register("pc")))
        for name, value in self.registers.items():
            caller.add_saved_register(name, gdb.Value(value).cast(frame.read_register(name).type))
        # gdb asks for these while it unwinds. They hold nothing of any one fiber.
        for register in frame.architecture().registers():
            if register.name in ("cpsr", "vg", "pauth_cmask", "pauth_dmask"):
                with contextlib.suppress(gdb.error):  # A core file may lack it.
                    held = frame.read_register(register)
                    caller.add_saved_register(register, gdb.Value(int(held)).cast(held.type))
        return caller

    def filter(self, frames: Iterator[Any]) -> Iterator[Any]:
        first = first_grafted_frame().level()
        return itertools.dropwhile(lambda frame: frame.inferior_frame().level() < first, frames)


GRAFT = Graft()
gdb.unwinder.register_unwinder(None, GRAFT, replace=True)
gdb.frame_filters[GRAFT.name] = GRAFT


def first_grafted_frame() -> gdb.Frame:
    frame = gdb.newest_frame()
    while frame.type() == gdb.INLINE_FRAME:
        frame = frame.older()
    return frame.older()


def set_graft(registers: dict[str, int]) -> None:
    GRAFT.registers, GRAFT.enabled = registers, bool(registers)
    gdb.invalidate_cached_frames()


def find_thread(thread: gdb.Value) -> Optional[gdb.InferiorThread]:
    candidates = gdb.selected_inferior().threads()
    for candidate in candidates:
        if candidate.ptid[1] == int(thread["tid"]):
            return candidate

    # An emulator numbers threads in its own way. Thread-local data lies near the thread pointer.
    def distance(candidate: gdb.InferiorThread) -> int:
        candidate.switch()
        return abs(int(gdb.newest_frame().read_register(processor().thread_pointer)) - int(thread))

    with contextlib.suppress(ValueError, gdb.error):
        return min(candidates, key=distance)
    return None


def innermost_block(fiber: Fiber) -> gdb.Value:
    """A task may be inside a fiber that it resumed."""
    if fiber.kind != "task":
        return fiber.block
    if fiber.state == "running" and fiber.thread is not None:
        return fiber.thread["running"]["fiber"]
    return library.pointer(fiber.handle, "sfiber_task")["resume"]


@contextlib.contextmanager
def selected(fiber: Fiber, block: gdb.Value) -> Iterator[None]:
    """Selects the thread of `fiber` and the innermost frame of `block`, for a while."""
    earlier_thread, earlier_level = gdb.selected_thread(), gdb.selected_frame().level()
    past_main = "on" if gdb.parameter("backtrace past-main") else "off"
    try:
        thread = None if fiber.thread is None else find_thread(fiber.thread)
        (thread or earlier_thread).switch()
        if fiber.thread is not None and fiber.thread["running"]["fiber"] == block:
            if not thread:
                raise gdb.GdbError("This fiber is running, on a thread that gdb does not list.")
            gdb.newest_frame().select()
        else:
            # The thread may be in main(), where gdb would stop.
            if gdb.newest_frame().older() is None:
                gdb.execute("set backtrace past-main on")
            set_graft(saved_registers(block))
            frame = first_grafted_frame()
            if not frame or int(frame.read_register("sp")) != int(block["context"]["sp"]):
                raise gdb.GdbError("gdb does not accept the saved registers of this fiber.")
            frame.select()
        yield
    finally:
        set_graft({})
        gdb.execute("set backtrace past-main " + past_main)
        earlier_thread.switch()
        frame = gdb.newest_frame()
        for _ in range(earlier_level):
            frame = frame.older()
        frame.select()
