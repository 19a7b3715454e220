/* Each group has one way to end. Where that is a cancel, members wait for nothing else. */
#include "stress/scenes/scenes.h"

enum {
    MOST_MEMBERS = 4,
    MOST_DEPTH = 2,
};

enum ending {
    ALL_RETURN,
    ONE_FAILS_ALONE, /* and the others keep going */
    ONE_FAILS,
    DEADLINE_PASSES,
    GROUP_IS_CANCELLED,
    GROUP_IS_DESTROYED,
    MAKER_IS_CANCELLED, /* only where that is sure to happen */
};

struct team {
    sfiber_group *group;
    enum ending ending;
    int count;
    struct actor members[MOST_MEMBERS];
};

static void run_team(struct actor *lead, enum ending ending);

static bool is_to_fail(const struct actor *member)
{
    const struct team *team = member->scene;

    return member->index == 0 && (team->ending == ONE_FAILS || team->ending == ONE_FAILS_ALONE);
}

static void take_part(struct actor *self)
{
    const struct team *team = self->scene;
    bool awaits_cancel = team->ending >= ONE_FAILS && !is_to_fail(self);

    dawdle(self);
    if (self->depth < MOST_DEPTH && one_in(self, 2)) {
        if (awaits_cancel && one_in(self, 2))
            run_team(self, MAKER_IS_CANCELLED);
        else
            (one_in(self, 2) ? group_scene : play_any_scene)(self);
    }
    if (awaits_cancel) {
        verify_eq(sfiber_sleep_until(SFIBER_NEVER), -ECANCELED);
        verify_cancelled(self);
    } else if (sfiber_cancelled()) {
        verify_cancelled(self);
    }
}

static int act_as_member(void *member)
{
    act_as_task(member);
    return is_to_fail(member) ? -EIO : 0;
}

static void add_member(struct actor *lead, struct team *team, int index)
{
    struct actor *member = &team->members[index];
    sfiber_attr attr = task_attr(lead, ANY_WORKER);

    *member = new_actor(lead, take_part, team);
    member->index = index;
    member->depth++;
    member->maker = lead;
    member->may_be_cancelled = team->ending >= ONE_FAILS && team->ending != MAKER_IS_CANCELLED;
    add_to(this_round.unfinished, 1);
    MAKE(sfiber_group_spawn, team->group, &attr, act_as_member, member);
}

/* Behind a shield, because the destruction that follows would cancel the members anyway. */
static void await_team(struct actor *lead, struct team *team)
{
    if (team->ending != DEADLINE_PASSES)
        WAIT(lead, sfiber_group_wait, team->group);
    sfiber_shield_begin();
    int error = sfiber_group_wait(team->group, SFIBER_NEVER);
    sfiber_shield_end();

    if (team->ending == ONE_FAILS || team->ending == ONE_FAILS_ALONE)
        verify(SEEN_IF(error == -EIO, "a group told its member's error"));
    else if (team->ending != DEADLINE_PASSES)
        verify_eq(error, 0);
    else if (!SEEN_IF(error == -ETIMEDOUT, "a group's deadline passed"))
        verify(error == 0 && (sfiber_cancelled() || this_round.is_ending || lead->maker));
    SEEN_IF(team->ending == MAKER_IS_CANCELLED, "a cancel reached a nested group");
}

static void run_team(struct actor *lead, enum ending ending)
{
    struct team team = {.ending = ending, .count = 1 + below(lead, MOST_MEMBERS)};
    sfiber_group_attr attr = {.deadline = ending == DEADLINE_PASSES ? soon(lead) : 0,
                              .flags = ending == ONE_FAILS_ALONE ? SFIBER_GROUP_KEEP_GOING : 0};

    MAKE(sfiber_group_create, &team.group, &attr);
    for (int i = 0; i < team.count; i++) {
        add_member(lead, &team, i);
        dawdle(lead);
    }
    if (SEEN_IF(ending == GROUP_IS_CANCELLED, "a group was cancelled"))
        sfiber_group_cancel(team.group);
    if (!SEEN_IF(ending == GROUP_IS_DESTROYED, "a group was destroyed with its members"))
        await_team(lead, &team);
    sfiber_group_destroy(team.group);
    for (int i = 0; i < team.count; i++)
        verify_ended(&team.members[i]);
}

void group_scene(struct actor *lead)
{
    run_team(lead, below(lead, MAKER_IS_CANCELLED));
}
