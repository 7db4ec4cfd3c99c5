// Rotation parameters to antisymmetric matrices, and back.
//
// Both need a matrix and its transpose. A block of (TILE, TILE_ROWS) threads takes one square tile
// of every matrix in the batch and transposes it in shared memory, so that global memory is only
// ever read and written along rows. otr_gpu/device/launches.py defines REAL, TILE and TILE_ROWS.

typedef REAL Real;
typedef long long Index;

const int PASSES = TILE / TILE_ROWS;  // rows of a tile for each thread
const int PADDED = TILE + 1;          // spreads a column of a tile over the memory banks
const Index NONE = -1;

__device__ inline int tile_row(int pass) { return pass * TILE_ROWS + threadIdx.y; }

// The parameter that stands at (row, column), or NONE.
__device__ inline Index slot_at(
    const Index* __restrict__ slots, Index row, Index column, Index size, Index length) {
    if (row >= size || column >= size) return NONE;
    const Index slot = slots[row * size + column];
    return slot < length ? slot : NONE;
}

// vectors: (count, length); slots: (size, size); matrices: (count, size, size).
extern "C" __global__ void __launch_bounds__(TILE * TILE_ROWS) unpack_rotations(
    const Real* __restrict__ vectors, const Index* __restrict__ slots, Index count, Index length,
    Index size, Real* __restrict__ matrices) {
    __shared__ Real tile[TILE][PADDED], mirror[TILE][PADDED];
    // A block below the diagonal also writes the tile's mirror image above it.
    if (blockIdx.x > blockIdx.y) return;
    const Index top = Index(blockIdx.y) * TILE, left = Index(blockIdx.x) * TILE;
    const int lane = threadIdx.x;

    Index tile_slots[PASSES], mirror_slots[PASSES];
#pragma unroll
    for (int pass = 0; pass < PASSES; ++pass) {
        tile_slots[pass] = slot_at(slots, top + tile_row(pass), left + lane, size, length);
        mirror_slots[pass] = slot_at(slots, left + tile_row(pass), top + lane, size, length);
    }

    for (Index item = 0; item < count; ++item) {
        const Real* vector = vectors + item * length;
        Real* matrix = matrices + item * size * size;
#pragma unroll
        for (int pass = 0; pass < PASSES; ++pass) {
            const int row = tile_row(pass);
            tile[row][lane] = tile_slots[pass] == NONE ? Real(0) : vector[tile_slots[pass]];
            mirror[row][lane] = mirror_slots[pass] == NONE ? Real(0) : vector[mirror_slots[pass]];
        }
        __syncthreads();
#pragma unroll
        for (int pass = 0; pass < PASSES; ++pass) {
            const int row = tile_row(pass);
            if (top + row < size && left + lane < size) {
                matrix[(top + row) * size + left + lane] = tile[row][lane] - mirror[lane][row];
            }
            if (top != left && left + row < size && top + lane < size) {
                matrix[(left + row) * size + top + lane] = mirror[row][lane] - tile[lane][row];
            }
        }
        __syncthreads();
    }
}

// The number of `positions` below `bound`.
__device__ inline Index count_below(
    const Index* __restrict__ positions, Index length, Index bound) {
    Index low = 0, high = length;
    while (low < high) {
        const Index middle = low + (high - low) / 2;
        if (positions[middle] < bound) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

// matrices: (count, size, size); vectors: (count, length). `positions` ascend strictly, so the
// parameters in one row of a tile are neighbours, and a bisection finds the first.
extern "C" __global__ void __launch_bounds__(TILE * TILE_ROWS) pack_rotations(
    const Real* __restrict__ matrices, const Index* __restrict__ positions, Index count,
    Index length, Index size, Real* __restrict__ vectors) {
    __shared__ Real mirror[TILE][PADDED];
    __shared__ Index first_slots[TILE];
    const Index top = Index(blockIdx.y) * TILE, left = Index(blockIdx.x) * TILE;
    const Index width = size - left < TILE ? size - left : TILE;
    const int lane = threadIdx.x;

    if (threadIdx.y == 0) {
        first_slots[lane] = count_below(positions, length, (top + lane) * size + left);
    }
    __syncthreads();

    int columns[PASSES];  // where in its row of the tile this thread's parameter stands
    bool has_parameter = false;
#pragma unroll
    for (int pass = 0; pass < PASSES; ++pass) {
        const int row = tile_row(pass);
        const Index slot = first_slots[row] + lane;
        columns[pass] = NONE;
        if (top + row < size && slot < length) {
            const Index column = positions[slot] - ((top + row) * size + left);
            if (0 <= column && column < width) {
                columns[pass] = int(column);
                has_parameter = true;
            }
        }
    }
    // In an SCF most tiles hold no parameter, and their part of the matrices is never read.
    if (!__syncthreads_or(has_parameter)) return;

    for (Index item = 0; item < count; ++item) {
        const Real* matrix = matrices + item * size * size;
#pragma unroll
        for (int pass = 0; pass < PASSES; ++pass) {
            const int row = tile_row(pass);
            if (left + row < size && top + lane < size) {
                mirror[row][lane] = matrix[(left + row) * size + top + lane];
            }
        }
        __syncthreads();
#pragma unroll
        for (int pass = 0; pass < PASSES; ++pass) {
            const int row = tile_row(pass), column = columns[pass];
            if (column != NONE) {
                vectors[item * length + first_slots[row] + lane] =
                    matrix[(top + row) * size + left + column] - mirror[column][row];
            }
        }
        __syncthreads();
    }
}
