// The pass that Clang runs on each hardened file, after its own optimisations. Link-time
// optimisation comes later and does not load it, so what it leaves must stay right through that.
#include <llvm/ADT/TypeSwitch.h>
#include <llvm/Analysis/MemoryLocation.h>
#include <llvm/Passes/PassBuilder.h>
#if __has_include(<llvm/Plugins/PassPlugin.h>)
#include <llvm/Plugins/PassPlugin.h>
#else
#include <llvm/Passes/PassPlugin.h>
#endif
#include <llvm/TargetParser/Triple.h>
#include <llvm/Transforms/Utils/ModuleUtils.h>

#include "abi/plugin/aarch64_copies.hpp"
#include "abi/plugin/split_units.hpp"
#include "abi/plugin/stack_warnings.hpp"
#include "abi/plugin/unsafe_stack.hpp"
#include "abi/plugin/x86_64.hpp"
#include "arch/offsets.h"

namespace sfiber
{
namespace
{

constexpr const char *note_name = "sfiber_abi_plugin_note";

// The library's own files have this attribute. Only its exported functions need entries, and its
// frames are small.
bool is_in_library(const Function &function)
{
    return function.hasFnAttribute("sfiber-library");
}

bool stock_code_may_call(const Function &function)
{
    if (is_in_library(function))
        return !function.hasLocalLinkage() && function.hasDefaultVisibility();
    return !is_inner(function);
}

// The loader calls these before there is a shadow or unsafe stack: the resolvers of ifuncs, and
// the static functions that only they use.
SmallPtrSet<Function *, 4> find_early_functions(Module &module)
{
    SmallPtrSet<Function *, 4> early;
    for (GlobalIFunc &ifunc : module.ifuncs())
        early.insert(ifunc.getResolverFunction());
    auto is_early_call = [&](User *user) {
        return isa<CallBase>(user) && early.contains(cast<CallBase>(user)->getFunction());
    };
    for (size_t known = 0; known != early.size();) {
        known = early.size();
        for (Function &function : module) {
            if (is_inner(function) && !function.use_empty() &&
                all_of(function.users(), is_early_call))
                early.insert(&function);
        }
    }
    return early;
}

// The back end makes a wide or misaligned atomic access a call of libatomic, with locals.
bool will_get_locals(Instruction &instruction)
{
    return TypeSwitch<Instruction *, bool>(&instruction)
        .Case<LoadInst, StoreInst, AtomicRMWInst, AtomicCmpXchgInst>([](auto *access) {
            return access->isAtomic() &&
                   MemoryLocation::get(access).Size.getValue().getFixedValue() >
                       std::min<uint64_t>(8, access->getAlign().value());
        })
        .Default(false);
}

// With link-time optimisation, any call may yet bring in a callee's landing pads.
bool may_use_unsafe_stack(Function &function)
{
    // Clang sets this flag for either kind.
    bool will_inline = function.getParent()->getModuleFlag("EnableSplitLTOUnit") != nullptr;
    auto uses_it = [&](CallBase &call) {
        return will_inline || call.hasFnAttr(Attribute::ReturnsTwice);
    };
    return function.hasPersonalityFn() ||
           (function.hasFnAttribute(Attribute::SafeStack) &&
            (has_frame(function) || any_of(instructions(function), will_get_locals) ||
             !calls_in(function, uses_it).empty()));
}

void harden_on_aarch64(Module &module, SmallVector<Function *> functions)
{
    for (Function *function : functions)
        aarch64::name_the_processor(*function);
    // Without the rest of the flags, an entry would vouch for code that loses x18.
    erase_if(functions, [](Function *function) {
        return !aarch64::features_of(*function).contains("+reserve-x18");
    });
    aarch64::take_true_addresses(module);
    // First, since what follows takes addresses itself.
    aarch64::check_copies(functions);
    for (Function *function : functions) {
        aarch64::guard_calls(*function);
        if (!is_in_library(*function))
            see_through_calls_in(*function, aarch64::locate_call_in);
        if (!may_have_entry(*function))
            continue;
        if (!stock_code_may_call(*function)) {
            if (!is_in_library(*function))
                aarch64::mark_inner(*function);
        } else if (aarch64::suits_thunks(function->getCallingConv())) {
            aarch64::add_entry(*function, module_start(module));
        } else if (!function->isVarArg()) {
            aarch64::add_entry(*function, module_start(module),
                               aarch64::adapter_for_calls_in(*function));
        }
    }
}

void harden_on_x86_64(ArrayRef<Function *> functions)
{
    for (Function *function : functions) {
        see_through_calls_in(*function, x86_64::locate_call_in);
        if (may_have_entry(*function))
            x86_64::add_entry(*function, may_use_unsafe_stack(*function));
    }
}

// The linker keeps one copy for each module, even if it drops unused sections.
GlobalVariable *add_constant(Module &module, StringRef name, Constant *content)
{
    auto *constant = new GlobalVariable(module, content->getType(), true,
                                        GlobalValue::WeakAnyLinkage, content, name);
    constant->setVisibility(GlobalValue::HiddenVisibility);
    constant->setComdat(module.getOrInsertComdat(name));
    appendToUsed(module, {constant});
    return constant;
}

// By this sfiber_features() knows of the plugin.
void add_note(Module &module)
{
    LLVMContext &context = module.getContext();
    const uint32_t header[] = {sizeof(SF_GLUE_NOTE_NAME), 0, SF_PLUGIN_NOTE_TYPE};
    const char owner[8] = SF_GLUE_NOTE_NAME;
    GlobalVariable *note =
        add_constant(module, note_name,
                     ConstantStruct::getAnon({ConstantDataArray::get(context, header),
                                              ConstantDataArray::get(context, owner)}));
    note->setSection(".note.sfiber");
    note->setAlignment(Align(4));
}

// As <sfiber/base.h> does for the files that include it: a link without the library names this.
void add_link_check(Module &module)
{
    FunctionCallee check = module.getOrInsertFunction(
        "sfiber_instrumented_code_must_link_sfiber_hardened", Type::getVoidTy(module.getContext()));
    add_constant(module, "sfiber_abi_link_check", cast<Constant>(check.getCallee()));
}

Triple::ArchType cpu_of(const Module &module)
{
    return Triple(module.getTargetTriple()).getArch();
}

// Bitcode may come by a second time, and offloading brings other targets.
bool is_to_be_hardened(const Module &module)
{
    return !module.getNamedGlobal(note_name) &&
           (cpu_of(module) == Triple::aarch64 || cpu_of(module) == Triple::x86_64);
}

struct Harden : PassInfoMixin<Harden> {
    static bool isRequired()
    {
        return true;
    }

