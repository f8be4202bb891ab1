/* Runs an export's replay.c on QEMU's mps2-an386, a Cortex-M4F, and counts the instructions in decoder_push.
 *
 * With -icount shift=0 an instruction takes a nanosecond of the board's time, so its timer counts instructions.
 * The linker's --wrap puts the functions below around main and decoder_push.
 */
#include <stdint.h>
#include <stdio.h>

#include "decoder.h"

#define TIMER ((volatile uint32_t *)0x40000000) /* control, value, reload */
#define CPACR (*(volatile uint32_t *)0xE000ED88)
enum { INSTRUCTIONS_A_TICK = 40, PAINTED_WORDS = 2048, PAINT = 0x5A5AA5A5, KNOWN_LOOPS = 500000 };

extern void _start(void);
int __real_main(void);
int __real_decoder_push(decoder_state *, const float *, decoder_row *);

static void start(void)
{
    CPACR |= 0xF << 20; /* switches the floating-point unit on */
    __asm__ volatile("dsb; isb");
    _start();
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {(void (*)(void))0x20400000, start};

static FILE *counts;
static uint32_t ticks;

int __wrap_decoder_push(decoder_state *state, const float *sample, decoder_row *row)
{
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int i = 1; i <= PAINTED_WORDS; i++)
        top[-i] = PAINT;
    const uint32_t before = TIMER[1];
    const int is_row = __real_decoder_push(state, sample, row);
    ticks += before - TIMER[1];
    if (is_row) {
        int depth = PAINTED_WORDS;
        while (top[-depth] == PAINT)
            depth--;
        fprintf(counts, "%lu %d\n", (unsigned long)ticks * INSTRUCTIONS_A_TICK, 4 * depth);
        ticks = 0;
    }
    return is_row;
}

int __wrap_main(void)
{
    TIMER[2] = TIMER[1] = UINT32_MAX;
    TIMER[0] = 1;
    counts = fopen("counts.txt", "w");
    if (!counts || !freopen("samples.csv", "r", stdin) || !freopen("rows.csv", "w", stdout))
        return 1;
    /* The first line checks the counting itself, on a loop of two instructions. */
    uint32_t loops = KNOWN_LOOPS;
    const uint32_t before = TIMER[1];
    __asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(loops) : : "cc");
    fprintf(counts, "%lu %d\n", (unsigned long)(before - TIMER[1]) * INSTRUCTIONS_A_TICK, 2 * KNOWN_LOOPS);
    return __real_main();
}
