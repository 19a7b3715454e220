// What a program does with an address on the stack, in code that Clang has not optimised yet.
#ifndef SF_ABI_PLUGIN_ADDRESS_TRACE_HPP
#define SF_ABI_PLUGIN_ADDRESS_TRACE_HPP

#include <llvm/ADT/MapVector.h>
#include <llvm/ADT/SetVector.h>
#include <llvm/Analysis/CFG.h>
#include <llvm/IR/IntrinsicInst.h>
#include <llvm/IR/Module.h>

namespace sfiber
{
using namespace llvm;

// Locals that are only read and assigned by name.
using Variables = SmallPtrSet<const Value *, 32>;

// The instructions that read or write a global, or a thread's copy of it.
inline SmallVector<User *> users_of_global(Value &global)
{
    SmallVector<User *> users;
    for (User *user : global.users()) {
        auto *call = dyn_cast<IntrinsicInst>(user);
        if (call && call->getIntrinsicID() == Intrinsic::threadlocal_address)
            append_range(users, call->users());
        else
            users.push_back(user);
    }
    return users;
}

// Follows addresses through casts, offsets, variables and calls, whatever the order of the code.
class AddressTrace
{
  public:
    bool is_read = false, is_written = false; // By the local's name.
    bool is_read_through = false, is_written_through = false;
    bool escapes = false;            // The pointer goes where it cannot be followed.
    bool is_stored = false;          // In memory that is no local, and no scalar global.
    bool is_just_data = false;       // It is hashed, printed as a number or tested for identity.
    bool is_measured = false;        // It is ordered against, or subtracted from, another address.
    bool is_range = false;           // The same, where both come from it.
    bool is_mixed = false;           // A variable that holds it may hold another address.
    Instruction *taken = nullptr;    // Where the address is taken.
    Instruction *step = nullptr;     // Where a loop moves it along.
    SetVector<GlobalValue *> owners; // Globals that keep it, and its function if that returns it.

    AddressTrace(const Variables &variables, ArrayRef<Value *> origins) : variables(variables)
    {
        for (Value *origin : origins)
            depths.insert({origin, 0});
        // The map grows meanwhile.
        for (size_t next = 0; next < depths.size() && budget > 0; next++) {
            auto [value, depth] = depths.begin()[static_cast<ptrdiff_t>(next)];
            for (Use &use : value->uses()) {
                if (--budget < 0)
                    break;
                follow(use, depth);
            }
        }
        escapes |= budget <= 0;
        auto is_derived = [&](Value *value) { return depths.count(value) != 0; };
        is_mixed = !all_of(merged, [&](Value *v) { return is_derived(v) || isa<ConstantData>(v); });
        for (Instruction *measure : measures) {
            bool is_within = !is_mixed && all_of(measure->operand_values(), is_derived);
            (is_within ? is_range : is_measured) = true;
        }
    }

  private:
    static constexpr int deepest_call = 3;

    void follow(Use &use, int depth)
    {
        auto *user = cast<Instruction>(use.getUser());
        auto *store = dyn_cast<StoreInst>(user);
        if (user->isLifetimeStartOrEnd() || user->hasMetadata(LLVMContext::MD_annotation))
            return; // The second is the work of -ftrivial-auto-var-init.
        if (isa<LoadInst>(user) || (store && use.getOperandNo() == 1)) {
            access(*use, *user, depth);
            return;
        }
        if (!taken)
            taken = user;
        if (store) {
            keep(*store, depth);
        } else if (auto *call = dyn_cast<CallBase>(user)) {
            pass(*call, use, depth);
        } else if (isa<ReturnInst>(user) && depth == 0) {
            owners.insert(user->getFunction());
        } else if (auto *comparison = dyn_cast<ICmpInst>(user)) {
            if (comparison->isRelational())
                measures.push_back(user);
            else if (!isa<Constant>(user->getOperand(1 - use.getOperandNo())))
                is_just_data = true;
        } else {
            compute(*user, use, depth);
        }
    }

    void access(Value &address, Instruction &user, int depth)
    {
        bool is_load = isa<LoadInst>(user);
        if (variables.contains(&address) && is_load)
            depths.insert({&user, depth});
        else if (variables.contains(&address))
            merged.push_back(user.getOperand(0));
        else if (isa<AllocaInst>(address))
            (is_load ? is_read : is_written) = true;
        else
            (is_load ? is_read_through : is_written_through) = true;
    }

    void keep(StoreInst &store, int depth)
    {
        Value *place = store.getPointerOperand();
        if (variables.contains(place)) {
            depths.insert({place, depth});
            auto *sum = dyn_cast<Instruction>(store.getValueOperand());
            if (isa_and_nonnull<GetElementPtrInst, BinaryOperator>(sum) &&
                getLoadStorePointerOperand(sum->getOperand(0)) == place)
                note_step(*sum);
            return;
        }
        auto *call = dyn_cast<IntrinsicInst>(place);
        if (call && call->getIntrinsicID() == Intrinsic::threadlocal_address)
            place = call->getArgOperand(0);
        auto *global = dyn_cast<GlobalVariable>(place);
        if (global && global->getValueType()->isIntOrPtrTy())
            owners.insert(global);
        else
            (isa<AllocaInst>(place->stripInBoundsOffsets()) ? escapes : is_stored) = true;
    }

    void pass(CallBase &call, Use &use, int depth)
    {
        Function *callee = call.getCalledFunction();
        unsigned index = use.getOperandNo();
        if (isa<MemIntrinsic>(call))
            (index == 0 ? is_written_through : is_read_through) = true;
        else if (callee && !callee->empty() && index < callee->arg_size() && depth < deepest_call)
            depths.insert({callee->getArg(index), depth + 1});
        else if (!call.hasFnAttr(Attribute::ReturnsTwice))
            lose(*use);
    }

    void compute(Instruction &user, Use &use, int depth)
    {
        Value *last = user.getOperand(user.getNumOperands() - 1);
        auto *constant = dyn_cast<ConstantInt>(last);
        unsigned opcode = user.getOpcode();
        if (opcode == Instruction::Sub && (last == use || isa<PtrToIntInst>(last))) {
            measures.push_back(&user);
        } else if (isa<PHINode, SelectInst>(user)) {
            append_range(merged, drop_begin(user.operand_values(), isa<SelectInst>(user) ? 1 : 0));
            depths.insert({&user, depth});
        } else if (isa<GetElementPtrInst, PtrToIntInst, IntToPtrInst>(user) ||
                   opcode == Instruction::Add || opcode == Instruction::Sub ||
                   (opcode == Instruction::And && constant && constant->isNegative())) {
            if (isa<GetElementPtrInst>(user) && !constant)
                note_step(user);
            depths.insert({&user, depth});
        } else {
            lose(*use);
        }
    }

    void note_step(Instruction &sum)
    {
        SmallVector<BasicBlock *> after(successors(sum.getParent()));
        if (!step && !after.empty() && isPotentiallyReachableFromMany(after, sum.getParent(), {}))
            step = &sum;
    }

    void lose(Value &value)
    {
        (value.getType()->isPointerTy() ? escapes : is_just_data) = true;
    }

    const Variables &variables;
    MapVector<Value *, int> depths; // The addresses and their variables: how many calls away.
    SmallVector<Instruction *> measures;
    SmallVector<Value *> merged;
    int budget = 200; // Of uses. It keeps the time linear in the size of a file.
};

} // namespace sfiber

#endif
