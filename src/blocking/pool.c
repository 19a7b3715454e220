#include "blocking/pool.h"

#include <errno.h>
#include <stdlib.h>

#include "base/fatal.h"
#include "blocking/masks.h"
#include "fiber/undo.h"
#include "sched/attachment.h"
#include "sched/clock.h"
#include "sched/launcher.h"
#include "sched/wait.h"
#include "sfiber/task.h"

/* A thread that has had no job for so long ends, unless it is its lane's last. */
#define POOL_IDLE_TIME (2 * SF_SECOND)

/* A lane with more threads than this might use up all that the process can have. */
#define POOL_CROWD 16

struct pool_thread {
    struct sf_list node;      /* in the pool's list */
    struct sf_list idle_node; /* in the lane's list, or else empty */
    struct sf_blocking_pool *pool;
    struct sf_lane *lane;
    pthread_t id;
    pthread_cond_t roused;
    bool may_outlive; /* it is running a self-contained call */
    bool orphaned;    /* the runtime has ended and left it to free itself */
};

static void free_pool_thread(struct pool_thread *thread)
{
    pthread_cond_destroy(&thread->roused);
    free(thread);
}

static void join_pool_thread(struct pool_thread *thread)
{
    pthread_join(thread->id, NULL);
    free_pool_thread(thread);
}

static void *run_function_of(const struct sf_job *job)
{
    if (job->call.lane != SF_LANE_PROGRAM)
        return job->call.fn(job->call.arg);
    return sf_call_with_mask(job->call.fn, job->call.arg, &job->mask);
}

/* Called, and returns, with the lock held. */
static void run_job(struct pool_thread *self, struct sf_job *job)
{
    struct sf_blocking_pool *pool = self->pool;
    sf_blocking_dequeue(pool, job);
    job->state = SF_JOB_RUNNING;
    self->may_outlive = job->call.self_contained;
    self->lane->seeking--;

    pthread_mutex_unlock(&pool->lock);
    void *result = run_function_of(job);
    pthread_mutex_lock(&pool->lock);

    self->may_outlive = false;
    if (job->state == SF_JOB_ABANDONED) {
        pthread_mutex_unlock(&pool->lock);
        job->call.abandon(job->call.arg, result);
        free(job);
        pthread_mutex_lock(&pool->lock);
    } else {
        job->result = result;
        job->state = SF_JOB_DONE;
        if (sf_wait_claim(job->wait))
            sf_wait_wake(job->wait, 0);
    }
    self->lane->seeking++;
}

static void rouse_pool_thread(struct pool_thread *thread)
{
    sf_list_remove(&thread->idle_node);
    thread->lane->seeking++;
    pthread_cond_signal(&thread->roused);
}

/* Returns false if the thread is not needed any more. It then belongs to no lane. */
static bool sleep_until_roused(struct pool_thread *self)
{
    struct sf_blocking_pool *pool = self->pool;
    struct sf_lane *lane = self->lane;
    const struct timespec until = sf_timespec(sfiber_now() + POOL_IDLE_TIME);
    bool timed_out = false;

    lane->seeking--;
    sf_list_push_front(&lane->idle, &self->idle_node);
    sf_runtime_count_idle_thread(pool->runtime, 1);
    while (!sf_list_empty(&self->idle_node)) {
        if (lane->thread_count == 1)
            pthread_cond_wait(&self->roused, &pool->lock);
        else if (timed_out)
            break;
        else
            timed_out = pthread_cond_timedwait(&self->roused, &pool->lock, &until) == ETIMEDOUT;
    }
    sf_runtime_count_idle_thread(pool->runtime, -1);
    if (sf_list_empty(&self->idle_node))
        return true;
    sf_list_remove(&self->idle_node);
    lane->thread_count--;
    return false;
}

static void retire_and_unlock(struct pool_thread *self)
{
    struct sf_blocking_pool *pool = self->pool;
    struct pool_thread *earlier = pool->retired;
    sf_list_remove(&self->node);
    pool->retired = self;
    pthread_mutex_unlock(&pool->lock);
    if (earlier)
        join_pool_thread(earlier);
}

static void disown_and_unlock(struct sf_blocking_pool *pool)
{
    bool last = --pool->owners == 0;
    pthread_mutex_unlock(&pool->lock);
    if (!last)
        return;
    pthread_mutex_destroy(&pool->lock);
    free(pool);
}

static int serve_jobs(void *arg)
{
    struct pool_thread *self = arg;
    struct sf_blocking_pool *pool = self->pool;
    struct sf_lane *lane = self->lane;
    pthread_setname_np(pthread_self(), "sfiber-pool");

    pthread_mutex_lock(&pool->lock);
    while (!pool->stopping) {
        if (lane->queued) {
            /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): a job leaves the queue before it runs */
            run_job(self, SF_CONTAINER_OF(lane->queue.next, struct sf_job, node));
        } else if (!sleep_until_roused(self)) {
            retire_and_unlock(self);
            return 0;
        }
    }
    if (self->orphaned) {
        free_pool_thread(self);
        disown_and_unlock(pool);
    } else {
        pthread_mutex_unlock(&pool->lock);
    }
    return 0;
}

