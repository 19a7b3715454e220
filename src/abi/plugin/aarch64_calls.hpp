// Makes every call that may reach stock code on AArch64 come back with x18.
#ifndef SF_ABI_PLUGIN_AARCH64_CALLS_HPP
#define SF_ABI_PLUGIN_AARCH64_CALLS_HPP

#include <llvm/Transforms/Utils/CallPromotionUtils.h>
#include <llvm/Transforms/Utils/Local.h>

#include "abi/plugin/aarch64_entries.hpp"

namespace sfiber::aarch64
{

inline StringRef features_of(const Function &function)
{
    return function.getFnAttribute("target-features").getValueAsString();
}

// Of two settings of a feature, the last counts.
inline void add_features(Function &function, StringRef features)
{
    function.addFnAttr("target-features", (features_of(function) + "," + features).str());
}

// Some helpers that Clang makes, as for a coroutine, name no processor. At the link they would get
// the plainest, which does not reserve x18.
inline void name_the_processor(Function &function)
{
    LLVMContext &context = function.getContext();
    if (function.hasFnAttribute("target-features") || context.getDefaultTargetFeatures().empty())
        return;
    function.addFnAttr("target-cpu", context.getDefaultTargetCPU());
    function.addFnAttr("target-features", context.getDefaultTargetFeatures());
}

// The flags ask for all this, but a later flag can undo each. src/arch/aarch64/meson.build says
// why they are needed.
inline void insist_on_thunks(Function &function)
{
    add_features(function, "+harden-sls-blr,-harden-sls-nocomdat");
    function.addFnAttr("disable-tail-calls", "true");
    Attribute::AttrKind no_outline = Attribute::getAttrKindFromName("nooutline");
    if (no_outline == Attribute::None)
        function.addFnAttr("nooutline");
    else
        function.addFnAttr(no_outline);
}

// A thunk finds its record again by x19 and x20. Other conventions, such as preserve_none and
// Swift's, pass arguments in those, or do not keep them.
inline bool suits_thunks(CallingConv::ID convention)
{
    const CallingConv::ID suited[] = {
        CallingConv::C,
        CallingConv::Fast,
        CallingConv::Cold,
        CallingConv::PreserveMost,
        CallingConv::PreserveAll,
        CallingConv::Win64,
        CallingConv::AArch64_VectorCall,
        CallingConv::AArch64_SVE_VectorCall,
    };
    return is_contained(suited, convention);
}

// Of a function's own attributes, callers need only those that say in which state of SME it runs.
inline AttributeList interface_of(LLVMContext &context, AttributeList attributes)
{
    AttrBuilder kept(context);
    for (Attribute attribute : attributes.getFnAttrs()) {
        StringRef name = attribute.isStringAttribute() ? attribute.getKindAsString() : "";
        if (name.consume_front("aarch64_") && !name.starts_with("new_") && !name.ends_with("_body"))
            kept.addAttribute(attribute);
    }
    return attributes.removeFnAttributes(context).addFnAttributes(context, kept);
}

// A function of the plugin's own that neither uses x18 nor has thunks, and so acts as stock code.
inline Function *make_adapter(Function &beside, FunctionType *type, AttributeList attributes)
{
    Function *adapter = Function::createWithDefaultAttr(type, GlobalValue::InternalLinkage, 0,
                                                        "sfiber_abi_adapter", beside.getParent());
    AttrBuilder own(beside.getContext(), adapter->getAttributes().getFnAttrs());
    for (const char *name : {"target-cpu", "target-features", "branch-target-enforcement"}) {
        if (beside.hasFnAttribute(name))
            own.addAttribute(beside.getFnAttribute(name));
    }
    own.addAttribute(Attribute::NoInline).addAttribute("disable-tail-calls", "true");
    adapter->setAttributes(
        interface_of(beside.getContext(), attributes).addFnAttributes(beside.getContext(), own));
    add_features(*adapter, "-harden-sls-blr");
    return adapter;
}

// Gives an adapter its body: a call of `target` with the adapter's first `count` arguments.
inline CallInst *pass_on(Function &adapter, FunctionCallee target, size_t count,
                         CallingConv::ID convention, AttributeList attributes,
                         ArrayRef<OperandBundleDef> checks = {})
{
    IRBuilder<> builder(BasicBlock::Create(adapter.getContext(), "", &adapter));
    SmallVector<Value *> arguments(make_pointer_range(adapter.args()));
    CallInst *call = builder.CreateCall(target, ArrayRef(arguments).take_front(count), checks);
    call->setCallingConv(convention);
    call->setAttributes(interface_of(adapter.getContext(), attributes));
    builder.CreateRet(call->getType()->isVoidTy() ? nullptr : call);
    return call;
}

// Makes the call from an adapter with C's convention, whose entry trusts no caller. So there is a
// record round it, and the compiler saves x19 and x20 in between.
inline void call_through_record(CallBase &call)
{
    LLVMContext &context = call.getContext();
    SmallVector<Value *> arguments(call.args());
    arguments.push_back(call.getCalledOperand());
    SmallVector<Type *> types(map_range(arguments, [](Value *value) { return value->getType(); }));
    AttributeList attributes = interface_of(context, call.getAttributes());
    for (unsigned i = 0; i < call.arg_size(); i++)
        attributes = attributes.removeParamAttribute(context, i, Attribute::SwiftSelf);

    SmallVector<OperandBundleDef> checks;
    if (auto type = call.getOperandBundle(LLVMContext::OB_kcfi))
        checks.emplace_back(*type);

    Function *adapter = make_adapter(*call.getFunction(),
                                     FunctionType::get(call.getType(), types, false), attributes);
    pass_on(*adapter, {call.getFunctionType(), adapter->getArg(call.arg_size())}, call.arg_size(),
            call.getCallingConv(), call.getAttributes(), checks);
    add_entry(*adapter, enter(*call.getModule()));

    IRBuilder<> builder(&call);
    CallBase *replacement = nullptr;
    if (auto *invoke = dyn_cast<InvokeInst>(&call))
        replacement = builder.CreateInvoke(adapter, invoke->getNormalDest(),
                                           invoke->getUnwindDest(), arguments);
    else
        replacement = builder.CreateCall(adapter, arguments);
    replacement->setAttributes(attributes);
    call.replaceAllUsesWith(replacement);
    call.eraseFromParent();
}

// What an entry sends a foreign caller to, for a function whose convention does not suit thunks.
inline Function *adapter_for_calls_in(Function &function)
{
    Function *adapter =
        make_adapter(function, function.getFunctionType(), function.getAttributes());
    adapter->setCallingConv(function.getCallingConv());
    adapter->setComdat(function.getComdat());
    // The name might stand for another definition by then.
    GlobalAlias *own = GlobalAlias::create(GlobalValue::PrivateLinkage, "", &function);
    call_through_record(*pass_on(*adapter, {function.getFunctionType(), own}, function.arg_size(),
                                 function.getCallingConv(), function.getAttributes()));
    return adapter;
}

// Returns a copy of the call, which runs in its place if the target passes the test.
inline CallBase &branch_off(CallBase &call, Value *(*test)(IRBuilder<> &, Value *))
{
    IRBuilder<> builder(&call);
    Value *condition = test(builder, call.getCalledOperand());
    CallBase &copy = versionCallSite(call, ConstantPointerNull::get(builder.getPtrTy()), nullptr);
    Instruction *branch = copy.getParent()->getSinglePredecessor()->getTerminator();
    Value *unwanted = cast<BranchInst>(branch)->getCondition();
    cast<BranchInst>(branch)->setCondition(condition);
    RecursivelyDeleteTriviallyDeadInstructions(unwanted);
    return copy;
}

inline Value *is_in_another_module(IRBuilder<> &builder, Value *target)
{
    Module &module = *builder.GetInsertBlock()->getModule();
    return builder.CreateOr(builder.CreateICmpULT(target, module_start(module)),
                            builder.CreateICmpUGE(target, enter(module)));
}

// As module.S tests it.
inline Value *has_no_entry(IRBuilder<> &builder, Value *target)
{
    const uint64_t last_word = 0xffc; // of a page, after which there may be nothing to read
    Value *offset =
        builder.CreateAnd(builder.CreatePtrToInt(target, builder.getInt64Ty()), last_word);
    Value *readable =
        builder.CreateSelect(builder.CreateICmpEQ(offset, builder.getInt64(last_word)),
                             module_start(*builder.GetInsertBlock()->getModule()), target);
    // In halves, since a copy from another file may be less aligned than this file takes it to be.
    auto differs = [&](uint64_t half) {
        Value *place = builder.CreateConstGEP1_64(builder.getInt32Ty(), readable, half);
        auto expected = static_cast<uint32_t>(SF_ENTRY_SIGNATURE >> (32 * half));
        return builder.CreateICmpNE(builder.CreateLoad(builder.getInt32Ty(), place, true),
                                    builder.getInt32(expected));
    };
    Value *first_differs = differs(0);
    return builder.CreateOr(first_differs, differs(1));
}

inline bool lacks_a_thunk(CallBase &call)
{
    Function *callee = call.getCalledFunction();
    if (call.isInlineAsm() || (callee && (callee->isIntrinsic() || callee->hasLocalLinkage())))
        return false;
    // Only a jump can pass on variable arguments.
    if (call.isMustTailCall() && call.getFunctionType()->isVarArg())
        return false;
    // A jump finds a thunk only in a jump slot, which -fno-plt does away with.
    return !suits_thunks(call.getCallingConv()) ||
           (call.isMustTailCall() && (!callee || callee->hasFnAttribute(Attribute::NonLazyBind)));
}

// In a program that is not PIE, a foreign function's address would otherwise be a PLT entry's.
inline void take_true_addresses(Module &module)
{
    for (Function &function : module) {
        if (!suits_thunks(function.getCallingConv()) && function.isDeclarationForLinker() &&
            function.hasDefaultVisibility())
            function.setDSOLocal(false);
    }
}

// An address may be a PLT entry's, as an ifunc's is, or one in the table of Clang's CFI, and lead
// to stock code through a thunk.
inline void bypass_stubs(CallBase &call)
{
    Module &module = *call.getModule();
    IRBuilder<> builder(&call);
    auto *glue =
        cast<GlobalValue>(module.getOrInsertGlobal("sfiber_abi_module", builder.getInt8Ty()));
    glue->setLinkage(GlobalValue::ExternalWeakLinkage);
    glue->setVisibility(GlobalValue::HiddenVisibility);
    Type *pointer = builder.getPtrTy();
    CallInst *callee = builder.CreateCall(
        module.getOrInsertFunction("sfiber_abi_callee", pointer, pointer, pointer),
        {call.getCalledOperand(), glue});
    callee->setDoesNotThrow();
    call.setCalledOperand(callee);
}

// The entry would put an adapter's frame under each jump from another module. The checks of kCFI
// need the function's own address.
inline void skip_entry(CallBase &jump)
{
    if (!jump.isMustTailCall() || jump.hasOperandBundles())
        return;
    IRBuilder<> builder(&jump);
    jump.setCalledOperand(
        builder.CreateConstGEP1_64(builder.getInt8Ty(), jump.getCalledOperand(), SF_ENTRY_SIZE));
}

inline void guard_calls(Function &function)
{
    insist_on_thunks(function);
    for (CallBase *call : calls_in(function, lacks_a_thunk)) {
        bool is_usual = suits_thunks(call->getCallingConv());
        CallBase &doubtful = branch_off(*call, is_usual ? is_in_another_module : has_no_entry);
        if (!is_usual) {
            skip_entry(*call);
            bypass_stubs(doubtful);
        }
        CallBase &to_stock_code =
            branch_off(doubtful, is_usual ? has_no_entry : is_in_another_module);
        if (auto *jump = dyn_cast<CallInst>(&to_stock_code))
            jump->setTailCallKind(CallInst::TCK_NoTail);
        if (!is_usual)
            call_through_record(to_stock_code);
    }
}

} // namespace sfiber::aarch64

#endif
