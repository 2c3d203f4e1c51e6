// TensorSketch of a sum of outer products: the cyclic convolutions of their factors' CountSketches.
//
// With z = a + ib, the convolution of a and b is half the imaginary part of that of z with itself.
// So a term takes one transform, whose squares are added up in whatever order they come out.
#include <cmath>
#include <limits>

#include "common.h"

namespace {

using Vector = Lanes<float>::Vector;
constexpr int64_t kLanes = Lanes<float>::kCount;

struct Complex {
  Vector re, im;
};

INLINE void Butterfly(Complex& a, Complex& b, const float* turn) {
  Vector re = a.re - b.re, im = a.im - b.im;
  a.re += b.re;
  a.im += b.im;
  b.re = re * turn[0] - im * turn[1];
  b.im = re * turn[1] + im * turn[0];
}

struct CountSketch {
  const int32_t* buckets;
  const float* signs;
  int64_t size;
};

// A vector's worth of rows go side by side. A row holds (blocks, tokens, left.size + right.size).
struct Convolutions {
  CountSketch left, right;  // the left one has `size` entries for each block
  const float* x;
  float* y;
  int64_t blocks, tokens, k;

  // Adds a factor to one part of z, and gives it a length near 1, or it could drown the other.
  template <Vector Complex::*kPart>
  INLINE void Hash(const CountSketch& map, const float* const* row, int64_t first, Complex* z,
                   Vector& weight) const {
    for (int64_t j = 0; j < map.size; ++j) {
      Vector column = {};
#pragma GCC unroll 8
      for (int64_t lane = 0; lane < kLanes; ++lane) column[lane] = row[lane][first + j];
      z[map.buckets[j]].*kPart += map.signs[j] * column;
    }
    Vector peak = {}, total = {}, inverse = {};
    for (int64_t at = 0; at < k; ++at) {
      Vector value = z[at].*kPart, size = value < 0 ? -value : value;
      peak = size > peak ? size : peak;
      total += size;
    }
    for (int64_t lane = 0; lane < kLanes; ++lane) {
      float length = std::sqrt(peak[lane]) * std::sqrt(total[lane]);  // squares could underflow
      length = std::min(length, 1e37f);                               // and so could its inverse
      inverse[lane] = length < std::numeric_limits<float>::min() ? 0 : 1 / length;
      weight[lane] *= length;
    }
    for (int64_t at = 0; at < k; ++at) z[at].*kPart *= inverse;
  }

  // The Fourier transform, in bit-reversed order. `turns` has each cos and sin of −2πj/k.
  // Two stages share a pass over z, which is larger than the nearest cache.
  INLINE void Forward(Complex* z, const float* turns) const {
    int64_t size = k;
    for (int64_t stride = 2; size >= 4; size /= 4, stride *= 4) {
      int64_t quarter = size / 4;
      for (Complex* at = z; at < z + k; at += 3 * quarter) {
        for (int64_t j = 0; j < quarter; ++j, ++at) {
          Complex parts[4];
          for (int q = 0; q < 4; ++q) parts[q] = {at[q * quarter].re, at[q * quarter].im};
          auto& [a, b, c, d] = parts;
          Butterfly(a, c, turns + j * stride);
          Butterfly(b, d, turns + (j + quarter) * stride);
          Butterfly(a, b, turns + 2 * j * stride);
          Butterfly(c, d, turns + 2 * j * stride);
          for (int q = 0; q < 4; ++q) at[q * quarter] = {parts[q].re, parts[q].im};
        }
      }
    }
    for (Complex* at = z; size == 2 && at < z + k; at += 2) Butterfly(at[0], at[1], turns);
  }

  // Its inverse, times k.
  INLINE void Backward(Complex* z, const float* turns) const {
    for (int64_t half = 1, stride = k; half < k; half *= 2, stride /= 2) {
      for (Complex* a = z; a < z + k; a += half) {
        for (int64_t j = 0; j < half; ++j, ++a) {
          float cos = turns[j * stride], sin = turns[j * stride + 1];
          Complex &b = a[half], turned = {b.re * cos + b.im * sin, b.im * cos - b.re * sin};
          b = {a->re - turned.re, a->im - turned.im};
          *a = {a->re + turned.re, a->im + turned.im};
        }
      }
    }
  }

