// What SafeStack leaves undone: it never probes its stack, and rewinds it only in its own frames.
// SafeStack itself runs later, in the back end, and nothing here keeps a local from it.
#ifndef SF_ABI_PLUGIN_UNSAFE_STACK_HPP
#define SF_ABI_PLUGIN_UNSAFE_STACK_HPP

#include <llvm/IR/IRBuilder.h>
#include <llvm/IR/InlineAsm.h>
#include <llvm/IR/InstIterator.h>
#include <llvm/IR/Module.h>

namespace sfiber
{
using namespace llvm;

// A guard has at least 64 KiB. A small frame and a stride together must be less.
constexpr uint64_t small_frame = 4096;
constexpr uint64_t probe_stride = 32768;

inline Value *unsafe_pointer_slot(IRBuilder<> &builder)
{
    Module &module = *builder.GetInsertBlock()->getModule();
    const char *name = "__safestack_unsafe_stack_ptr";
    GlobalVariable *slot = module.getNamedGlobal(name);
    if (!slot)
        slot = new GlobalVariable(module, builder.getPtrTy(), false, GlobalValue::ExternalLinkage,
                                  nullptr, name, nullptr, GlobalValue::InitialExecTLSModel);
    return builder.CreateThreadLocalAddress(slot);
}

// A read, since what lies beyond a guard is another fiber's.
inline void touch(IRBuilder<> &builder, Value *start, Value *offset)
{
    builder.CreateLoad(builder.getInt8Ty(), builder.CreateGEP(builder.getInt8Ty(), start, offset),
                       true);
}

// void probe(char *start, size_t size): touches the object from its end down to its start.
inline Function *probe_function(Module &module)
{
    const char *name = "sfiber_abi_probe";
    if (Function *known = module.getFunction(name))
        return known;
    IRBuilder<> builder(module.getContext());
    Type *word = builder.getInt64Ty();
    auto *type = FunctionType::get(builder.getVoidTy(), {builder.getPtrTy(), word}, false);
    Function *probe =
        Function::createWithDefaultAttr(type, GlobalValue::InternalLinkage, 0, name, &module);
    probe->addFnAttr(Attribute::NoUnwind);
    probe->addFnAttr("aarch64_pstate_sm_compatible"); // Its callers need not switch SME's mode.

    BasicBlock *first = BasicBlock::Create(module.getContext(), "", probe);
    BasicBlock *test = BasicBlock::Create(module.getContext(), "", probe);
    BasicBlock *step = BasicBlock::Create(module.getContext(), "", probe);
    BasicBlock *last = BasicBlock::Create(module.getContext(), "", probe);
    builder.SetInsertPoint(first);
    builder.CreateBr(test);
    builder.SetInsertPoint(test);
    PHINode *left = builder.CreatePHI(word, 2);
    builder.CreateCondBr(builder.CreateIsNull(left), last, step);
    builder.SetInsertPoint(step);
    Value *next =
        builder.CreateBinaryIntrinsic(Intrinsic::usub_sat, left, builder.getInt64(probe_stride));
    touch(builder, probe->getArg(0), next);
    builder.CreateBr(test);
    left->addIncoming(probe->getArg(1), first);
    left->addIncoming(next, step);
    builder.SetInsertPoint(last);
    builder.CreateRetVoid();
    return probe;
}

inline SmallVector<AllocaInst *> locals_of(Function &function)
{
    SmallVector<AllocaInst *> locals;
    for (Instruction &instruction : instructions(function)) {
        if (auto *local = dyn_cast<AllocaInst>(&instruction))
            locals.push_back(local);
    }
    return locals;
}

// For those of a fixed size, which SafeStack lays out as one frame; otherwise 0.
inline uint64_t fixed_size(const AllocaInst &local)
{
    auto size = local.getAllocationSize(local.getModule()->getDataLayout());
    return local.isStaticAlloca() && size && !size->isScalable() ? size->getFixedValue() : 0;
}

inline bool has_frame(Function &function)
{
    return !locals_of(function).empty() ||
           any_of(function.args(), [](Argument &argument) { return argument.hasByValAttr(); });
}

// Inlining would move a callee's locals to the start of its caller, and leave their probes behind.
// The compiler has done its inlining by now, so this binds only link-time optimisation.
inline void keep_frames_apart(Function &function)
{
    if (has_frame(function)) {
        function.removeFnAttr(Attribute::AlwaysInline);
        function.addFnAttr(Attribute::NoInline);
    }
    // As the attribute `flatten` leaves them, calls would overrule that. Now they only urge.
    for (Instruction &instruction : instructions(function)) {
        auto *call = dyn_cast<CallBase>(&instruction);
        if (call && call->getAttributes().hasFnAttr(Attribute::AlwaysInline)) {
            call->removeFnAttr(Attribute::AlwaysInline);
            call->addFnAttr(
                Attribute::get(function.getContext(), "function-inline-threshold", "1000000"));
        }
    }
}

inline Value *size_of(IRBuilder<> &builder, AllocaInst &local)
{
    TypeSize each = local.getModule()->getDataLayout().getTypeAllocSize(local.getAllocatedType());
    return builder.CreateMul(builder.CreateZExtOrTrunc(local.getArraySize(), builder.getInt64Ty()),
                             builder.CreateTypeSize(builder.getInt64Ty(), each));
}

// The gap that aligns a local has no probe. So a wide one becomes part of a larger local.
inline void absorb_alignment(AllocaInst &local)
{
    uint64_t alignment = local.getAlign().value();
    IRBuilder<> builder(&local);
    Value *size = builder.CreateAdd(size_of(builder, local), builder.getInt64(alignment));
    Value *larger = builder.CreateAlloca(builder.getInt8Ty(), size);
    Value *gap = builder.CreateAnd(
        builder.CreateNeg(builder.CreatePtrToInt(larger, builder.getInt64Ty())), alignment - 1);
    for (User *user : make_early_inc_range(local.users())) {
        if (cast<Instruction>(user)->isLifetimeStartOrEnd())
            cast<Instruction>(user)->eraseFromParent();
    }
    local.replaceAllUsesWith(builder.CreateGEP(builder.getInt8Ty(), larger, gap));
    local.eraseFromParent();
}

// If a later pass found the size to be constant, the local would join the fixed frame unprobed.
inline void keep_size_variable(AllocaInst &local)
{
    IRBuilder<> builder(&local);
    Value *count = builder.CreateZExtOrTrunc(local.getArraySize(), builder.getInt64Ty());
    auto *type = FunctionType::get(count->getType(), {count->getType()}, false);
    local.setOperand(0, builder.CreateCall(InlineAsm::get(type, "", "=r,0", true), {count}));
}

inline void probe(IRBuilder<> &builder, AllocaInst &local)
{
    uint64_t size = fixed_size(local);
    if (size > 0 && size <= probe_stride)
        touch(builder, &local, builder.getInt64(0));
    else
        builder.CreateCall(probe_function(*local.getModule()), {&local, size_of(builder, local)});
}

// At most what SafeStack takes in the prologue.
inline uint64_t fixed_frame_size(Function &function)
{
    uint64_t size = 0;
    for (AllocaInst *local : locals_of(function))
        size += alignTo(fixed_size(*local), local->getAlign());
    for (Argument &argument : function.args()) {
        size += alignTo(argument.getPassPointeeByValueCopySize(function.getDataLayout()),
                        argument.getParamAlign().valueOrOne());
    }
    return size;
}

// SafeStack would copy a struct that is passed by value into the frame before any probe. As a
// local's initial value it is only read, and the local is protected in its place. A large one stays
// where it is, since SafeStack may need no copy, and one could overflow the stack.
inline void copy_to_local(Argument &argument)
{
    auto is_jump = [](User *user) {
        return isa<CallBase>(user) && cast<CallBase>(user)->isMustTailCall();
    };
    Function &function = *argument.getParent();
    uint64_t size = argument.getPassPointeeByValueCopySize(function.getDataLayout());
    if (!argument.hasByValAttr() || size > small_frame || any_of(argument.users(), is_jump))
        return;
    BasicBlock &first = function.getEntryBlock();
    IRBuilder<> builder(&first, first.getFirstNonPHIOrDbgOrAlloca());
    AllocaInst *local = builder.CreateAlloca(argument.getParamByValType());
    local->setAlignment(std::max(local->getAlign(), argument.getParamAlign().valueOrOne()));
    argument.replaceAllUsesWith(local);
    builder.CreateMemCpy(local, local->getAlign(), &argument, argument.getParamAlign(), size, true);
}

// Makes every frame touch the unsafe stack, so that none can step over the guard.
inline void probe_frame(Function &function)
{
    bool is_large = fixed_frame_size(function) > small_frame;
    for (Argument &argument : function.args()) {
        if (is_large)
            copy_to_local(argument);
    }
    for (AllocaInst *local : locals_of(function)) {
        if (local->getAlign() > small_frame)
            absorb_alignment(*local);
    }
    // SafeStack takes the fixed frame first of all, wherever its locals stand in the first block.
    BasicBlock &first = function.getEntryBlock();
    SmallVector<AllocaInst *> fixed, variable;
    for (AllocaInst *local : locals_of(function)) {
        if (local->isSwiftError() || local->getAllocatedType()->isScalableTy())
            continue;
        (local->isStaticAlloca() ? fixed : variable).push_back(local);
    }
    BasicBlock::iterator start = first.getFirstNonPHIOrDbgOrAlloca();
    for (AllocaInst *local : fixed) {
        if (start->comesBefore(local))
            local->moveBefore(first, start);
    }

    IRBuilder<> builder(&first, start);
    builder.SetCurrentDebugLocation({});
    if (!fixed.empty())
        touch(builder, builder.CreateLoad(builder.getPtrTy(), unsafe_pointer_slot(builder)),
              ConstantInt::getSigned(builder.getInt64Ty(), -1));
    for (AllocaInst *local : fixed) {
        if (is_large)
            probe(builder, *local);
    }
    for (AllocaInst *local : variable) {
        keep_size_variable(*local);
        builder.SetInsertPoint(local->getNextNode());
        builder.SetCurrentDebugLocation(local->getDebugLoc());
        probe(builder, *local);
    }
}

// For a function without SafeStack, which may catch what was thrown through functions with it.
inline void rewind_at_landing_pads(Function &function)
{
    Value *at_start = nullptr;
    for (BasicBlock &block : function) {
        if (!block.isLandingPad())
            continue;
        BasicBlock &first = function.getEntryBlock();
        IRBuilder<> builder(&first, first.getFirstNonPHIOrDbgOrAlloca());
        if (!at_start)
            at_start = builder.CreateLoad(builder.getPtrTy(), unsafe_pointer_slot(builder), true);
        builder.SetInsertPoint(&block, block.getFirstInsertionPt());
        builder.CreateStore(at_start, unsafe_pointer_slot(builder), true);
    }
}

} // namespace sfiber

#endif
