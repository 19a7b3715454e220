// Entries: code before a function's prologue that lets any stock code call it, on any thread.
//
// An entry is LLVM's prologue data. So the function keeps its one symbol, its address and its
// debug information, and link-time optimisation may still inline it, which drops the entry.
// This file has what the entries of both architectures are made with.
#ifndef SF_ABI_PLUGIN_CODE_HPP
#define SF_ABI_PLUGIN_CODE_HPP

#include <llvm/IR/IRBuilder.h>
#include <llvm/IR/InlineAsm.h>
#include <llvm/IR/InstIterator.h>
#include <llvm/IR/Module.h>
#include <llvm/Transforms/Utils/ModuleUtils.h>

#include "arch/entry.h"

namespace sfiber
{
using namespace llvm;

// The machine code at the start of a function.
class Code
{
  public:
    explicit Code(Function &function) : function(function)
    {
    }

    uint64_t size() const
    {
        return length;
    }

    void bytes(ArrayRef<uint8_t> values)
    {
        parts.push_back(ConstantDataArray::get(function.getContext(), values));
        length += values.size();
    }

    void words(ArrayRef<uint32_t> values)
    {
        parts.push_back(ConstantDataArray::get(function.getContext(), values));
        length += 4 * values.size();
    }

    // A word that holds the distance to `symbol`, from `origin` bytes into the function.
    void distance(Constant *symbol, uint64_t origin)
    {
        IRBuilder<> folder(function.getContext());
        Value *from = folder.CreateConstGEP1_64(folder.getInt8Ty(), own_address(), origin);
        Value *difference = folder.CreateSub(folder.CreatePtrToInt(symbol, folder.getInt64Ty()),
                                             folder.CreatePtrToInt(from, folder.getInt64Ty()));
        parts.push_back(cast<Constant>(folder.CreateTrunc(difference, folder.getInt32Ty())));
        length += 4;
    }

    // An x86 instruction whose last operand is relative to its end.
    void relative(ArrayRef<uint8_t> opcode, Constant *symbol)
    {
        bytes(opcode);
        distance(symbol, length + 4);
    }

    void install()
    {
        function.setPrologueData(ConstantStruct::getAnon(parts, true));
        // A copy would measure its distances from the original, and LLVM data cannot say "here".
        function.addFnAttr(Attribute::NoDuplicate);
    }

  private:
    // Clang's CFI would put the function's place in a jump table here. LLVM crashes as it deletes
    // a function whose address is exempt from that, so such a one is kept, and never copied.
    Constant *own_address()
    {
        if (!function.hasMetadata(LLVMContext::MD_type))
            return &function;
        function.removeFnAttr(Attribute::AlwaysInline);
        function.addFnAttr(Attribute::NoInline);
        appendToCompilerUsed(*function.getParent(), {&function});
        return NoCFIValue::get(&function);
    }

    Function &function;
    SmallVector<Constant *> parts;
    uint64_t length = 0;
};

inline Constant *module_start(Module &module)
{
    auto *header = cast<GlobalValue>(
        module.getOrInsertGlobal("__ehdr_start", Type::getInt8Ty(module.getContext())));
    header->setVisibility(GlobalValue::HiddenVisibility);
    return header;
}

// A routine of module.S. The weak stand-in lets a shared library link without the flags.
inline Function *routine(Module &module, StringRef name, StringRef stand_in)
{
    if (Function *known = module.getFunction(name))
        return known;
    auto *type = FunctionType::get(Type::getVoidTy(module.getContext()), false);
    Function *function = Function::Create(type, GlobalValue::WeakAnyLinkage, name, module);
    function->setVisibility(GlobalValue::HiddenVisibility);
    function->setComdat(module.getOrInsertComdat(name));
    for (auto kind : {Attribute::Naked, Attribute::NoInline, Attribute::NoUnwind})
        function->addFnAttr(kind);
    IRBuilder<> builder(BasicBlock::Create(module.getContext(), "", function));
    builder.CreateCall(InlineAsm::get(type, stand_in, "", true));
    builder.CreateUnreachable();
    return function;
}

inline bool is_instrumented(const Function *function)
{
    return function->hasFnAttribute(Attribute::SafeStack) ||
           function->hasFnAttribute(Attribute::ShadowCallStack);
}

inline bool may_have_entry(const Function &function)
{
    return !function.isDeclarationForLinker() && !function.hasPrologueData();
}

inline bool is_inner(const Function &function)
{
    return function.hasLocalLinkage() && !function.hasAddressTaken();
}

// Of -fpatchable-function-entry: how many NOPs it wants before the function's symbol, and after.
inline uint64_t nops_before(const Function &function)
{
    return function.getFnAttributeAsParsedInteger("patchable-function-prefix");
}

inline uint64_t nops_after(const Function &function)
{
    return function.getFnAttributeAsParsedInteger("patchable-function-entry");
}

template <typename Test> SmallVector<CallBase *> calls_in(Function &function, Test test)
{
    SmallVector<CallBase *> calls;
    for (Instruction &instruction : instructions(function)) {
        auto *call = dyn_cast<CallBase>(&instruction);
        if (call && test(*call))
            calls.push_back(call);
    }
    return calls;
}

// After a call in, a function returns to the library, which knows the true caller. `locate` makes
// the argument by which sfiber_abi_caller finds the call's record.
template <typename Locate> void see_through_calls_in(Function &function, Locate locate)
{
    auto asks_for_caller = [](CallBase &call) {
        return call.getIntrinsicID() == Intrinsic::returnaddress &&
               cast<ConstantInt>(call.getArgOperand(0))->isZero();
    };
    for (CallBase *address : calls_in(function, asks_for_caller)) {
        IRBuilder<> builder(address->getNextNode());
        builder.SetCurrentDebugLocation(address->getDebugLoc());
        Value *place = locate(builder);
        FunctionCallee find = function.getParent()->getOrInsertFunction(
            "sfiber_abi_caller", address->getType(), address->getType(), place->getType());
        CallInst *caller = builder.CreateCall(find, {address, place});
        caller->setDoesNotThrow();
        caller->setTailCallKind(CallInst::TCK_NoTail);
        address->replaceUsesWithIf(caller, [&](Use &use) { return use.getUser() != caller; });
    }
}

} // namespace sfiber

#endif
