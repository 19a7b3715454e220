// Entries on x86-64, where only the unsafe stack needs care.
#ifndef SF_ABI_PLUGIN_X86_64_HPP
#define SF_ABI_PLUGIN_X86_64_HPP

#include "abi/plugin/code.hpp"

namespace sfiber::x86_64
{

// A call in loses rax, r10 and r11, and knows only where C's arguments lie.
inline bool suits_call_in(const Function &function)
{
    const CallingConv::ID usual[] = {CallingConv::C, CallingConv::Fast, CallingConv::Cold};
    return is_contained(usual, function.getCallingConv()) && !function.isVarArg() &&
           !function.hasFnAttribute("no_caller_saved_registers");
}

// At least the room that the arguments take on the stack, or SF_ENTRY_NO_FRAME if it is unknown.
inline uint32_t size_of_stack_arguments(const Function &function)
{
    const DataLayout &layout = function.getParent()->getDataLayout();
    // The back end may return a wide result through a pointer, which takes a register too.
    Type *result = function.getReturnType();
    bool is_wide = result->isSized() && layout.getTypeAllocSize(result) > 8;
    bool all_in_registers = function.arg_size() <= (is_wide ? 5 : 6);
    uint64_t size = 0;
    for (const Argument &argument : function.args()) {
        Type *type = argument.hasByValAttr() ? argument.getParamByValType() : argument.getType();
        if (layout.getABITypeAlign(type) > 16 ||
            (argument.hasByValAttr() && argument.getParamAlign().valueOrOne() > 16))
            return SF_ENTRY_NO_FRAME;
        all_in_registers &= !argument.hasByValAttr() && layout.getTypeAllocSize(type) <= 8;
        size += alignTo(layout.getTypeAllocSize(type), 16) +
                (layout.getABITypeAlign(type) > 8 ? 16 : 0);
    }
    return all_in_registers ? 0 : static_cast<uint32_t>(size);
}

// The landing pad, and the NOPs of a patchable function, come first, as the compiler has them.
inline void start_entry(Code &code, const Function &function)
{
    bool is_patchable = nops_before(function) + nops_after(function) > 0;
    if (!is_patchable || function.getParent()->getModuleFlag("cf-protection-branch"))
        code.bytes({0xf3, 0x0f, 0x1e, 0xfa}); // endbr64
    for (uint64_t i = 0; i < nops_after(function); i++)
        code.bytes({0x90});
}

// One part gives the thread an unsafe stack, if it has none. The other puts a frame between the
// function and a caller in another module, which rewinds that stack if an exception passes.
inline void add_entry(Function &function, bool needs_stack)
{
    Module &module = *function.getParent();
    bool may_throw_out = !is_inner(function) && !function.doesNotThrow() && suits_call_in(function);
    uint32_t size = may_throw_out ? size_of_stack_arguments(function) : SF_ENTRY_NO_FRAME;
    if (!needs_stack && size == SF_ENTRY_NO_FRAME)
        return;
    Code code(function);
    start_entry(code, function);
    if (needs_stack)
        code.relative({0xe8}, routine(module, "sfiber_abi_need_stack", "ret")); // call
    if (size != SF_ENTRY_NO_FRAME) {
        Function *enter = routine(module, "sfiber_abi_enter", "notrack jmp *%r11");
        code.relative({0x4c, 0x8d, 0x1d}, module_start(module)); //    lea start(%rip), %r11
        code.bytes({0x4c, 0x39, 0x1c, 0x24, 0x72, 13});          //    cmp %r11, (%rsp); jb 1f
        code.relative({0x4c, 0x8d, 0x1d}, enter);                //    lea enter(%rip), %r11
        code.bytes({0x4c, 0x39, 0x1c, 0x24, 0x72, 18});          //    cmp %r11, (%rsp); jb 2f
        code.bytes({0x4c, 0x8d, 0x1d, 11, 0, 0, 0, 0x41, 0xba}); // 1: lea 2f(%rip), %r11
        code.words({size});                                      //    mov $size, %r10d
        code.relative({0xe9}, enter);                            //    jmp enter; 2:
    }
    code.install();
}

// The frame of a call in is the next in the chain of frame pointers.
inline Value *locate_call_in(IRBuilder<> &builder)
{
    return builder.CreateIntrinsic(Intrinsic::frameaddress, {builder.getPtrTy()},
                                   {builder.getInt32(0)});
}

} // namespace sfiber::x86_64

#endif
