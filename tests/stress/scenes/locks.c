/* What a lock guards is plain data, so that ThreadSanitizer checks the lock's ordering too. */
#include "stress/scenes/scenes.h"

enum {
    MOST_TURNS = 12,
    MOST_PERMITS = 3,
    TOKENS_EACH = 4,
};

struct contest {
    sfiber_mutex *mutex;
    sfiber_rwlock *rwlock;
    sfiber_sem *sem;
    sfiber_cond *cond;
    sfiber_once once;

    atomic_int holders, readers, turns;
    int guarded;
    int permits;
    bool lead_reads; /* throughout, so that no writer gets in */
    bool broadcasts;
    int failures_left;
};

static void compete(struct actor *lead, struct contest *contest, role_fn *role)
{
    struct cast cast = {.lead = lead, .scene = contest};

    for (int left = 2 + below(lead, 6); left > 0; left--)
        cast_add(&cast, role, any_task(lead));
    cast_finish(&cast);
    verify_eq(contest->guarded, contest->turns);
}

static void work_alone(struct actor *self)
{
    struct contest *contest = self->scene;
    int before = contest->guarded;

    verify_eq(add_to(contest->holders, 1), 1);
    verify_eq(add_to(contest->readers, 0), 0);
    dawdle(self);
    contest->guarded = before + 1;
    add_to(contest->turns, 1);
    add_to(contest->holders, -1);
}

static void make_mutex(struct actor *lead, struct contest *contest)
{
    bool barging = SEEN_IF(one_in(lead, 2), "a mutex was barging");

    MAKE(sfiber_mutex_create_with, &contest->mutex, barging ? SFIBER_MUTEX_BARGING : 0);
}

static void destroy_free_mutex(sfiber_mutex *mutex)
{
    sfiber_shield_begin();
    verify_eq(sfiber_mutex_lock(mutex, SFIBER_NOW), 0);
    sfiber_shield_end();
    verify_eq(sfiber_mutex_unlock(mutex), 0);
    sfiber_mutex_destroy(mutex);
}

static void use_mutex(struct actor *self)
{
    struct contest *contest = self->scene;

    for (int left = below(self, MOST_TURNS); left >= 0; left--) {
        int error = one_in(self, 8) ? sfiber_mutex_lock_shielded(contest->mutex)
                                    : WAIT(self, sfiber_mutex_lock, contest->mutex);

        if (error != -ETIMEDOUT && succeeded(error))
            work_alone(self);
        verify_eq(sfiber_mutex_unlock(contest->mutex), error ? -EPERM : 0);
        dawdle(self);
    }
}

void mutex_scene(struct actor *lead)
{
    struct contest contest = {0};

    make_mutex(lead, &contest);
    compete(lead, &contest, use_mutex);
    destroy_free_mutex(contest.mutex);
}

static int read_shared(struct actor *self)
{
    struct contest *contest = self->scene;
    int error = WAIT(self, sfiber_rwlock_read, contest->rwlock);

    if (error)
        return error;

    int before = contest->guarded;

    SEEN_IF(add_to(contest->readers, 1) > 1, "readers shared a lock");
    verify_eq(add_to(contest->holders, 0), 0);
    dawdle(self);
    if (one_in(self, 4)) {
        verify_eq(sfiber_rwlock_read_shielded(contest->rwlock), 0);
        verify_eq(sfiber_rwlock_unlock(contest->rwlock), 0);
    }
    verify_eq(contest->guarded, before);
    add_to(contest->readers, -1);
    return 0;
}

static int write_alone(struct actor *self)
{
    struct contest *contest = self->scene;

    /* The readers that queue behind this writer have nobody else to let them in. */
    if (SEEN_IF(contest->lead_reads, "a writer had to give up")) {
        int error = sfiber_rwlock_write(contest->rwlock, soon(self));

        verify(error);
        return error;
    }

    int error = WAIT(self, sfiber_rwlock_write, contest->rwlock);

    if (!error)
        work_alone(self);
    return error;
}

static void use_rwlock(struct actor *self)
{
    struct contest *contest = self->scene;

    for (int left = below(self, MOST_TURNS); left >= 0; left--) {
        int error = one_in(self, 3) ? write_alone(self) : read_shared(self);
        bool holds = !is_transient(error) && succeeded(error);

        /* Even an unlock that fails lets waiters in. */
        if (holds || one_in(self, 8))
            verify_eq(sfiber_rwlock_unlock(contest->rwlock), holds ? 0 : -EPERM);
        dawdle(self);
    }
}

void rwlock_scene(struct actor *lead)
{
    struct contest contest = {.lead_reads = one_in(lead, 3)};

    MAKE(sfiber_rwlock_create, &contest.rwlock);
    if (contest.lead_reads)
        verify_eq(sfiber_rwlock_read_shielded(contest.rwlock), 0);
    compete(lead, &contest, use_rwlock);
    if (contest.lead_reads)
        verify_eq(sfiber_rwlock_unlock(contest.rwlock), 0);
    verify_eq(sfiber_rwlock_write_shielded(contest.rwlock), 0);
    verify_eq(sfiber_rwlock_unlock(contest.rwlock), 0);
    sfiber_rwlock_destroy(contest.rwlock);
}

