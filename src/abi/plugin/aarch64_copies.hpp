// Of an inline function or a template the linker keeps the first copy, which may be from a file
// without the plugin. So code that hands out such an address looks for the entry, and reports its
// lack. To choose the copy would overrule the order of the link, by which programs choose for
// themselves. A list to check at start-up would keep dead code alive.
#ifndef SF_ABI_PLUGIN_AARCH64_COPIES_HPP
#define SF_ABI_PLUGIN_AARCH64_COPIES_HPP

#include <llvm/Transforms/Utils/BasicBlockUtils.h>

#include "abi/plugin/aarch64_calls.hpp"

namespace sfiber::aarch64
{

// Virtual functions and destructors are left out, or each new object would pay for all of its own.
// Clang's CFI hands out other addresses.
inline bool may_lose_its_entry(const Function &function)
{
    return function.isWeakForLinker() && function.hasComdat() && !function.hasGlobalUnnamedAddr() &&
           !function.hasMetadata(LLVMContext::MD_type) &&
           (suits_thunks(function.getCallingConv()) || !function.isVarArg());
}

inline bool hands_out(const Use &use)
{
    if (auto *call = dyn_cast<CallBase>(use.getUser()))
        return call->isArgOperand(&use) && call->getCalledOperand()->getName() != "sfiber_callback";
    return !isa<ICmpInst, LoadInst, GetElementPtrInst>(use.getUser());
}

// Where code hands out the function's address, or that of data which holds it.
inline SmallSetVector<Instruction *, 4> places_that_hand_out(Function &function)
{
    SmallSetVector<Instruction *, 4> places;
    SmallSetVector<Value *, 4> holders;
    holders.insert(&function);
    for (size_t next = 0; next < holders.size(); next++) {
        for (Use &use : holders[next]->uses()) {
            auto *place = dyn_cast<Instruction>(use.getUser());
            if (auto *choice = dyn_cast_or_null<PHINode>(place))
                place = choice->getIncomingBlock(use)->getTerminator();
            if (!place && !isa<Function>(use.getUser()))
                holders.insert(use.getUser());
            else if (place && !place->isEHPad() && hands_out(use))
                places.insert(place);
        }
    }
    return places;
}

inline void check_copy(Function &function, Instruction &place)
{
    Module &module = *function.getParent();
    IRBuilder<> builder(&place);
    builder.SetInsertPoint(
        SplitBlockAndInsertIfThen(has_no_entry(builder, &function), &place, false));
    Type *pointer = builder.getPtrTy();
    FunctionCallee check = module.getOrInsertFunction("sfiber_abi_check_copy", builder.getVoidTy(),
                                                      pointer, pointer, pointer);
    CallInst *call = builder.CreateCall(check, {&function, module_start(module), enter(module)});
    call->setDoesNotThrow();
    call->addFnAttr(Attribute::Cold);
}

inline void check_copies(ArrayRef<Function *> functions)
{
    for (Function *function : functions) {
        if (!may_lose_its_entry(*function))
            continue;
        for (Instruction *place : places_that_hand_out(*function)) {
            // Other code may run before there is a shadow stack, or in a program that has none.
            if (is_instrumented(place->getFunction()))
                check_copy(*function, *place);
        }
    }
}

} // namespace sfiber::aarch64

#endif
