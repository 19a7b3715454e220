/* Where sfiber_suspend() and a fiber's result go. */
#include <stdlib.h>

#include "support/fibers.h"

/* A puppet that is woken with the order obeys it. Woken otherwise, it says so and goes home. */
enum verb {
    SWITCH,
    RESUME,
    SUSPEND,
    RETURN
};

static struct {
    enum verb verb;
    sfiber *target;
} order;
static sfiber *own;
static sfiber *woken;

static void *puppet(void *unused)
{
    (void)unused;
    /* A fiber that is started by another puppet has nothing to do yet. */
    for (void *value = woken ? NULL : &order;;) {
        if (value != &order) {
            woken = sfiber_self();
            value = sfiber_switch(own, NULL);
        } else if (order.verb == SWITCH) {
            woken = own;
            value = sfiber_switch(order.target, NULL);
        } else if (order.verb == RESUME) {
            woken = own;
            value = sfiber_resume(order.target, NULL);
        } else if (order.verb == SUSPEND) {
            woken = own;
            value = sfiber_suspend(NULL);
        } else {
            woken = own;
            return NULL;
        }
    }
}

static sfiber *make_puppet(void)
{
    own = sfiber_self();
    return make_fiber(puppet, NULL);
}

/* Returns the fiber that ran next. */
static sfiber *tell(sfiber *fiber, enum verb verb, sfiber *target)
{
    order.verb = verb;
    order.target = target;
    woken = NULL;
    sfiber_switch(fiber, &order);
    return woken;
}

START_TEST(the_starter_is_the_parent_not_the_creator_or_a_later_switcher)
{
    sfiber *starter = make_puppet(), *other = make_puppet(), *child = make_puppet();
    ck_assert_ptr_eq(tell(starter, SWITCH, child), child);
    ck_assert_ptr_eq(tell(other, SWITCH, child), child);
    ck_assert_ptr_eq(tell(child, SUSPEND, NULL), starter);
    ck_assert_ptr_eq(tell(child, RETURN, NULL), starter);
}
END_TEST

START_TEST(the_latest_resumer_is_the_parent)
{
    sfiber *first = make_puppet(), *second = make_puppet(), *child = make_puppet();
    tell(first, RESUME, child);
    tell(second, RESUME, child);
    ck_assert_ptr_eq(tell(child, SUSPEND, NULL), second);
    ck_assert_int_eq(sfiber_destroy(first), 0);
    ck_assert_ptr_eq(tell(child, RETURN, NULL), second);
}
END_TEST

START_TEST(a_finished_parent_is_replaced_by_the_thread)
{
    sfiber *parent = make_puppet(), *one = make_puppet(), *two = make_puppet();
    tell(parent, RESUME, one);
    tell(parent, SWITCH, two);
    tell(parent, RETURN, NULL);
    ck_assert_ptr_eq(tell(one, SUSPEND, NULL), own);
    ck_assert_ptr_eq(tell(two, RETURN, NULL), own);
}
END_TEST

START_TEST(a_fiber_in_a_destroyed_parents_place_inherits_nothing)
{
    sfiber *parent = make_puppet(), *child = make_puppet();
    tell(parent, RESUME, child);
    ck_assert_int_eq(sfiber_destroy(parent), 0);
    ck_assert_ptr_eq(make_puppet(), parent);
    ck_assert_ptr_eq(tell(child, RETURN, NULL), own);
}
END_TEST

START_TEST(a_parent_whose_stack_is_unmapped_is_not_touched)
{
    sfiber *child = make_puppet();
    sfiber *parent = make_fiber_with((sfiber_attr){.stack_size = 96 * KIB}, puppet, NULL);
    tell(parent, RESUME, child);
    ck_assert_int_eq(sfiber_destroy(parent), 0);
    sfiber_trim();
    ck_assert_ptr_eq(tell(child, RETURN, NULL), own);
    ck_assert_int_eq(sfiber_destroy(child), 0);
}
END_TEST

static void *return_result_of(void *child)
{
    return AS_POINTER((uintptr_t)finish(child) + 1);
}

START_TEST(results_climb_a_chain_of_nested_fibers)
{
    sfiber *fiber = make_fiber(return_argument, AS_POINTER(1000));
    for (int i = 0; i < 100; i++)
        fiber = make_fiber(return_result_of, fiber);
    ck_assert_ptr_eq(finish(fiber), AS_POINTER(1100));
}
END_TEST

#define CAST 8
#define THREAD CAST

/* What the documentation says, in an array: the parent of each, or -1 before it starts. */
struct model {
    sfiber *fibers[CAST + 1];
    int parents[CAST];
};

static void replace(struct model *model, int gone)
{
    if (sfiber_destroy(model->fibers[gone]) != 0)
        ck_abort_msg("destroy failed");
    model->fibers[gone] = make_puppet();
    for (int i = 0; i < CAST; i++) {
        if (model->parents[i] == gone)
            model->parents[i] = THREAD;
    }
    model->parents[gone] = -1;
}

static void take_random_step(struct model *model, unsigned *seed)
{
    int actor = rand_r(seed) % CAST;
    int target = (actor + 1 + rand_r(seed) % (CAST - 1)) % CAST;
    enum verb verb = rand_r(seed) % (RETURN + 1);
    if (model->parents[actor] < 0)
        model->parents[actor] = THREAD;
    if (verb == RESUME || (verb == SWITCH && model->parents[target] < 0))
        model->parents[target] = actor;
    int expected = verb == SWITCH || verb == RESUME ? target : model->parents[actor];
    if (tell(model->fibers[actor], verb, model->fibers[target]) != model->fibers[expected])
        ck_abort_msg("verb %d of fiber %d did not wake fiber %d", verb, actor, expected);
    if (verb == RETURN || rand_r(seed) % 8 == 0)
        replace(model, actor);
}

START_TEST(random_families_with_cycles_follow_the_rule)
{
    struct model model;
    for (int i = 0; i < CAST; i++) {
        model.fibers[i] = make_puppet();
        model.parents[i] = -1;
    }
    model.fibers[THREAD] = own;
    unsigned seed = 1;
    for (int step = 0; step < (UNDER_SANITIZER ? 2000 : 50000); step++)
        take_random_step(&model, &seed);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, the_starter_is_the_parent_not_the_creator_or_a_later_switcher);
    tcase_add_test(tests, the_latest_resumer_is_the_parent);
    tcase_add_test(tests, a_finished_parent_is_replaced_by_the_thread);
    tcase_add_test(tests, a_fiber_in_a_destroyed_parents_place_inherits_nothing);
    tcase_add_test(tests, a_parent_whose_stack_is_unmapped_is_not_touched);
    tcase_add_test(tests, results_climb_a_chain_of_nested_fibers);
    tcase_add_test(tests, random_families_with_cycles_follow_the_rule);
}
