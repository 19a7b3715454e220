"""Whatever Clang's bare schemes instrument, the hardened flags do too."""

import os
import re

from test_programs import CC, CFLAGS, IS_AARCH64, Programs

BARE = ["-fsanitize=safe-stack", *(["-fsanitize=shadow-call-stack", "-ffixed-x18"] * IS_AARCH64)]
FUNCTION_IN_IR = re.compile(r"^define [^@]*@([\w.]+)\((.*?)^}", re.MULTILINE | re.DOTALL)
FUNCTION_IN_ASSEMBLY = re.compile(r"^([\w.]+): +// @(.*?)^\.Lfunc_end", re.MULTILINE | re.DOTALL)
UNSAFE_FRAME = re.compile(r"store ptr %unsafe_stack_static_top")
MACHINE_LOCAL = re.compile(r"%([\w.]+) = alloca ")
SHADOW_FRAME = re.compile(r"str\s+x30, \[x18\], #8")


def having(pattern, functions):
    return {name for name, body in functions if pattern.search(body)}


class Compiled:
    """Read from the IR as SafeStack leaves it, and from the assembly."""

    def __init__(self, ir, assembly):
        functions = FUNCTION_IN_IR.findall(ir)
        self.unsafe = having(UNSAFE_FRAME, functions)
        self.shadow = having(SHADOW_FRAME, FUNCTION_IN_ASSEMBLY.findall(assembly))
        self.exposed = {(name, local) for name, body in functions
                        for local in MACHINE_LOCAL.findall(body)}


class FunctionByFunction(Programs):
    def compiled(self, source, *flags):
        result = self.command(*CC, "-S", "-w", "-fno-discard-value-names", "-mllvm",
                              "-print-after=safe-stack", *flags, source, "-o", "-")
        self.assertEqual(result.returncode, 0, result.stderr[-2000:])
        return Compiled(result.stderr, result.stdout)

    def lost(self, source, *flags, least):
        bare, ours = (self.compiled(source, *flags, *scheme) for scheme in (BARE, CFLAGS))
        self.assertGreaterEqual(len(bare.unsafe), least)
        self.assertGreaterEqual(len(bare.shadow), least * IS_AARCH64)
        return [*(f"{name}: no unsafe frame" for name in sorted(bare.unsafe - ours.unsafe)),
                *(f"{name}: {local} is on the machine stack"
                  for name, local in sorted(ours.exposed - bare.exposed)),
                *(f"{name}: no shadow frame" for name in sorted(bare.shadow - ours.shadow))]

    def test_in_duktape(self):
        self.assertEqual(self.lost(os.environ["ABI_DUKTAPE"], "-O2", "-fno-inline", least=150), [])

    def test_where_an_analysis_would_wrongly_prove_a_buffer_safe(self):
        source = self.source("bugs.c", """
            #include <string.h>
            static __attribute__((naked)) void unseen(char *to, long count) { __asm__("ret"); }
            void elsewhere(void);
            #define WITH_BUFFER(name, statement) int name(const char *from, int length) { \\
                char buffer[64]; statement; elsewhere(); return buffer[0]; }
            WITH_BUFFER(clamped, memcpy(buffer, from, length > 64 ? 64 : length))
            WITH_BUFFER(shortened, memcpy(buffer, from, (length & 63) - 2))
            WITH_BUFFER(padded, memset(buffer, *from, 64 - (length & 127)))
            WITH_BUFFER(in_assembly, unseen(buffer, length))""")
        for level in "-O0", "-O2", "-Oz":
            with self.subTest(level=level):
                self.assertEqual(self.lost(source, level, least=4), [])

    def test_the_comparison_sees_a_loss(self):
        source = self.source("loss.c", """
            void use(char *);
            #ifdef SFIBER_HARDENED
            __attribute__((no_sanitize("safe-stack", "shadow-call-stack")))
            #endif
            void spared(void) { char buffer[8]; use(buffer); }""")
        self.assertEqual(self.lost(source, "-O2", least=1),
                         ["spared: no unsafe frame", "spared: buffer is on the machine stack",
                          *(["spared: no shadow frame"] * IS_AARCH64)])
