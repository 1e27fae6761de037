/* What the kernels need from C that Cython cannot say. Every part has a plain fallback. */
#ifndef SPATIALPANEL_LANES_H
#define SPATIALPANEL_LANES_H
#include <stdlib.h>

/* A few numbers, to which arithmetic applies at once. */
#if defined(__GNUC__)
#define LANES 4
typedef double lane __attribute__((vector_size(32), aligned(8), may_alias));
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define LANES 1
typedef double lane;
#define PREFETCH(address) ((void)0)
#endif
static const lane ZERO = {0};

/* A function's "return type" that compiles it twice; the loader picks for the processor. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 8 && !defined(__clang__)
#define WIDE_VOID __attribute__((target_clones("fma", "default"), flatten)) void
#else
#define WIDE_VOID void
#endif

#endif
