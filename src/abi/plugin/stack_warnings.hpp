// Warnings for code that takes its thread to have one stack: to measure, to scan or to replace.
#ifndef SF_ABI_PLUGIN_STACK_WARNINGS_HPP
#define SF_ABI_PLUGIN_STACK_WARNINGS_HPP

#include <llvm/Demangle/Demangle.h>
#include <llvm/IR/DebugInfoMetadata.h>
#include <llvm/IR/DiagnosticInfo.h>
#include <llvm/IR/DiagnosticPrinter.h>
#include <llvm/IR/InlineAsm.h>
#include <llvm/IR/InstIterator.h>
#include <llvm/TargetParser/Triple.h>

#include "abi/plugin/address_trace.hpp"
#include "abi/plugin/assembly.hpp"

namespace sfiber
{

// Clang puts a kind that it does not know in the group -Wbackend-plugin.
class Warning : public DiagnosticInfo
{
  public:
    explicit Warning(const Twine &text) : DiagnosticInfo(kind(), DS_Warning), text(text.str())
    {
    }

    void print(DiagnosticPrinter &printer) const override
    {
        printer << text;
    }

  private:
    static int kind()
    {
        static const int number = getNextAvailablePluginDiagnosticKind();
        return number;
    }

    std::string text;
};

inline void warn_at(const Instruction &place, const Twine &text)
{
    std::string file = place.getModule()->getSourceFileName();
    if (const DebugLoc &at = place.getDebugLoc())
        file = (at->getFilename() + ":" + Twine(at.getLine()) + ":" + Twine(at.getCol())).str();
    std::string function = demangle(place.getFunction()->getName());
    place.getContext().diagnose(Warning(file + ": in '" + function + "': " + text));
}

inline std::string name_of(AllocaInst &local)
{
    if (auto *described = LocalAsMetadata::getIfExists(&local)) {
        for (DbgVariableRecord *record : described->getAllDbgVariableRecordUsers())
            return "'" + record->getVariable()->getName().str() + "'";
    }
    return "a local";
}

// Finds locals that mark a place on the stack, and loops that scan it.
class AddressWarnings
{
  public:
    explicit AddressWarnings(Module &module)
    {
        for (Function &function : module) {
            for (Instruction &instruction : instructions(function)) {
                auto *local = dyn_cast<AllocaInst>(&instruction);
                if (local && all_of(local->uses(), is_by_name))
                    variables.insert(local);
            }
        }
    }

    void check(Function &function)
    {
        bool is_leaf = none_of(instructions(function), [](Instruction &instruction) {
            return isa<CallBase>(instruction) && !isa<IntrinsicInst>(instruction);
        });
        for (Instruction &instruction : instructions(function)) {
            auto *local = dyn_cast<AllocaInst>(&instruction);
            auto *call = dyn_cast<CallBase>(&instruction);
            if (local && !variables.contains(local) && !local->isArrayAllocation() &&
                local->getAllocatedType()->isIntOrPtrTy())
                check_local(*local, is_leaf);
            else if (call && call->getIntrinsicID() == Intrinsic::frameaddress)
                check_scans_from(*call);
            else if (call && call->hasFnAttr(Attribute::ReturnsTwice) && !call->arg_empty() &&
                     isa<AllocaInst>(call->getArgOperand(0)->stripInBoundsOffsets()))
                check_scans_from(*call->getArgOperand(0)->stripInBoundsOffsets());
        }
    }

  private:
    static bool is_by_name(Use &use)
    {
        auto *user = cast<Instruction>(use.getUser());
        return isa<LoadInst>(user) || (isa<StoreInst>(user) && use.getOperandNo() == 1) ||
               user->isLifetimeStartOrEnd();
    }

    // What becomes of an address after it is returned, or put in a global.
    AddressTrace trace_later(const AddressTrace &now)
    {
        SmallVector<Value *> copies;
        for (GlobalValue *owner : now.owners) {
            if (owner->hasNUsesOrMore(100))
                continue;
            copy_if(users_of_global(*owner), std::back_inserter(copies),
                    [](User *user) { return isa<LoadInst, CallBase>(user); });
        }
        return {variables, copies};
    }

    void check_scan(const AddressTrace &trace)
    {
        if (!trace.step || !trace.is_read_through || !trace.is_measured || trace.is_range ||
            !scans.insert(trace.step->getFunction()).second)
            return;
        warn_at(
            *trace.step,
            "this loop scans the stack, but SafeStack keeps arrays and locals whose address is "
            "taken on a second one. Take both ends from __builtin_frame_address(0), and also "
            "scan from __builtin___get_unsafe_stack_ptr() to __builtin___get_unsafe_stack_top()");
    }

