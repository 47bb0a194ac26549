# The kernels. Each is built if its compiler is found, and jaxcon installs without them too.
cmake_minimum_required(VERSION 3.24)
project(jaxcon LANGUAGES NONE)
include(CheckLanguage)

# The GPU architectures to build for, or OFF. Each takes as long as all the CPU's code.
set(JAXCON_CUDA "$ENV{JAXCON_CUDA}")
if(JAXCON_CUDA STREQUAL "")
  execute_process(COMMAND nvidia-smi --list-gpus RESULT_VARIABLE no_gpu OUTPUT_QUIET ERROR_QUIET)
  if(no_gpu STREQUAL "0")
    set(JAXCON_CUDA native)
  else()
    set(JAXCON_CUDA 75-real 80-real 90)
  endif()
endif()

check_language(CXX)
find_package(Python COMPONENTS Interpreter REQUIRED)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
    "import jaxlib.version as v, pathlib; print(pathlib.Path(v.__file__).parent / 'include', '.'.join(map(str, v.__version_info__)), sep=';', end='')"
  OUTPUT_VARIABLE jaxlib)
if(NOT CMAKE_CXX_COMPILER OR NOT jaxlib OR WIN32)
  message(WARNING "With no GCC or Clang, or no jaxlib, the kernels are left out.")
  return()
endif()
list(GET jaxlib 0 jaxlib_headers)
list(GET jaxlib 1 jaxlib_version)

enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG -ftree-vectorize -fno-math-errno -fno-trapping-math")
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
include_directories(jaxcon/kernels)
include_directories(SYSTEM "${jaxlib_headers}")
add_compile_definitions(JAXCON_JAXLIB="${jaxlib_version}")

function(add_kernels platform)
  add_library(jaxcon_${platform} MODULE ${ARGN})
  set_target_properties(jaxcon_${platform} PROPERTIES SUFFIX .so)
  install(TARGETS jaxcon_${platform} DESTINATION jaxcon/kernels)
endfunction()

function(add_instruction_set name)
  add_library(${name} OBJECT jaxcon/kernels/qp/cpu.cc)
  target_compile_definitions(${name} PRIVATE JAXCON_TARGET=${name})
  target_compile_options(${name} PRIVATE ${ARGN}
    $<$<CXX_COMPILER_ID:GNU>:--param=early-inlining-insns=300>)  # the bodies of loops
  target_link_libraries(jaxcon_cpu PRIVATE ${name})
endfunction()

add_kernels(cpu jaxcon/kernels/qp/xla_cpu.cc jaxcon/kernels/sparse_qp/xla.cc
  jaxcon/kernels/descent/xla.cc
  jaxcon/kernels/products/xla.cc jaxcon/kernels/products/factors.cc jaxcon/kernels/common/loops.cc)
add_instruction_set(baseline)
target_sources(baseline PRIVATE jaxcon/kernels/cones/cpu.cc)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(jaxcon_cpu PRIVATE JAXCON_X86)
  set(avx2 -mavx2 -mfma -ffp-contract=fast)
  set(avx512 ${avx2} -mavx512f -mavx512dq -mavx512vl)
  set(narrow -DJAXCON_MOST_VARIABLES=8)
  add_instruction_set(avx2 ${avx2})
  target_sources(avx2 PRIVATE jaxcon/kernels/cones/cpu.cc)
  add_instruction_set(avx2_narrow ${avx2} ${narrow})
  add_instruction_set(avx512 ${avx512})
  add_instruction_set(avx512_narrow ${avx512} ${narrow})
endif()

if(JAXCON_CUDA)
  check_language(CUDA)
endif()
if(JAXCON_CUDA AND CMAKE_CUDA_COMPILER)
  set(CMAKE_CUDA_ARCHITECTURES ${JAXCON_CUDA})
  enable_language(CUDA)
  if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 12)
    set(CMAKE_CUDA_STANDARD 17)
    add_kernels(cuda jaxcon/kernels/qp/xla_gpu.cc jaxcon/kernels/qp/gpu.cu)
    target_compile_options(jaxcon_cuda PRIVATE
      $<$<COMPILE_LANGUAGE:CUDA>:--threads=0 --resource-usage -Xcompiler=-fvisibility=hidden>)
  endif()
endif()
