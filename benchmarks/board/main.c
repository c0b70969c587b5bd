/* Plays a run to a controller on a bare Cortex-M4, and prints words in hexadecimal.
 * Under QEMU's -icount the clock advances by instructions, so SysTick counts them. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "plant.h"
#include "run.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define NOW REGISTER(0xE000E018) /* it counts down, in 24 bits */
enum { STEPS = sizeof run / sizeof run[0], GIVEN = PLANT_NY + PLANT_NR, PAINTED = 16384 };

static void host(uint32_t call, const void *argument)
{
    register uint32_t r0 __asm__("r0") = call;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t word)
{
    char text[] = "00000000\n";
    for (int i = 0; i < 8; i++) text[7 - i] = "0123456789abcdef"[(word >> 4 * i) & 15];
    host(4, text);
}

static __attribute__((noinline)) void play(void)
{
    static plant_state state;
    uint32_t turns = 100000, before, bits;
    print(plant_self_test());
    print(sizeof state);
    before = NOW;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(turns) : : "cc");
    print((before - NOW) & 0xffffff);
    print(200000);

    plant_init(&state);
    for (int k = 0; k < STEPS; k++) {
        float row[GIVEN + PLANT_NU], u[PLANT_NU];
        volatile uint32_t *top;
        int used = PAINTED;
        memcpy(row, run[k], sizeof row);
        if (k == STEPS / 2) row[0] = NAN;
        __asm__ volatile("mov %0, sp" : "=r"(top));
        for (int i = 1; i <= PAINTED; i++) top[-i] = 0xdeadbeef;
        before = NOW;
        plant_step(&state, row, row + PLANT_NY, u);
        const uint32_t ticks = (before - NOW) & 0xffffff;
        while (top[-used] == 0xdeadbeef) used--;
        print(ticks);
        print(4 * used);
        for (int j = 0; j < PLANT_NU; j++) {
            memcpy(&bits, &u[j], sizeof bits);
            print(bits);
            state.past[0][j] = row[GIVEN + j];
        }
    }
}

static void reset(void)
{
    REGISTER(0xE000ED88) |= 0xf << 20; /* the floating-point unit */
    REGISTER(0xE000E014) = 0xffffff;
    REGISTER(0xE000E010) = 5;
    play();
    host(0x18, (void *)0x20026);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*reset)(void);
} vectors = {0x20100000, reset};
