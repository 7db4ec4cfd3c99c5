// Just enough of CUDA to run kernels/ on the CPU: each thread of a block is a real thread, and
// __syncthreads is a real barrier. Blocks run one after another, so __shared__ can be static.

#include <pthread.h>

#include <atomic>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)

struct Dimensions {
    unsigned x, y;
};

static thread_local Dimensions threadIdx, blockIdx;
static Dimensions gridDim;
static pthread_barrier_t block_barrier;

inline void __syncthreads() { pthread_barrier_wait(&block_barrier); }

inline int __syncthreads_or(int vote) {
    static std::atomic<int> votes;
    if (vote) votes = 1;
    __syncthreads();
    const int result = votes;
    __syncthreads();
    votes = 0;
    __syncthreads();
    return result;
}

// As in cuLaunchKernel, each argument is the address of its value.
template <class... Types, std::size_t... indices>
void call(void (*kernel)(Types...), void** arguments, std::index_sequence<indices...>) {
    kernel(*static_cast<Types*>(arguments[indices])...);
}

template <class... Types>
void launch(void (*kernel)(Types...), Dimensions grid, Dimensions block, Dimensions first_block,
            void** arguments) {
    gridDim = grid;
    pthread_barrier_init(&block_barrier, nullptr, block.x * block.y);
    std::vector<std::thread> threads;
    for (unsigned thread = 0; thread < block.x * block.y; ++thread) {
        threads.emplace_back([=] {
            threadIdx = {thread % block.x, thread / block.x};
            for (blockIdx.y = first_block.y; blockIdx.y < grid.y; ++blockIdx.y) {
                for (blockIdx.x = first_block.x; blockIdx.x < grid.x; ++blockIdx.x) {
                    call(kernel, arguments, std::index_sequence_for<Types...>{});
                    __syncthreads();
                }
            }
        });
    }
    for (auto& thread : threads) thread.join();
    pthread_barrier_destroy(&block_barrier);
}

// Such as "*f8" or "i8". CUDA would silently reinterpret an argument of another type.
template <class Type>
std::string type_code() {
    using Value = std::remove_pointer_t<Type>;
    return std::string(std::is_pointer_v<Type> ? "*" : "") +
           (std::is_floating_point_v<Value> ? "f" : "i") + std::to_string(sizeof(Value));
}

template <class... Types>
const char* signature(void (*)(Types...)) {
    static const std::string codes = ((type_code<Types>() + " ") + ...);
    return codes.c_str();
}

#define EXPORT(kernel)                                                                         \
    extern "C" void launch_##kernel(Dimensions grid, Dimensions block, Dimensions first_block, \
                                    void** arguments) {                                        \
        launch(kernel, grid, block, first_block, arguments);                                   \
    }                                                                                          \
    extern "C" const char* signature_##kernel() { return signature(kernel); }
