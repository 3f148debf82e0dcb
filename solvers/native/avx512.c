#include <Python.h>
#include <stdint.h>

#ifdef __x86_64__
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,fma")
#endif

#define VECTOR_BYTES 64
#define METHODS cmlmc_avx512_methods
#include "bindings.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
