// Reads just enough of x86-64's two syntaxes, and of AArch64's, to find a switch of stacks.
#ifndef SF_ABI_PLUGIN_ASSEMBLY_HPP
#define SF_ABI_PLUGIN_ASSEMBLY_HPP

#include <llvm/ADT/StringExtras.h>
#include <llvm/ADT/StringSet.h>

namespace sfiber
{
using namespace llvm;

inline bool is_stack_pointer(StringRef name)
{
    return name == "sp" || name == "rsp";
}

// One instruction, as the words of its operands without punctuation.
struct Statement {
    StringRef mnemonic, target;
    SmallVector<StringRef> sources;
    bool has_memory_operand, has_stack_pointer_as_source;

    explicit Statement(StringRef text)
    {
        text = text.split('#').first.split("//").first.split("/*").first;
        do
            std::tie(mnemonic, text) = getToken(text);
        while (mnemonic.ends_with(":"));
        text = text.trim();
        has_memory_operand = text.find_first_of("([") != StringRef::npos;
        // AT&T's syntax has the target last. One in memory keeps a bracket, and so is no register.
        auto [first, rest] = text.split(',');
        if (text.contains('%') && !rest.empty())
            std::tie(rest, first) = text.rsplit(',');
        target = first.trim(" \t%");
        has_stack_pointer_as_source = is_stack_pointer(rest.trim(" \t%"));
        SplitString(rest, sources, " \t%,()[]+-");
    }
};

// Inline assembly may give both syntaxes, as $(AT&T$|Intel$).
inline std::string in_first_syntax(StringRef text)
{
    std::string chosen;
    while (!text.empty()) {
        auto [before, choice] = text.split("$(");
        auto [both, after] = choice.split("$)");
        chosen += before.lower() + both.split("$|").first.lower();
        text = after;
    }
    return chosen;
}

// Whether the stack pointer gets a value that does not come from itself.
inline bool replaces_stack_pointer(StringRef assembly)
{
    std::string text = in_first_syntax(assembly);
    SmallVector<StringRef> lines;
    SplitString(text, lines, "\n;");
    StringSet<> copies; // Registers that hold the stack pointer, give or take an offset.
    StringSet<> copies_so_far;
    auto is_copy = [&](StringRef name) { return is_stack_pointer(name) || copies.contains(name); };
    for (StringRef line : lines) {
        Statement statement(line);
        auto is_any = [&](std::initializer_list<StringRef> stems) {
            return any_of(stems, [&](StringRef s) { return statement.mnemonic.starts_with(s); });
        };
        // Only a jump leads past a return, and that may be from anywhere before it.
        copies_so_far.insert(copies.keys().begin(), copies.keys().end());
        if (is_any({"ret"}))
            copies = copies_so_far;
        bool is_sum = is_any({"add", "sub", "and"});
        if (!is_sum && !is_any({"mov", "lea", "xchg", "pop", "ld"}))
            continue;
        if (is_any({"xchg"}) && statement.has_stack_pointer_as_source)
            return true;
        // A sum on x86-64 also has its target as a source.
        bool stays = (is_sum && is_copy(statement.target) && line.count(',') < 2) ||
                     (any_of(statement.sources, is_copy) &&
                      (!statement.has_memory_operand || is_any({"lea"})));
        if (stays)
            copies.insert(statement.target);
        else if (is_stack_pointer(statement.target))
            return true;
        else
            copies.erase(statement.target);
        if (is_any({"ldp"}) && !statement.sources.empty())
            copies.erase(statement.sources.front());
    }
    return false;
}

} // namespace sfiber

#endif
