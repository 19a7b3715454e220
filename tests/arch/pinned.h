/* For keeping more values live than there are registers. */
#ifndef TESTS_ARCH_PINNED_H
#define TESTS_ARCH_PINNED_H

/* The compiler cannot see through this, so it has to keep the value, in a register if it may. */
#define PIN(constraint, value) __asm__ volatile("" : constraint(value))

/* Applies a macro to distinct numbers. */
/* clang-format off */
#define EACH_OF_8(step, p) \
    step(p##0) step(p##1) step(p##2) step(p##3) step(p##4) step(p##5) step(p##6) step(p##7)
#define EACH_OF_32(step) \
    EACH_OF_8(step, 1) EACH_OF_8(step, 2) EACH_OF_8(step, 3) EACH_OF_8(step, 4)
/* clang-format on */

#endif
