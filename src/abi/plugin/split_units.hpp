// For CFI and devirtualisation, ThinLTO moves vtables to a module of their own. There LLVM declares
// the virtual functions, entries and all, and crashes on them. So vtables name stand-ins instead.
#ifndef SF_ABI_PLUGIN_SPLIT_UNITS_HPP
#define SF_ABI_PLUGIN_SPLIT_UNITS_HPP

#include <llvm/Transforms/Utils/ValueMapper.h>

#include "abi/plugin/code.hpp"

namespace sfiber
{

inline bool will_be_split(const Module &module)
{
    auto *flag = mdconst::extract_or_null<ConstantInt>(module.getModuleFlag("EnableSplitLTOUnit"));
    // Clang sets the second flag only to say that the link is not thin.
    return flag && !flag->isZero() && !module.getModuleFlag("ThinLTO");
}

// Another value to LLVM, but the same address.
struct StandIns final : ValueMaterializer {
    Value *materialize(Value *value) override
    {
        auto *function = dyn_cast<Function>(value);
        if (!function || !function->hasPrologueData())
            return nullptr;
        if (function->hasLocalLinkage())
            return GlobalAlias::create(function->getName() + ".sfiber", function);
        // The assembler never sees this first character.
        Function *twin = Function::Create(function->getFunctionType(), GlobalValue::ExternalLinkage,
                                          "\1" + function->getName(), function->getParent());
        twin->setVisibility(function->getVisibility());
        twin->setDSOLocal(function->isDSOLocal());
        appendToCompilerUsed(*function->getParent(), {function});
        return twin;
    }
};

inline void keep_entries_out_of_split(Module &module)
{
    if (!will_be_split(module))
        return;
    SmallVector<GlobalVariable *> tables;
    for (GlobalVariable &table : module.globals()) {
        if (table.hasMetadata(LLVMContext::MD_type) && table.hasInitializer())
            tables.push_back(&table);
    }
    ValueToValueMapTy made;
    StandIns stand_ins;
    for (GlobalVariable *table : tables)
        table->setInitializer(
            MapValue(table->getInitializer(), made, RF_None, nullptr, &stand_ins));
}

} // namespace sfiber

#endif
