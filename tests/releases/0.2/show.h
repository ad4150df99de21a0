/* How the two programs here print. */
#include <math.h>
#include <stdio.h>

/* A label, and every entry of a vector or a matrix of this type. */
#define SHOW(real, array) \
    do { \
        const real *entries = (const real *)&(array); \
        printf("%s", #array); \
        for (size_t index = 0; index < sizeof(array) / sizeof(real); ++index) { \
            if (isnan((double)entries[index])) printf(" missing"); \
            else printf(" %.9g", (double)entries[index]); \
        } \
        printf("\n"); \
    } while (0)

/* Whole numbers or real ones, after a label. */
#define SHOW_ALL(label, ...) \
    do { \
        const double label[] = {__VA_ARGS__}; \
        SHOW(double, label); \
    } while (0)

/* Working memory has no documented value. A program may still name it. */
#define NAMES(member) (void)sizeof(member)
