// The same source is compiled for several instruction sets, and for a GPU's lanes.
#pragma once

#include <cstdint>  // which also shows whether the C library is GNU's

// Each instruction set has a namespace of its own, so that the linker never mixes their code.
#ifndef JAXCON_TARGET
#define JAXCON_TARGET baseline
#endif

// How each kind of function is compiled:
//   INLINE     a small helper
//   STEP       a step of a method. On a GPU it is inlined too, so that the views stay in registers.
//   SHARED     one that is called from many places, and takes few arguments
//   ANYWHERE   one that the host calls too
#ifdef __CUDACC__
#define JAXCON_LANES
#define JAXCON_INLINE __device__ __forceinline__
#define JAXCON_STEP __device__ __forceinline__
#define JAXCON_SHARED __device__ __noinline__ inline
#define JAXCON_ANYWHERE __host__ __device__ __forceinline__
#define JAXCON_UNROLL _Pragma("unroll 4")
#else
#define JAXCON_INLINE inline __attribute__((always_inline))
#define JAXCON_STEP inline
#ifdef JAXCON_MOST_VARIABLES
#define JAXCON_SHARED JAXCON_INLINE
#else
#define JAXCON_SHARED inline
#endif
#define JAXCON_ANYWHERE JAXCON_INLINE
#define JAXCON_UNROLL
#endif

// A function with a copy for each instruction set, among which the loader chooses.
#if defined(JAXCON_X86) && defined(__GLIBC__)
#define JAXCON_CLONED __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define JAXCON_CLONED
#endif