  INLINE void Tile(int64_t i, int64_t count, Complex* z, Complex* sums, const float* turns) const {
    int64_t width = left.size + right.size, terms = blocks * tokens, length = terms * width;
    const float* row[kLanes];
    for (int64_t lane = 0; lane < kLanes; ++lane) row[lane] = x + (i + lane % count) * length;
    std::fill(sums, sums + k, Complex{});
    for (int64_t term = 0; term < terms; ++term) {
      int64_t start = term / tokens * left.size;
      CountSketch of_block{left.buckets + start, left.signs + start, left.size};
      Vector weight = Vector{} + 1;
      Hash<&Complex::re>(of_block, row, term * width, z, weight);
      Hash<&Complex::im>(right, row, term * width + left.size, z, weight);
      Forward(z, turns);
      for (int64_t at = 0; at < k; ++at) {
        sums[at].re += weight * (z[at].re * z[at].re - z[at].im * z[at].im);
        sums[at].im += weight * (2 * z[at].re * z[at].im);
        z[at] = {Vector{}, Vector{}};
      }
    }
    float scale = 0.5f / k;
    for (int64_t at = 0; at < k; ++at) sums[at] = {scale * sums[at].re, scale * sums[at].im};
    Backward(sums, turns);
    for (int64_t lane = 0; lane < count; ++lane) {
      for (int64_t at = 0; at < k; ++at) y[(i + lane) * k + at] = sums[at].im[lane];
    }
  }

  INLINE const char* Run(Rows& rows) const {
    auto scratch = Scratch<Complex>(2 * k);
    auto turns = Scratch<float>(k);
    if (!scratch || !turns) return kNoMemory;
    for (int64_t j = 0; j + 1 < k; j += 2) {
      turns[j] = float(std::cos(M_PI * j / k));
      turns[j + 1] = float(-std::sin(M_PI * j / k));
    }
    for (int64_t i, stop; rows.Next(i, stop);) {
      Tile(i, stop - i, scratch.get(), scratch.get() + k, turns.get());
    }
    return nullptr;
  }
};

template <size_t kRank>
bool Fits(const ffi::Buffer<ffi::S32, kRank>& buckets, int64_t signs, int64_t k) {
  const int32_t *first = buckets.typed_data(), *stop = first + buckets.element_count();
  auto is_outside = [k](int32_t bucket) { return Outside(bucket, k); };
  return stop - first == signs && std::none_of(first, stop, is_outside);
}

ffi::Future Apply(ffi::ThreadPool pool, ffi::BufferR2<ffi::F32> x, ffi::BufferR2<ffi::S32> left,
                  ffi::BufferR2<ffi::F32> left_signs, ffi::BufferR1<ffi::S32> right,
                  ffi::BufferR1<ffi::F32> right_signs, ffi::ResultBufferR2<ffi::F32> y) {
  int64_t n = y->dimensions()[0], k = y->dimensions()[1], blocks = left.dimensions()[0];
  int64_t of_a_token = blocks * (left.dimensions()[1] + right.dimensions()[0]);
  if (k & (k - 1) || !of_a_token || x.dimensions()[0] != n || x.dimensions()[1] % of_a_token) {
    return Refuse("the sizes of the factors do not agree with the map");
  }
  if (!Fits(left, left_signs.element_count(), k) || !Fits(right, right_signs.element_count(), k)) {
    return Refuse(kOutOfRange);
  }
  Convolutions job{{left.typed_data(), left_signs.typed_data(), left.dimensions()[1]},
                   {right.typed_data(), right_signs.typed_data(), right.dimensions()[0]},
                   x.typed_data(),
                   y->typed_data(),
                   blocks,
                   x.dimensions()[1] / of_a_token,
                   k};
  return Share(pool, job, n, kLanes);
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(jlrp_convolve, Apply,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::BufferR2<ffi::F32>>()
                                  .Arg<ffi::BufferR2<ffi::S32>>()
                                  .Arg<ffi::BufferR2<ffi::F32>>()
                                  .Arg<ffi::BufferR1<ffi::S32>>()
                                  .Arg<ffi::BufferR1<ffi::F32>>()
                                  .Ret<ffi::BufferR2<ffi::F32>>());
