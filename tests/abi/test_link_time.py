"""Probes and entries stay right through link-time optimisation, which runs after the plugin."""

import itertools
import signal

from test_programs import (CFLAGS, CXX, EMULATOR, IS_AARCH64, LIBS, LINKERS, NO_PLUGIN, PROGRAMS,
                           STOCK_H, STOCK_LIBS, Programs, linker)

KINDS = ["-flto", "-flto=thin"]
COMMON = """
    #define KEEP(object) __asm__ volatile("" : : "r"(object) : "memory")
    #define BEYOND_THE_GUARD (640 * 1024)
    extern volatile int never;
    void scribble(void), rare(void);
"""
LARGE_FRAME = "void rare(void) { char text[BEYOND_THE_GUARD]; KEEP(text); }"
COLD_CALL = "void work(void) { if (never) rare(); scribble(); }"


class Frames(Programs):
    def outcome(self, kind, flags, caller, callee):
        sources = [self.source(f"{name}.c", COMMON + text)
                   for name, text in [("caller", caller), ("callee", callee)]]
        program = self.build("program", "-O2", kind, *flags, *linker("lld"), *sources,
                             PROGRAMS / "neighbours.c", *LIBS)
        result = self.command(*EMULATOR, program)
        overflowed = "overflowed its unsafe" in result.stderr
        self.assertEqual(result.returncode, -signal.SIGSEGV if overflowed else 0, result.stderr)
        return result.stdout.strip()

    def check(self, caller, callee):
        for kind in KINDS:
            with self.subTest(kind=kind):
                self.assertEqual(self.outcome(kind, CFLAGS, caller, callee), "intact")
        self.assertEqual(self.outcome(KINDS[0], NO_PLUGIN, caller, callee), "changed", "control")

    def test_a_large_frame_on_a_path_that_is_never_taken(self):
        self.check(COLD_CALL, LARGE_FRAME)

    def test_whose_callee_insists_on_being_inlined(self):
        self.check(COLD_CALL, "__attribute__((always_inline)) " + LARGE_FRAME)

    def test_whose_callee_has_opted_out_as_well(self):
        self.check(COLD_CALL,
                   '__attribute__((always_inline, no_sanitize("safe-stack"))) ' + LARGE_FRAME)

    def test_whose_caller_insists(self):
        self.check("""
            void (*volatile out_of_line)(void) = scribble;
            __attribute__((flatten)) void work(void) { if (never) rare(); out_of_line(); }""",
                   LARGE_FRAME)

    def test_small_frames_that_add_up(self):
        links = [f"void link{i}(void) {{ char text[4000]; KEEP(text); link{i + 1}(); KEEP(text); }}"
                 for i in range(160)]
        # Each calls into the other file, so that the compiler cannot merge them by itself.
        names = "".join(f"void link{i}(void);" for i in range(161))
        self.check(names + COLD_CALL + "".join(links[1::2]),
                   names + "void rare(void) { link0(); } void link160(void) {}"
                   + "".join(links[::2]))

    def test_a_size_that_turns_out_to_be_constant(self):
        self.check("void sized(long size); void work(void) { sized(BEYOND_THE_GUARD); }",
                   "void sized(long size) { scribble(); KEEP(__builtin_alloca(size)); }")


class StructsByValue(Programs):
    def test_none_is_copied_into_a_large_frame_before_its_probes(self):
        source = self.source("value.c", COMMON + """
            #include <string.h>
            struct message { char text[200]; };
            __attribute__((noinline)) void take(struct message first, struct message second) {
                char text[BEYOND_THE_GUARD];
                KEEP(text); KEEP(&first); KEEP(&second);
            }
            void work(void) {
                struct message message;
                memset(&message, 'X', sizeof message);
                take(message, message);
            }""")
        for flags in ["-O0"], ["-O2", "-fstack-protector-strong"]:
            result = self.command(*EMULATOR, self.build("program", *flags, *CFLAGS, source,
                                                        PROGRAMS / "neighbours.c", *LIBS))
            self.assertEqual((result.returncode, result.stdout), (-signal.SIGSEGV, "intact\n"))

    def test_a_large_one_that_is_only_read_takes_no_more_room(self):
        source = self.source("value.c", COMMON + """
            struct picture { int width; char pixels[150 * 1024]; } original;
            __attribute__((noinline)) int width(struct picture copy) { return copy.width; }
            void work(void) {
                char most_of_the_unsafe_stack[ROOM];
                KEEP(most_of_the_unsafe_stack);
                never = width(original);
            }""")
        room = "64" if IS_AARCH64 else "200 * 1024"  # There the caller makes the copy.
        self.assert_prints("intact\n", self.build("program", "-O2", f"-DROOM={room}", *CFLAGS,
                                                  source, PROGRAMS / "neighbours.c", *LIBS))


class Clones(Programs):
    ALWAYS = "-Wl,-plugin-opt=-force-specialization"
    IN_ONE_SECTION = '__attribute__((section(".text.chosen")))'
    SOURCE = STOCK_H + """
        __attribute__((noinline)) PLACE long repeat(long (*step)(long), long times) {
            char text[32];
            long value = 1;
            while (times-- > 0)
                value = step(value);
            return value + snprintf(text, sizeof text, "%ld", value);
        }
        static long twice(long value) { return 2 * value; }
        static long thrice(long value) { return 3 * value; }
        static void report(void) {
            static volatile long times = 4;
            printf("%ld %ld\\n", repeat(twice, times), repeat(thrice, times));
        }
        int main(void) { stock_call_on_unseen_thread(report); }"""

    def test_a_function_that_llvm_would_specialise(self):
        source = self.source("repeat.c", self.SOURCE)
        for kind, name, place in itertools.product(KINDS, LINKERS, ["", self.IN_ONE_SECTION]):
            with self.subTest(kind=kind, linker=name, place=place):
                program = self.build("program", "-O2", kind, *linker(name), f"-DPLACE={place}",
                                     self.ALWAYS, *CFLAGS, source, *STOCK_LIBS, *LIBS)
                self.assert_prints("18 83\n", program)
        control = self.build("control", "-O2", "-flto", *linker("lld"), "-DPLACE=", self.ALWAYS,
                             *NO_PLUGIN, source, *STOCK_LIBS, *LIBS)
        self.assertIn(b"repeat.specialized", control.read_bytes())


