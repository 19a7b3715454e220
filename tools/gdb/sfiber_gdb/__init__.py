"""sfiber's commands for gdb. Importing `commands` adds them."""
