// The launch on a GPU. As many teams start as the card can hold, and each takes many problems.
#include <cuda_runtime.h>

#include <algorithm>
#include <cstdint>

#include "qp/gpu.h"
#include "qp/launch.h"

namespace jaxcon {
namespace {

constexpr std::int64_t kMostScratch = std::int64_t{1} << 26;  // doubles

template <Task kTask>
__global__ void __launch_bounds__(kLargestTeam, 1)
    kernel(const __grid_constant__ Batch batch, const __grid_constant__ Launch launch) {
  run_thread<kTask>(batch, launch, threadIdx.x, blockIdx.x, gridDim.x);
}

auto kernel_for(Task task) {
  if (task == kSolve) {
    return &kernel<kSolve>;
  }
  return task == kPrepare ? &kernel<kPrepare> : &kernel<kDifferentiate>;
}

}  // namespace

#define JAXCON_TRY(call)                              \
  if (const cudaError_t error = (call); error != 0) { \
    cudaGetLastError();                               \
    return cudaGetErrorString(error);                 \
  }

const char* launch_on_gpu(const Batch& batch, void* stream, const Allocate& allocate) {
  int device = 0;
  int processors = 0;
  int most_shared = 0;
  JAXCON_TRY(cudaGetDevice(&device))
  JAXCON_TRY(cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, device))
  JAXCON_TRY(cudaDeviceGetAttribute(&most_shared, cudaDevAttrMaxSharedMemoryPerBlockOptin, device))
  Launch launch = launch_for(batch, most_shared);
  const auto function = kernel_for(batch.task);
  int resident = 0;
  JAXCON_TRY(
      cudaFuncSetAttribute(function, cudaFuncAttributeMaxDynamicSharedMemorySize, most_shared))
  JAXCON_TRY(cudaOccupancyMaxActiveBlocksPerMultiprocessor(&resident, function, launch.block_size,
                                                           launch.shared_bytes()))
  const std::int64_t scratch_of_block = launch.teams() * launch.scratch_of_team();
  const std::int64_t blocks = std::max<std::int64_t>(
      1, std::min({std::int64_t{resident} * processors, kMostScratch / scratch_of_block,
                   (batch.count + launch.teams() - 1) / launch.teams()}));
  launch.scratch = static_cast<double*>(allocate(blocks * scratch_of_block * sizeof(double)));
  if (launch.scratch == nullptr) {
    return "there is no room for its working memory";
  }
  function<<<blocks, launch.block_size, launch.shared_bytes(), static_cast<cudaStream_t>(stream)>>>(
      batch, launch);
  JAXCON_TRY(cudaGetLastError())
  return nullptr;
}

const char* why_no_gpu() {
  cudaFuncAttributes attributes;
  JAXCON_TRY(cudaFuncGetAttributes(&attributes, kernel_for(kPrepare)))
  return nullptr;
}

}  // namespace jaxcon
