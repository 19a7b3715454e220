/* For keeping more values live than there are registers. */
#ifndef TESTS_ARCH_PINNED_H
#define TESTS_ARCH_PINNED_H

/* The compiler cannot see through this, so it has to keep the value, in a register if it may. */
#define PIN(constraint, value) __asm__ volatile("" : constraint(value))

/* Applies a macro to each number from 0. */
/* clang-format off */
#define EACH_OF_8(step) step(0) step(1) step(2) step(3) step(4) step(5) step(6) step(7)
#define EACH_OF_16(step) EACH_OF_8(step) \
    step(8) step(9) step(10) step(11) step(12) step(13) step(14) step(15)
#define EACH_OF_32(step) EACH_OF_16(step) \
    step(16) step(17) step(18) step(19) step(20) step(21) step(22) step(23) \
    step(24) step(25) step(26) step(27) step(28) step(29) step(30) step(31)
/* clang-format on */

#endif