static void use_semaphore(struct actor *self)
{
    struct contest *contest = self->scene;

    for (int left = below(self, MOST_TURNS); left >= 0; left--) {
        int error = WAIT(self, sfiber_sem_acquire, contest->sem);

        if (error != -ETIMEDOUT && succeeded(error)) {
            verify(add_to(contest->holders, 1) <= contest->permits);
            dawdle(self);
            add_to(contest->holders, -1);
            verify_eq(sfiber_sem_release(contest->sem), 0);
        }
    }
}

void semaphore_scene(struct actor *lead)
{
    struct contest contest = {.permits = 1 + below(lead, MOST_PERMITS)};

    MAKE(sfiber_sem_create, &contest.sem, (unsigned)contest.permits);
    compete(lead, &contest, use_semaphore);
    sfiber_shield_begin();
    for (int i = 0; i <= contest.permits; i++)
        verify_eq(sfiber_sem_acquire(contest.sem, SFIBER_NOW),
                  i < contest.permits ? 0 : -ETIMEDOUT);
    sfiber_shield_end();
    sfiber_sem_destroy(contest.sem);
}

static void take_tokens(struct actor *self)
{
    struct contest *contest = self->scene;
    bool goes_on = true;

    for (int taken = 0; taken < TOKENS_EACH && goes_on; taken++) {
        verify_eq(sfiber_mutex_lock_shielded(contest->mutex), 0);
        while (!contest->guarded && goes_on) {
            int error = WAIT(self, sfiber_cond_wait, contest->cond, contest->mutex);

            goes_on = error == -ETIMEDOUT || succeeded(error);
        }
        if (goes_on) {
            contest->guarded--;
            add_to(contest->turns, -1);
        }
        verify_eq(sfiber_mutex_unlock(contest->mutex), 0);
    }
}

/* It passes on each signal that it gets. If a wait that failed used one up, a taker is stranded. */
static void eavesdrop(struct actor *self)
{
    struct contest *contest = self->scene;

    for (int left = below(self, MOST_TURNS); left >= 0; left--) {
        verify_eq(sfiber_mutex_lock_shielded(contest->mutex), 0);
        if (WAIT(self, sfiber_cond_wait, contest->cond, contest->mutex) == 0)
            sfiber_cond_signal(contest->cond);
        verify_eq(sfiber_mutex_unlock(contest->mutex), 0);
    }
}

static void give_tokens(struct actor *self)
{
    struct contest *contest = self->scene;
    int batch = contest->broadcasts ? TOKENS_EACH : 1;

    for (int given = 0; given < TOKENS_EACH; given += batch) {
        dawdle(self);
        verify_eq(sfiber_mutex_lock_shielded(contest->mutex), 0);
        contest->guarded += batch;
        add_to(contest->turns, batch);
        verify_eq(sfiber_mutex_unlock(contest->mutex), 0);
        (contest->broadcasts ? sfiber_cond_broadcast : sfiber_cond_signal)(contest->cond);
    }
}

void condition_scene(struct actor *lead)
{
    struct contest contest = {.broadcasts = SEEN_IF(one_in(lead, 3), "a condition was broadcast")};
    struct cast cast = {.lead = lead, .scene = &contest};

    make_mutex(lead, &contest);
    MAKE(sfiber_cond_create, &contest.cond);
    for (int left = 1 + below(lead, MOST_ACTORS / 3); left > 0; left--) {
        cast_add(&cast, eavesdrop, VICTIM);
        cast_add(&cast, take_tokens, STEADY);
        cast_add(&cast, give_tokens, STEADY);
    }
    cast_finish(&cast);
    verify_eq(contest.guarded, contest.turns);
    sfiber_cond_destroy(contest.cond);
    destroy_free_mutex(contest.mutex);
}

static int initialise(void *actor)
{
    struct actor *self = actor;
    struct contest *contest = self->scene;

    verify(contest->failures_left >= 0);
    work_alone(self);
    return contest->failures_left-- ? -EIO : 0;
}

/* One whose function failed does not come back, so the turn has to pass to a waiter. */
static void use_once(struct actor *self)
{
    struct contest *contest = self->scene;
    int error = PERSIST(self, sfiber_call_once, &contest->once, initialise, self);

    if (!SEEN_IF(error == -EIO, "a once's function failed") && succeeded(error))
        verify_eq(contest->failures_left, -1);
}

void once_scene(struct actor *lead)
{
    struct contest contest = {.once = SFIBER_ONCE_INIT, .failures_left = below(lead, 4)};
    struct cast cast = {.lead = lead, .scene = &contest};

    for (int left = 2 + below(lead, 6); left > 0; left--)
        cast_add(&cast, use_once, anyone(lead));
    cast_finish(&cast);
    verify_eq(contest.guarded, contest.turns);
}
