/* Prints the median time of a decision in milliseconds: all the pushes from one row to the next. */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "decoder.h"

enum { DECISIONS = 4000 };

static double now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return 1e3 * now.tv_sec + 1e-6 * now.tv_nsec;
}

static int ascending(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(int count, char **arguments)
{
    static decoder_state state;
    static float samples[DECISIONS * DECODER_STRIDE][DECODER_CHANNELS];
    static double durations[DECISIONS];
    decoder_row row;
    FILE *file = count == 2 ? fopen(arguments[1], "rb") : NULL;
    const size_t length = file ? fread(samples, sizeof *samples, DECISIONS * DECODER_STRIDE, file) : 0;
    if (!length)
        return 1;

    decoder_init(&state);
    size_t next = 0;
    for (int i = 0; i < DECISIONS; i++) {
        const double started = now_ms();
        while (!decoder_push(&state, samples[next++ % length], &row))
            continue;
        durations[i] = now_ms() - started;
        if (!row.valid)
            return 1;
    }
    qsort(durations, DECISIONS, sizeof *durations, ascending);
    printf("%.6f\n", durations[DECISIONS / 2]);
    return 0;
}