class VirtualFunctions(Programs):
    """For CFI and devirtualisation, ThinLTO cuts each file in two."""

    SHARED = STOCK_H + """
        struct Shape {
            virtual int corners();
            virtual int digits() { char text[8]; return snprintf(text, 8, "%d", 4 * corners()); }
            virtual int sides() { return 1; }
        };
        struct Stranger { virtual int corners() { return 9; } };
        Shape *make(bool round);
    """
    SHAPES = """
        int Shape::corners() { return 0; }
        namespace {
        struct Square : Shape {
            int corners() override { char text[8]; return snprintf(text, 8, "%d", 1000 + sides()); }
            int sides() override { return 4; }
        };
        }
        Shape *make(bool round) { return round ? new Shape : new Square; }"""
    MAIN = """
        struct Line : Shape { int sides() override { return 2; } };
        static Shape *volatile shape;
        static void show() { printf("%d%d%d ", shape->corners(), shape->digits(), shape->sides()); }
        int main(int count, char **) {
            for (int i = 0; i < 3; i++) {
                shape = i < 2 ? make(i) : count > 1 ? (Shape *)new Stranger : new Line;
                stock_call_on_unseen_thread(show);
            }
        }"""
    CFI = ["-fsanitize=cfi", "-fno-sanitize-ignorelist"]

    def program(self, *flags):
        sources = [self.source(f"{name}.cpp", self.SHARED + text)
                   for name, text in [("shapes", self.SHAPES), ("main", self.MAIN)]]
        return self.build("program", "-O2", "-fvisibility=hidden", *flags, *linker("lld"), *CFLAGS,
                          *sources, *STOCK_LIBS, *LIBS, compiler=CXX)

    def test_devirtualised(self):
        for kind in KINDS:
            with self.subTest(kind=kind):
                self.assert_prints("424 011 012 ", self.program(kind, "-fwhole-program-vtables"))

    def test_checked_by_clangs_cfi(self):
        for kind in KINDS:
            with self.subTest(kind=kind):
                program = self.program(kind, *self.CFI)
                self.assert_prints("424 011 012 ", program)
                self.assertIn(-self.command(*EMULATOR, program, "a stranger").returncode,
                              [signal.SIGILL, signal.SIGTRAP])


class Coroutines(Programs):
    """From Clang 20, ThinLTO would split them only at the link."""

    SOURCE = STOCK_H + """
        #include <coroutine>
        struct Task {
            struct promise_type {
                Task get_return_object() { return {Handle::from_promise(*this)}; }
                std::suspend_always initial_suspend() { return {}; }
                std::suspend_always final_suspend() noexcept { return {}; }
                void return_void() {}
                void unhandled_exception() {}
            };
            using Handle = std::coroutine_handle<promise_type>;
            Handle handle;
        };
        static Task (*volatile start)() = []() -> Task {
            char text[SIZE];
            snprintf(text, sizeof text, "resumed");
            AFTER;
            co_return;
        };
    """

    def program(self, main, *words):
        source = self.source("task.cpp", self.SOURCE + main)
        return self.build("program", "-std=c++20", "-O2", "-flto=thin", *linker("lld"), *CFLAGS,
                          source, *words, *STOCK_LIBS, *LIBS, compiler=CXX)

    def test_stock_code_resumes_one(self):
        program = self.program("""
            static void *frame;
            static void resume() { stock_jump_to(*(long (**)(long))frame, (long)frame); }
            int main() {
                frame = start().handle.address();
                stock_call_on_unseen_thread(resume);
            }""", "-DSIZE=16", "-DAFTER=puts(text)")
        self.assert_prints("resumed\n", program)

    def test_an_awaiter_with_a_frame_of_its_own(self):
        source = self.source("awaiter.cpp", self.SOURCE + """
            int main() { start().handle.resume(); }""")
        awaiter = """co_await [] {
            struct Awaiter : std::suspend_always {
                bool await_suspend(Task::Handle) {
                    char word[16];
                    snprintf(word, sizeof word, "waited %d", start != nullptr);
                    return puts(word) < 0;
                }
            };
            return Awaiter();
        }()""".replace("\n", " ")
        for kind, level in itertools.product(KINDS, ["-O0", "-O2"]):
            with self.subTest(kind=kind, level=level):
                self.assert_prints("waited 1\n", self.build(
                    "program", "-std=c++20", level, kind, *linker("lld"), *CFLAGS, source,
                    "-DSIZE=16", f"-DAFTER={awaiter}", *LIBS, compiler=CXX))

    def test_a_large_frame_in_one_is_reported(self):
        neighbours = self.build("neighbours.o", "-c", *CFLAGS, PROGRAMS / "neighbours.c")
        program = self.program('extern "C" void work() { start().handle.resume(); }', neighbours,
                               "-DSIZE=640 * 1024", '-DAFTER=asm("" : : "r"(text) : "memory")')
        self.assertIn("overflowed its unsafe stack", self.command(*EMULATOR, program).stderr)
