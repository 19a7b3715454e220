// Entries on AArch64, which recover x18.
#ifndef SF_ABI_PLUGIN_AARCH64_ENTRIES_HPP
#define SF_ABI_PLUGIN_AARCH64_ENTRIES_HPP

#include "abi/plugin/code.hpp"

namespace sfiber::aarch64
{

constexpr uint32_t bti_c = static_cast<uint32_t>(SF_ENTRY_SIGNATURE);

// It is the first of a module's thunks, and so also the end of the code that keeps x18.
inline Function *enter(Module &module)
{
    return routine(module, "sfiber_abi_enter", "hint #34\n br x17");
}

inline void make_room_for_patches(Code &code, Function &function)
{
    const char *landing_pads = "branch-target-enforcement";
    if (nops_before(function) > 0) {
        // The NOPs on both sides of the symbol are one patch, so the entry must follow them.
        if (function.hasFnAttribute(landing_pads))
            code.words({bti_c});
        for (uint64_t i = 0; i < nops_after(function); i++)
            code.words({SF_NOP});
    } else if (nops_after(function) > 0) {
        // LLVM then lists the NOPs behind the function's own landing pad, where x18 is sound.
        function.addFnAttr(landing_pads);
    }
}

// A caller from `trusted` up to the thunks has kept x18. For any other, sfiber_abi_enter calls x17,
// unless the function has an `adapter` to take its place.
inline void add_entry(Function &function, Constant *trusted, Function *adapter = nullptr)
{
    Code code(function);
    make_room_for_patches(code, function);
    uint64_t proper = code.size() + SF_ENTRY_SIZE;
    code.words({bti_c, static_cast<uint32_t>(SF_ENTRY_SIGNATURE >> 32)}); // bti c; adr x17, 1f
    if (function.getCallingConv() == CallingConv::C) {
        code.words({
            0x697f2a29, // ldpsw x9, x10, [x17, #-8]
            0xcb1103d0, // sub   x16, x30, x17
            0xeb09021f, // cmp   x16, x9
            0xfa4aa200, // ccmp  x16, x10, #0, ge
            0x540000cb, // b.lt  1f
            0x8b0a0230, // add   x16, x17, x10
            0xd61f0200, // br    x16
            0,          // udf   #0
        });
    } else {
        // The same with x16 alone, which is scratch in every convention. It takes two steps more.
        code.words({
            0xb89f8230,                        // ldursw x16, [x17, #-8]
            0x8b110210,                        // add    x16, x16, x17
            0xeb1003df,                        // cmp    x30, x16
            0xb89fc230,                        // ldursw x16, [x17, #-4]
            0x8b110210,                        // add    x16, x16, x17
            0xfa5023c2,                        // ccmp   x30, x16, #2, hs
            0x54000083,                        // b.lo   1f
            adapter ? 0x14000005 : 0xd61f0200, // b      2f; or br x16
        });
    }
    code.distance(trusted, proper);
    code.distance(enter(*function.getParent()), proper); // 1: follows this.
    if (adapter) {
        code.words({
            bti_c,      // 1: bti   c
            0x14000005, //    b     3f
            0xb9801630, // 2: ldrsw x16, [x17, #20]
            0x8b110210, //    add   x16, x16, x17
            0xd61f0200, //    br    x16
        });
        code.distance(adapter, proper); // 3: follows this.
    }
    code.install();
    // A call through a pointer reads the signature soonest if it is aligned.
    function.setAlignment(std::max(function.getAlign().valueOrOne(), Align(8)));
}

// Tells start-up that the lack of an entry is no oversight.
inline void mark_inner(Function &function)
{
    if (function.hasPrefixData())
        return;
    uint64_t size = std::max<uint64_t>(16, function.getAlign().valueOrOne().value());
    SmallVector<uint32_t> words(size / 4);
    words.back() = SF_INNER_MARK;
    function.setPrefixData(ConstantDataArray::get(function.getContext(), words));
}

// The record of a call in ends this far below x18.
inline Value *locate_call_in(IRBuilder<> &builder)
{
    bool pushes = builder.GetInsertBlock()->getParent()->hasFnAttribute(Attribute::ShadowCallStack);
    return builder.getInt64(pushes ? 8 : 0);
}

} // namespace sfiber::aarch64

#endif
