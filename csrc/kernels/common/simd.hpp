// SPM_VECTORIZED compiles a function for several instruction sets; the loader picks the best.
// Such a function must not throw, and what it calls in its loops must be SPM_INLINE.
#pragma once

#include <cstdlib>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define SPM_VECTORIZED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define SPM_VECTORIZED
#endif

#if defined(__GNUC__)
#define SPM_INLINE inline __attribute__((always_inline))
#else
#define SPM_INLINE inline
#endif
