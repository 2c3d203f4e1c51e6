// The Hadamard maps, a row at a time in the cache: signs, transform, perhaps again, and a sample.
#include "common.h"

#ifdef __clang__
#define SHUFFLE(v, ...) __builtin_shufflevector(v, v, __VA_ARGS__)
#else
#define SHUFFLE(v, ...) __builtin_shuffle(v, Lanes<int32_t>::Vector{__VA_ARGS__})
#endif

namespace {

using Vector = Lanes<float>::Vector;
constexpr int64_t kLeast = 64;       // floats in a transform, which its first pass needs
constexpr int64_t kInnermost = 4096;  // floats that stay in the first-level cache

template <int kRadix>
INLINE void Butterflies(Vector (&v)[kRadix]) {
#pragma GCC unroll 4
  for (int half = 1; half < kRadix; half *= 2) {
#pragma GCC unroll 8
    for (int at = 0; at < kRadix; ++at) {
      if (at & half) continue;
      Vector sum = v[at] + v[at + half];
      v[at + half] = v[at] - v[at + half];
      v[at] = sum;
    }
  }
}

// Multiplies 64 floats by their signs, and takes the six levels among them.
INLINE void FirstPass(const float* x, const float* signs, Vector* z) {
  Vector v[8];
#pragma GCC unroll 8
  for (int at = 0; at < 8; ++at) {
    Vector a, b;
    std::memcpy(&a, x + 8 * at, sizeof a);
    std::memcpy(&b, signs + 8 * at, sizeof b);
    a *= b;
    a = a * Vector{1, -1, 1, -1, 1, -1, 1, -1} + SHUFFLE(a, 1, 0, 3, 2, 5, 4, 7, 6);
    a = a * Vector{1, 1, -1, -1, 1, 1, -1, -1} + SHUFFLE(a, 2, 3, 0, 1, 6, 7, 4, 5);
    v[at] = a * Vector{1, 1, 1, 1, -1, -1, -1, -1} + SHUFFLE(a, 4, 5, 6, 7, 0, 1, 2, 3);
  }
  Butterflies(v);
#pragma GCC unroll 8
  for (int at = 0; at < 8; ++at) z[at] = v[at];
}

// Joins each kRadix transforms of `stride` vectors into one. Memory is idle meanwhile, so it
// fetches from the address `ahead` on, which is only a hint and need not be valid.
template <int kRadix>
INLINE void Join(Vector* z, int64_t count, int64_t stride, uintptr_t& ahead) {
  for (Vector* group = z; group < z + count; group += kRadix * stride) {
    for (Vector* column = group; column < group + stride; ++column) {
      Vector v[kRadix];
#pragma GCC unroll 8
      for (int at = 0; at < kRadix; ++at) v[at] = column[at * stride];
      Butterflies(v);
#pragma GCC unroll 8
      for (int at = 0; at < kRadix; ++at) column[at * stride] = v[at];
      for (int line = 0; ahead && line < (kRadix + 3) / 4; ++line, ahead += 64) {
        __builtin_prefetch(reinterpret_cast<const void*>(ahead), 0, 2);
      }
    }
  }
}

// Goes on from transforms of `done` floats to one of `length`, three levels a pass.
INLINE void JoinAll(float* z, int64_t done, int64_t length, uintptr_t ahead) {
  Vector* vectors = reinterpret_cast<Vector*>(z);
  for (; 8 * done <= length; done *= 8) Join<8>(vectors, length / 8, done / 8, ahead);
  if (4 * done == length) Join<4>(vectors, length / 8, done / 8, ahead);
  if (2 * done == length) Join<2>(vectors, length / 8, done / 8, ahead);
}

// z = H(signs·x), where x has `count` floats and is then zero up to `length`.
INLINE void Transform(const float* x, const float* signs, int64_t count, int64_t length, float* z) {
  int64_t inner = std::min(length, kInnermost);
  for (int64_t at = 0, next = kLeast; at < length; at = next, next += kLeast) {
    Vector* out = reinterpret_cast<Vector*>(z + at);
    if (next <= count) {
      FirstPass(x + at, signs + at, out);
    } else {
      float rest[2][kLeast] = {};
      for (int64_t j = at; j < count; ++j) rest[0][j - at] = x[j], rest[1][j - at] = signs[j];
      FirstPass(rest[0], rest[1], out);
    }
    if (next & (inner - 1)) continue;
    JoinAll(z + next - inner, kLeast, inner, uintptr_t(x + std::min(next, count)));
  }
  JoinAll(z, inner, length, 0);
}

struct Hadamard {
  const float *x, *signs, *second;  // the last is null for one round
  const int32_t* picks;
  float* y;
  int64_t d, padded, k;

