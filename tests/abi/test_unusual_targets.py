"""Calls whose target is not the plain function that it seems: chosen late, or made at run time."""

import itertools

from test_programs import (CFLAGS, CXX, IS_AARCH64, LIBS, LINKERS, NO_PLUGIN, STOCK_H, STOCK_LIBS,
                           Programs, linker)


class Ifunc(Programs):
    def test_one_that_resolves_to_stock_code(self):
        source = self.source("ifunc.c", STOCK_H + """
            static volatile int wanted = 1;
            static int (*choose(void))(int) { return wanted ? stock_increment : NULL; }
            int next(int) __attribute__((ifunc("choose")));
            int (*volatile in_data)(int) = next;
            int main(void) {
                int (*volatile in_code)(int) = next;
                printf("%d\\n", next(in_data(in_code(39))));
            }""")
        for name, flags in itertools.product(LINKERS, [[], ["-fno-pic", "-no-pie"]]):
            with self.subTest(linker=name, flags=flags):
                self.assert_prints("42\n", self.build("program", "-O2", *flags, *linker(name),
                                                      *CFLAGS, source, *STOCK_LIBS, *LIBS))


class EndOfAMapping(Programs):
    def test_a_function_of_one_instruction_there(self):
        code = "0xc0, 0x03, 0x5f, 0xd6" if IS_AARCH64 else "0xc3"
        source = self.source("jit.c", STOCK_H + f"""
            #include <string.h>
            #include <sys/mman.h>
            #include <unistd.h>
            #include <sfiber.h>
            static void (*volatile made)(void);
            __attribute__((noinline)) static void jump(void) {{
                __attribute__((musttail)) return made();
            }}
            int main(void) {{
                static const unsigned char ret[] = {{{code}}};
                size_t page = getpagesize();
                char *start = mmap(0, 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
                mprotect(start, page, PROT_READ | PROT_WRITE);
                made = memcpy(start + page - sizeof ret, ret, sizeof ret);
                mprotect(start, page, PROT_READ | PROT_EXEC);
                __builtin___clear_cache(start, start + page);
                made();
                jump();
                stock_call(SFIBER_CALLBACK(made), 1);
                puts("returned");
            }}""")
        self.assert_prints("returned\n", self.build("program", "-O2", *CFLAGS, source, *STOCK_LIBS,
                                                    *LIBS))