/* The caller would wait for ever, and the lane would count on a thread that has gone. */
static void refuse_early_end(struct sf_undo *undo)
{
    (void)undo;
    sf_fatal("a function on the pool ended its thread, and must return instead");
}

static void *pool_thread_main(void *thread)
{
    static SF_THREAD_LOCAL struct sf_undo early_end;
    early_end.run = refuse_early_end;
    sf_call_or_undo(serve_jobs, thread, &early_end);
    return NULL;
}

static int add_pool_thread(struct sf_blocking_pool *pool, struct sf_lane *lane)
{
    struct pool_thread *thread = malloc(sizeof *thread);
    if (!thread)
        return -ENOMEM;
    *thread = (struct pool_thread){.pool = pool, .lane = lane};
    sf_list_init(&thread->idle_node);
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&thread->roused, &monotonic);
    pthread_condattr_destroy(&monotonic);

    int err = sf_launch(pool->runtime, &thread->id, pool_thread_main, thread);
    if (err) {
        free_pool_thread(thread);
        return err;
    }
    sf_list_push_back(&pool->threads, &thread->node);
    lane->thread_count++;
    lane->seeking++;
    return 0;
}

static int find_pool_thread(struct sf_blocking_pool *pool, struct sf_lane *lane)
{
    if (!sf_list_empty(&lane->idle)) {
        rouse_pool_thread(SF_CONTAINER_OF(lane->idle.next, struct pool_thread, idle_node));
        return 0;
    }
    if (lane->thread_count == lane->limit)
        return 0;
    for (int id = 0; id < SF_LANE_COUNT && lane->thread_count >= POOL_CROWD; id++) {
        if (pool->lanes[id].thread_count == 0)
            add_pool_thread(pool, &pool->lanes[id]);
    }
    return add_pool_thread(pool, lane);
}

int sf_blocking_enqueue(struct sf_blocking_pool *pool, struct sf_job *job)
{
    struct sf_lane *lane = &pool->lanes[job->call.lane];
    int err = lane->queued < lane->seeking ? 0 : find_pool_thread(pool, lane);
    if (lane->thread_count == 0)
        return err;
    job->state = SF_JOB_QUEUED;
    sf_list_push_back(&lane->queue, &job->node);
    lane->queued++;
    return 0;
}

void sf_blocking_dequeue(struct sf_blocking_pool *pool, struct sf_job *job)
{
    sf_list_remove(&job->node);
    pool->lanes[job->call.lane].queued--;
}

static int create_pool(sfiber_runtime *runtime, void **state)
{
    struct sf_blocking_pool *pool = sf_masks_prepare() == 0 ? malloc(sizeof *pool) : NULL;
    if (!pool)
        return -ENOMEM;
    unsigned bound = sf_runtime_attr(runtime)->blocking_threads;
    *pool = (struct sf_blocking_pool){
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .runtime = runtime,
        .lanes = {[SF_LANE_FILES].limit = bound ? bound : 64,
                  [SF_LANE_LOOKUPS].limit = bound ? bound - bound / 2 : 256,
                  [SF_LANE_PROGRAM].limit = bound ? bound : 512},
        .owners = 1,
    };
    for (int id = 0; id < SF_LANE_COUNT; id++) {
        sf_list_init(&pool->lanes[id].queue);
        sf_list_init(&pool->lanes[id].idle);
    }
    sf_list_init(&pool->threads);
    *state = pool;
    return 0;
}

/* Every task has ended, so the queues are empty and any job still running is abandoned. */
static void destroy_pool(void *state)
{
    struct sf_blocking_pool *pool = state;
    pthread_mutex_lock(&pool->lock);
    pool->stopping = true;
    SF_LIST_EACH (node, &pool->threads) {
        struct pool_thread *thread = SF_CONTAINER_OF(node, struct pool_thread, node);
        if (!sf_list_empty(&thread->idle_node))
            rouse_pool_thread(thread);
    }
    for (struct sf_list *node = pool->threads.next, *next; node != &pool->threads; node = next) {
        next = node->next;
        struct pool_thread *thread = SF_CONTAINER_OF(node, struct pool_thread, node);
        if (thread->may_outlive) {
            thread->orphaned = true;
            pool->owners++;
            pthread_detach(thread->id);
            continue;
        }
        pthread_mutex_unlock(&pool->lock);
        join_pool_thread(thread);
        pthread_mutex_lock(&pool->lock);
    }
    struct pool_thread *retired = pool->retired;
    disown_and_unlock(pool);
    if (retired)
        join_pool_thread(retired);
}

int sf_blocking_get(struct sf_blocking_pool **out)
{
    static const struct sf_attachment_type type = {.create = create_pool, .destroy = destroy_pool};
    void *state = NULL;
    int err = sf_attachment_get(&type, &state);
    *out = state;
    return err;
}
