/* A generator: a fiber hands out the moves of the Towers of Hanoi from deep in a recursion. */
#include <sfiber.h>
#include <stdio.h>

struct move {
    int disc;
    char from, to;
};

static void move_tower(int discs, char from, char to, char spare)
{
    if (discs == 0)
        return;
    move_tower(discs - 1, from, spare, to);
    sfiber_suspend(&(struct move){discs, from, to}); /* valid until the next resume */
    move_tower(discs - 1, spare, to, from);
}

static void *solve(void *discs)
{
    move_tower(*(int *)discs, 'A', 'C', 'B');
    return NULL; /* what the last resume returns */
}

int main(void)
{
    int discs = 3;
    sfiber *generator;
    int err = sfiber_create(&generator, &(sfiber_attr){.name = "hanoi"}, solve, &discs);
    if (err < 0) {
        fprintf(stderr, "generator: %s\n", sfiber_strerror(err));
        return 1;
    }

    const struct move *move;
    while ((move = sfiber_resume(generator, NULL)))
        printf("disc %d: %c -> %c\n", move->disc, move->from, move->to);

    sfiber_destroy(generator);
    return 0;
}