    void check_scans_from(Value &start)
    {
        AddressTrace now(variables, &start);
        check_scan(now);
        check_scan(trace_later(now));
    }

    void check_local(AllocaInst &local, bool is_leaf)
    {
        AddressTrace now(variables, &local);
        if (now.escapes || (now.is_stored && !is_leaf) || now.is_written_through || now.is_range)
            return;
        AddressTrace later = trace_later(now);
        // Otherwise the local may just stand in for an array of one.
        if (!now.is_written || !now.is_mixed)
            check_scan(now);
        if (now.is_read_through)
            return;
        check_scan(later);
        if (now.is_measured || is_kept_as_mark(now, later, is_leaf))
            warn_at(*now.taken, "the address of " + name_of(local) +
                                    " is used as a position on the stack, but SafeStack moves "
                                    "that variable to a second stack. Use "
                                    "__builtin_frame_address(0) for every such position, and "
                                    "__builtin___get_unsafe_stack_ptr() for the second stack");
    }

    // A function that takes the address back only lends it, as a token or for a result.
    static bool clears(const Instruction &in, GlobalValue &owner)
    {
        return any_of(users_of_global(owner), [&](User *user) {
            auto *store = dyn_cast<StoreInst>(user);
            return store && store->getFunction() == in.getFunction() &&
                   isa<ConstantData>(store->getValueOperand());
        });
    }

    static bool is_kept_as_mark(const AddressTrace &now, const AddressTrace &later, bool is_leaf)
    {
        if ((now.owners.empty() && !now.is_stored) || now.is_mixed || later.is_read_through ||
            later.is_written_through)
            return false;
        if (later.is_measured && !later.is_range)
            return true;
        if (any_of(now.owners, [&](GlobalValue *owner) { return clears(*now.taken, *owner); }))
            return false;
        // A value that is set may be meant for a callee in another file.
        return !now.is_read && (is_leaf || !now.is_written) && !now.is_just_data &&
               !later.is_just_data && !later.escapes && !later.is_stored;
    }

    Variables variables;
    SmallPtrSet<Function *, 4> scans; // Both ends of one may lead to it.
};

inline bool switches_stacks(const CallBase &call)
{
    if (auto *assembly = dyn_cast<InlineAsm>(call.getCalledOperand()))
        return replaces_stack_pointer(assembly->getAsmString());
    if (call.getIntrinsicID() == Intrinsic::write_register) {
        Metadata *name = cast<MetadataAsValue>(call.getArgOperand(0))->getMetadata();
        return is_stack_pointer(cast<MDString>(cast<MDNode>(name)->getOperand(0))->getString());
    }
    return call.getCalledOperand()->getName().contains("jump_fcontext");
}

// One warning is enough for a file, since the remedy is for whole files.
inline void warn_of_switch(Module &module)
{
    // There, entries and calls out use the shadow stack even in functions that have opted out.
    bool is_aarch64 = Triple(module.getTargetTriple()).isAArch64();
    std::string text = "switches stacks, but all coroutines would share the thread's ";
    text += is_aarch64
                ? "shadow and unsafe stacks. Use sfiber's fibers, or build the switch and "
                  "all code that runs in a coroutine as a shared library without sfiber's flags"
                : "unsafe stack. Use sfiber's fibers, or compile the switch and all code "
                  "that runs in a coroutine with -fno-sanitize=safe-stack";
    bool is_affected = is_aarch64;
    for (Function &function : module) {
        if (!is_aarch64 && !function.hasFnAttribute(Attribute::SafeStack))
            continue;
        is_affected = true;
        for (Instruction &instruction : instructions(function)) {
            auto *call = dyn_cast<CallBase>(&instruction);
            if (call && switches_stacks(*call)) {
                warn_at(*call, "this code " + text);
                return;
            }
        }
    }
    if (is_affected && replaces_stack_pointer(module.getModuleInlineAsm()))
        module.getContext().diagnose(
            Warning(module.getSourceFileName() + ": assembly at file scope " + text));
}

// It changes nothing, and must see the module before any optimisation.
inline void warn_of_stack_habits(Module &module)
{
    warn_of_switch(module);
    // A file that asks where the unsafe stack is was written with it in mind.
    if (any_of(module, [](Function &f) { return f.getName().contains("_get_unsafe_stack_"); }))
        return;
    AddressWarnings warnings(module);
    for (Function &function : module) {
        if (function.hasFnAttribute(Attribute::SafeStack))
            warnings.check(function);
    }
}

} // namespace sfiber

#endif
