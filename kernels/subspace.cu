// Davidson's residuals, their preconditioning and their norms, in one pass over the subspace.
//
// Arrays are row-major. A thread owns whole columns, so a warp reads neighbouring addresses.
// otr_gpu/device/launches.py defines REAL, THREADS (a power of two) and ROWS.

typedef REAL Real;
typedef long long Index;

__device__ inline Index first_column() { return Index(blockIdx.x) * THREADS + threadIdx.x; }

__device__ inline Index column_stride() { return Index(gridDim.x) * THREADS; }

// The comparison passes a NaN on, as the twin does; fmax would hide it.
__device__ inline Real denominator(Real diagonal, Real shift, Real smallest) {
    const Real distance = diagonal < shift ? shift - diagonal : diagonal - shift;
    return distance < smallest ? smallest : distance;
}

// Leaves the sum of each row in its element 0. The order of the additions is fixed, so the result
// is the same in every run, which atomic additions would not give.
__device__ inline void sum_over_block(double (*terms)[THREADS], int rows) {
    for (unsigned half = THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) {
            for (int row = 0; row < rows; ++row) {
                terms[row][threadIdx.x] += terms[row][threadIdx.x + half];
            }
        }
    }
    __syncthreads();
}

// Up to ROWS residuals share one read of the subspace. blockIdx.y says which of them.
struct RowGroup {
    Index first;
    int rows;

    __device__ explicit RowGroup(Index count) : first(Index(blockIdx.y) * ROWS) {
        rows = count - first < ROWS ? int(count - first) : ROWS;
    }
};

// One column of `start + coefficients (sigma - shift basis)`. The loops over rows have a fixed
// length so that `sums` stays in registers.
__device__ inline void residual_column(
    const Real* __restrict__ basis, const Real* __restrict__ sigma,
    const Real* __restrict__ coefficients, const Real* __restrict__ shifts, Real start,
    RowGroup group, Index depth, Index length, Index column, Real (&sums)[ROWS]) {
    Real shift[ROWS];
#pragma unroll
    for (int row = 0; row < ROWS; ++row) {
        shift[row] = row < group.rows ? shifts[group.first + row] : Real(0);
        sums[row] = start;
    }
    for (Index vector = 0; vector < depth; ++vector) {
        const Real element = basis[vector * length + column];
        const Real product = sigma[vector * length + column];
#pragma unroll
        for (int row = 0; row < ROWS; ++row) {
            if (row < group.rows) {
                const Real weight = coefficients[(group.first + row) * depth + vector];
                sums[row] += weight * (product - shift[row] * element);
            }
        }
    }
}

// basis, sigma: (depth, length); coefficients: (count, depth); result: (count, length).
extern "C" __global__ void __launch_bounds__(THREADS) residuals(
    const Real* __restrict__ basis, const Real* __restrict__ sigma,
    const Real* __restrict__ coefficients, const Real* __restrict__ shifts,
    const Real* __restrict__ gradient, Index has_gradient, Index count, Index depth, Index length,
    Real* __restrict__ result) {
    const RowGroup group(count);
    for (Index column = first_column(); column < length; column += column_stride()) {
        const Real start = has_gradient ? gradient[column] : Real(0);
        Real sums[ROWS];
        residual_column(
            basis, sigma, coefficients, shifts, start, group, depth, length, column, sums);
#pragma unroll
        for (int row = 0; row < ROWS; ++row) {
            if (row < group.rows) result[(group.first + row) * length + column] = sums[row];
        }
    }
}

// As `residuals`, but they never reach memory. block_squares: (count, gridDim.x), for `sum_rows`.
extern "C" __global__ void __launch_bounds__(THREADS) preconditioned_residuals(
    const Real* __restrict__ basis, const Real* __restrict__ sigma,
    const Real* __restrict__ coefficients, const Real* __restrict__ shifts,
    const Real* __restrict__ gradient, Index has_gradient, Index count, Index depth, Index length,
    const Real* __restrict__ diagonal, const Real* __restrict__ diagonal_shifts, Real smallest,
    Real* __restrict__ corrections, double* __restrict__ block_squares) {
    __shared__ double squares[ROWS][THREADS];
    const RowGroup group(count);
    for (int row = 0; row < group.rows; ++row) squares[row][threadIdx.x] = 0;

    for (Index column = first_column(); column < length; column += column_stride()) {
        const Real start = has_gradient ? gradient[column] : Real(0);
        const Real curvature = diagonal[column];
        Real sums[ROWS];
        residual_column(
            basis, sigma, coefficients, shifts, start, group, depth, length, column, sums);
#pragma unroll
        for (int row = 0; row < ROWS; ++row) {
            if (row < group.rows) {
                const Real shift = diagonal_shifts[group.first + row];
                corrections[(group.first + row) * length + column] =
                    sums[row] / denominator(curvature, shift, smallest);
                squares[row][threadIdx.x] += double(sums[row]) * double(sums[row]);
            }
        }
    }

    sum_over_block(squares, group.rows);
    if (int(threadIdx.x) < group.rows) {
        const Index row = group.first + threadIdx.x;
        block_squares[row * gridDim.x + blockIdx.x] = squares[threadIdx.x][0];
    }
}

// terms: (gridDim.x, length). One block sums one row.
extern "C" __global__ void __launch_bounds__(THREADS) sum_rows(
    const double* __restrict__ terms, Index length, Real* __restrict__ sums) {
    __shared__ double partial[1][THREADS];
    double sum = 0;
    for (Index column = threadIdx.x; column < length; column += THREADS) {
        sum += terms[blockIdx.x * length + column];
    }
    partial[0][threadIdx.x] = sum;
    sum_over_block(partial, 1);
    if (threadIdx.x == 0) sums[blockIdx.x] = Real(partial[0][0]);
}

// vectors, result: (count, length).
extern "C" __global__ void __launch_bounds__(THREADS) divide_by_diagonal(
    const Real* __restrict__ vectors, const Real* __restrict__ diagonal,
    const Real* __restrict__ shifts, Real smallest, Index count, Index length,
    Real* __restrict__ result) {
    for (Index column = first_column(); column < length; column += column_stride()) {
        const Real curvature = diagonal[column];
        for (Index row = 0; row < count; ++row) {
            const Index at = row * length + column;
            result[at] = vectors[at] / denominator(curvature, shifts[row], smallest);
        }
    }
}
