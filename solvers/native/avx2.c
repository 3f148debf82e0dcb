#include <Python.h>
#include <stdint.h>

#ifdef __x86_64__
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define VECTOR_BYTES 32
#define METHODS cmlmc_avx2_methods
#include "bindings.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
