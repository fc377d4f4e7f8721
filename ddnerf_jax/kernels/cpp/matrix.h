// Small matrices that stay in the cache, and their product.
#pragma once

#include "simd.h"

namespace ddnerf {

// A matrix read one number at a time, with any strides.
struct Strided {
  const float* data;
  Index row_step, column_step;
};

// Row-major, with both sides padded with zeros to whole vectors.
class Matrix {
 public:
  Matrix(Index rows, Index columns)
      : stride_(padded(columns)), size_(padded(rows) * stride_), values_(size_) {}

  Index stride() const { return stride_; }
  float* operator[](Index row) { return values_ + row * stride_; }
  const float* operator[](Index row) const { return values_ + row * stride_; }
  Strided plain() const { return {values_, stride_, 1}; }
  Strided transposed() const { return {values_, 1, stride_}; }

  void operator+=(const Matrix& other) {
    for (Index i = 0; i < size_; i += kLanes) add(0, i, load(other[0] + i));
  }
  INLINE void add(Index row, Index column, Floats v) {
    store((*this)[row] + column, load((*this)[row] + column) + v);
  }

 private:
  Index stride_, size_;
  Scratch<> values_;
};

// A block's sums fill half of the registers, of which AVX-512 and NEON have 32, and the others 16.
constexpr int kBlockRows = kLanes == 16 ? 8 : 4;
#if defined(__aarch64__)
constexpr int kBlockVectors = 4;
#else
constexpr int kBlockVectors = 2;
#endif

template <int Rows, int Vectors, class Finish>
INLINE void multiply_block(Strided a, const Matrix& b, Index depth, Index row, Index column,
                           Finish& finish) {
  Floats totals[Rows][Vectors] = {};
  const float *left = a.data + row * a.row_step, *right = b[0] + column;
  for (Index k = 0; k < depth; ++k, left += a.column_step, right += b.stride()) {
  UNROLL for (int i = 0; i < Rows; ++i) {
      UNROLL for (int j = 0; j < Vectors; ++j) {
        totals[i][j] += left[i * a.row_step] * load(right + j * kLanes);
      }
    }
  }
  UNROLL for (int i = 0; i < Rows; ++i) {
    UNROLL for (int j = 0; j < Vectors; ++j) finish(row + i, column + j * kLanes, totals[i][j]);
  }
}

// Calls finish(row, column, vector) with each vector of a[:rows, :depth] b[:depth]. `rows` is
// rounded up to a multiple of `Rows`, which a Matrix's padding has room for.
template <int Rows = kBlockRows, class Finish>
__attribute__((noinline)) void multiply(Strided a, const Matrix& b, Index rows, Index depth, Finish finish) {
  for (Index row = 0; row < rows; row += Rows) {
    Index column = 0;
    if constexpr (kBlockVectors > 2) {
      for (; column + kBlockVectors * kLanes <= b.stride(); column += kBlockVectors * kLanes) {
        multiply_block<Rows, kBlockVectors>(a, b, depth, row, column, finish);
      }
    }
    for (; column + 2 * kLanes <= b.stride(); column += 2 * kLanes) {
      multiply_block<Rows, 2>(a, b, depth, row, column, finish);
    }
    if (column < b.stride()) multiply_block<Rows, 1>(a, b, depth, row, column, finish);
  }
}

}  // namespace ddnerf