    static PreservedAnalyses run(Module &module, ModuleAnalysisManager & /* unused */)
    {
        if (!is_to_be_hardened(module))
            return PreservedAnalyses::all();
        SmallPtrSet<Function *, 4> early = find_early_functions(module);
        // Even a body that is only there to be inlined may yet be, at the link.
        SmallVector<Function *> functions;
        for (Function &function : module) {
            if (early.contains(&function)) {
                function.removeFnAttr(Attribute::ShadowCallStack);
                function.removeFnAttr(Attribute::SafeStack);
            } else if (!function.isDeclaration() && !function.hasFnAttribute(Attribute::Naked)) {
                functions.push_back(&function);
            }
        }
        for (Function *function : functions) {
            if (!function->hasFnAttribute(Attribute::SafeStack))
                rewind_at_landing_pads(*function);
            else if (!is_in_library(*function))
                probe_frame(*function);
            if (!is_in_library(*function))
                keep_frames_apart(*function);
        }
        if (cpu_of(module) == Triple::aarch64)
            harden_on_aarch64(module, functions);
        else
            harden_on_x86_64(functions);
        keep_entries_out_of_split(module);
        add_note(module);
        if (any_of(functions, is_instrumented))
            add_link_check(module);
        return PreservedAnalyses::none();
    }
};

struct Warn : PassInfoMixin<Warn> {
    static bool isRequired()
    {
        return true;
    }

    static PreservedAnalyses run(Module &module, ModuleAnalysisManager & /* unused */)
    {
        if (is_to_be_hardened(module))
            warn_of_stack_habits(module);
        return PreservedAnalyses::all();
    }
};

void register_pass(PassBuilder &builder)
{
    // The callbacks' further parameters vary with the version of LLVM.
    builder.registerPipelineStartEPCallback(
        [](ModulePassManager &passes, auto... /* unused */) { passes.addPass(Warn()); });
    builder.registerOptimizerLastEPCallback([&builder](ModulePassManager &passes,
                                                       auto... /* unused */) {
        // From LLVM 20 ThinLTO leaves coroutines whole until the link, where their parts would
        // get no entries and no probes.
        cantFail(builder.parsePassPipeline(passes, "coro-cond(cgscc(coro-split),coro-cleanup)"));
        passes.addPass(Harden());
    });
}

} // namespace
} // namespace sfiber

extern "C" __attribute__((visibility("default"))) llvm::PassPluginLibraryInfo
llvmGetPassPluginInfo()
{
    llvm::PassPluginLibraryInfo info = {};
    info.APIVersion = LLVM_PLUGIN_API_VERSION;
    info.PluginName = "sfiber";
    info.PluginVersion = "1";
    info.RegisterPassBuilderCallbacks = sfiber::register_pass;
    return info;
}