  // H is a Kronecker product. So a long row is transformed in pieces that fit the cache, and
  // their outputs are joined only at the picks.
  int64_t Piece() const {
    int64_t length = 4 * kInnermost;
    while (length < 32 * k) length *= 2;
    return std::clamp(padded, kLeast, length);
  }

  INLINE void Sample(const float* row, const float* by, int64_t count, float* z, float* out) const {
    int64_t length = Piece();
    for (int64_t first = 0; first < count; first += length) {
      Transform(row + first, by + first, std::min(length, count - first), length, z);
      for (int64_t at = 0; first == 0 && at < k; ++at) out[at] = z[picks[at] & (length - 1)];
      for (int64_t at = 0; first > 0 && at < k; ++at) {
        float sign = 1 - 2 * __builtin_parity(picks[at] & uint32_t(first));
        out[at] += sign * z[picks[at] & (length - 1)];
      }
    }
  }

  INLINE const char* Run(Rows& rows) const {
    int64_t whole = std::max(padded, kLeast);
    auto z = Scratch<float>(Piece()), once = Scratch<float>(second ? whole : 0);
    if (!z || !once) return kNoMemory;
    for (int64_t i, stop; rows.Next(i, stop);) {
      for (; i < stop; ++i) {
        if (second) Transform(x + i * d, signs, d, whole, once.get());
        Sample(second ? once.get() : x + i * d, second ? second : signs, second ? padded : d,
               z.get(), y + i * k);
      }
    }
    return nullptr;
  }
};

// `second` is empty for one round.
ffi::Future Apply(ffi::ThreadPool pool, ffi::BufferR2<ffi::F32> x, ffi::BufferR1<ffi::F32> signs,
                  ffi::BufferR1<ffi::S32> picks, ffi::BufferR1<ffi::F32> second,
                  ffi::ResultBufferR2<ffi::F32> y) {
  int64_t n = x.dimensions()[0], d = x.dimensions()[1], k = y->dimensions()[1], padded = 1;
  while (padded < d) padded *= 2;
  int64_t twice = second.element_count();
  if (y->dimensions()[0] != n || signs.dimensions()[0] != d || picks.dimensions()[0] != k ||
      (twice && twice != padded) || d < 1) {
    return Refuse("the sizes of a Hadamard map's arrays do not agree");
  }
  const int32_t* first = picks.typed_data();
  if (std::any_of(first, first + k, [=](int32_t pick) { return Outside(pick, padded); })) {
    return Refuse(kOutOfRange);
  }
  PreferHugePages(y->typed_data(), y->size_bytes());
  const float* again = twice ? second.typed_data() : nullptr;
  Hadamard job{x.typed_data(), signs.typed_data(), again, first, y->typed_data(), d, padded, k};
  return Share(pool, job, n, Step(padded + k));
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(jlrp_hadamard, Apply,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::BufferR2<ffi::F32>>()
                                  .Arg<ffi::BufferR1<ffi::F32>>()
                                  .Arg<ffi::BufferR1<ffi::S32>>()
                                  .Arg<ffi::BufferR1<ffi::F32>>()
                                  .Ret<ffi::BufferR2<ffi::F32>>());
