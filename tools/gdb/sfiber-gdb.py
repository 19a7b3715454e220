"""Gives gdb `info fibers` and `fiber`. It is loaded with the library, or by `source`."""


# All scripts in gdb share one namespace, so this adds a single name to it.
def load_sfiber_commands(script: str) -> None:
    import os
    import sys

    saved = sys.path[:], sys.dont_write_bytecode
    sys.path.insert(0, os.path.dirname(os.path.realpath(script)))
    sys.dont_write_bytecode = True
    try:
        __import__("sfiber_gdb.commands")
    finally:
        sys.path[:], sys.dont_write_bytecode = saved


load_sfiber_commands(__file__)