class InlineFunctions(Programs):
    """Several files have a copy, and the first is from a file without the plugin."""

    SHARED = STOCK_H + """
        inline long calls;
        __attribute__((noinline)) inline long count(long step) {
            char text[16];
            return calls += snprintf(text, sizeof text, "%ld", step);
        }
        struct Counter { virtual long operator<(int) { return count(1) + 1; } };
        long (*from_first())(long), (*from_second())(long);
    """
    FIRST = "long (*from_first())(long) { *new Counter < 0; return count; }"
    SECOND = "long (*from_second())(long) { return count; }"
    MAIN = """
        int main() {
            bool is_one_function = from_first() == count && from_second() == count;
            stock_jump_to(count, 1);
            Counter *counter = new Counter;
            stock_jump_to((*(long (***)(long))counter)[0], (long)counter);
            printf("%d %ld\\n", is_one_function, calls);
        }"""

    def test_the_copy_with_an_entry_is_kept(self):
        first = self.build("first.o", "-c", "-O1", *NO_PLUGIN,
                           self.source("first.cpp", self.SHARED + self.FIRST), compiler=CXX)
        for kind in [], ["-flto"], ["-flto=thin"]:
            others = [self.build(f"{name}.o", "-c", "-O1", *kind, *CFLAGS,
                                 self.source(f"{name}.cpp", self.SHARED + text), compiler=CXX)
                      for name, text in [("second", self.SECOND), ("main", self.MAIN)]]
            # Under ThinLTO only the order of the files can choose the copy.
            files = [*others, first] if "-flto=thin" in kind else [first, *others]
            for name in LINKERS:
                with self.subTest(kind=kind, linker=name):
                    self.assert_prints("1 3\n", self.build("program", *kind, *linker(name), *files,
                                                           *STOCK_LIBS, *LIBS, compiler=CXX))

    def test_one_has_one_address_however_each_file_is_compiled(self):
        shared = STOCK_H + """
            __attribute__((noinline, CONVENTION)) inline int next(int value) { return value + 1; }
            void *from_first(), *from_second();
        """
        texts = ["void *from_first() { return (void *)next; }",
                 "void *from_second() { return (void *)next; }",
                 "int main(int n, char **) { return from_first() != from_second() || !next(n); }"]
        kinds = ["-fno-lto", "-flto", "-flto=thin"]
        for convention in "", "preserve_none":
            objects = [[self.build(f"{index}{kind}.o", "-c", "-O2", kind, *CFLAGS,
                                   f"-DCONVENTION={convention}",
                                   self.source("file.cpp", shared + text), compiler=CXX)
                        for kind in kinds] for index, text in enumerate(texts)]
            for files in itertools.product(*objects):
                with self.subTest(convention=convention, files=[file.name for file in files]):
                    self.assert_prints("", self.build("program", *linker("lld"), *files, *LIBS,
                                                      compiler=CXX))

    def test_a_member_of_a_template_may_be_specialised_in_another_file(self):
        shared = """
            struct First { virtual void first() {} };
            struct Second { virtual int second() = 0; };
            template <class> struct Both : First, Second { int second() override { return 1; } };
        """
        main = self.source("main.cpp", shared + """
            int main() { Second *volatile object = new Both<int>; return object->second(); }""")
        other = self.source("other.cpp", shared + """
            template <> int Both<int>::second() { return 0; }""")
        self.assert_prints("", self.build("program", "-O2", *CFLAGS, main, other, *LIBS,
                                          compiler=CXX))

    def test_one_with_a_table_of_its_labels_stays_with_the_table(self):
        shared = STOCK_H + """
            inline int run(const char *steps, int value) {
                static void *const labels[] = {&&end, &&add, &&twice};
                goto *labels[*steps++];
                add: value += 1; goto *labels[*steps++];
                twice: value *= 2; goto *labels[*steps++];
                end: return value;
            }
            extern int (*hook)(const char *, int);
        """
        main = self.source("main.cpp", shared + r"""
            char steps[] = "\1\2\1\2";
            int main() { printf("%d %d\n", run(steps, 1), hook(steps, 1)); }""")
        hook = self.source("hook.cpp", shared + "int (*hook)(const char *, int) = run;")
        for kind in [], ["-flto"], ["-flto=thin"]:
            with self.subTest(kind=kind):
                first = self.build("main.o", "-c", "-O2", *kind, *CFLAGS, main, compiler=CXX)
                self.assert_prints("10 10\n", self.build("program", *kind, *linker("lld"), *CFLAGS,
                                                         first, hook, *LIBS, compiler=CXX))

    def test_one_whose_assembly_defines_a_symbol_is_kept_once(self):
        shared = """
            __attribute__((noinline)) inline int marked(int value) {
                asm volatile(".globl site\\nsite: nop");
                return value;
            }
        """
        main = self.source("main.cpp", shared + "int main(int n, char **) { return marked(--n); }")
        hook = self.source("hook.cpp", shared + "int (*hook)(int) = marked;")
        self.assert_prints("", self.build("program", "-O2", *CFLAGS, main, hook, *LIBS,
                                          compiler=CXX))


class LateLocals(Programs):
    def test_a_wide_atomic_on_a_thread_that_has_no_unsafe_stack_yet(self):
        source = self.source("atomic.c", STOCK_H + """
            static _Atomic __int128 wide = 1;
            static void swap(void) {
                __int128 expected = 1;
                __c11_atomic_compare_exchange_strong(&wide, &expected, 2, 5, 5);
            }
            int main(void) { stock_call_on_unseen_thread(swap); printf("%d\\n", (int)wide); }""")
        self.assert_prints("2\n", self.build("program", "-O2", "-Wno-atomic-alignment", *CFLAGS,
                                             source, "-latomic", *STOCK_LIBS, *LIBS))
