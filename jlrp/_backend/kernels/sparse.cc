// A sparse map, held column by column, applied to dense rows or to sparse ones.
#include "common.h"

namespace {

using Indices = ffi::BufferR1<ffi::S32>;

struct Map {
  const int32_t *starts, *rows, *columns;
  const float* values;
  int64_t d, k, total;

  // Whether columns [first, stop) claim entries that the map does not have.
  INLINE bool Broken(int64_t first, int64_t stop) const {
    return Outside(starts[first], total + 1) || Outside(starts[stop], total + 1);
  }
};

// A vector's worth of rows go side by side, so that each entry of the map is one operation.
template <typename T>
struct DenseRows {
  using Vector = typename Lanes<T>::Vector;
  static constexpr int64_t kLanes = Lanes<T>::kCount, kBlock = 128;
  Map map;
  const T* x;
  T* y;

  INLINE const char* Tile(int64_t i, int64_t count, Vector* block, Vector* sums) const {
    const T* row[kLanes];
    for (int64_t lane = 0; lane < kLanes; ++lane) row[lane] = x + (i + lane % count) * map.d;
    std::fill(sums, sums + map.k, Vector{});
    for (int64_t first = 0; first < map.d; first += kBlock) {
      int64_t width = std::min(kBlock, map.d - first);
      if (map.Broken(first, first + width)) return kOutOfRange;
      for (int64_t j = 0; j < width; ++j) {
        Vector column = {};
#pragma GCC unroll 8
        for (int64_t lane = 0; lane < kLanes; ++lane) column[lane] = row[lane][first + j];
        block[j] = column;
      }
      for (int64_t at = map.starts[first], stop = map.starts[first + width]; at < stop; ++at) {
        int64_t j = map.columns[at] - first, target = map.rows[at];
        if (Outside(j, width) || Outside(target, map.k)) return kOutOfRange;
        sums[target] += T(map.values[at]) * block[j];
      }
    }
    for (int64_t lane = 0; lane < count; ++lane) {
      for (int64_t at = 0; at < map.k; ++at) y[(i + lane) * map.k + at] = sums[at][lane];
    }
    return nullptr;
  }

  INLINE const char* Run(Rows& rows) const {
    auto scratch = Scratch<T>(kLanes * (kBlock + map.k));
    if (!scratch) return kNoMemory;
    Vector* block = reinterpret_cast<Vector*>(scratch.get());
    for (int64_t i, stop; rows.Next(i, stop);) {
      for (; i < stop; i += kLanes) {
        if (auto fault = Tile(i, std::min(kLanes, stop - i), block, block + kBlock)) return fault;
      }
    }
    return nullptr;
  }
};

// `lines` has where each row starts, as in CSR.
template <typename T>
struct SparseRows {
  static constexpr int64_t kAhead = 8;  // entries; a wide map does not fit the cache
  Map map;
  const int32_t *lines, *columns;
  const T* x;
  T* y;
  int64_t n, entries;

  INLINE bool Add(int64_t at, T* out) const {
    if (at + 2 * kAhead < entries) {
      int64_t near = columns[at + kAhead], far = columns[at + 2 * kAhead];
      if (!Outside(far, map.d)) __builtin_prefetch(map.starts + far);
      if (!Outside(near, map.d) && !Outside(map.starts[near], map.total)) {
        __builtin_prefetch(map.rows + map.starts[near]);
        __builtin_prefetch(map.values + map.starts[near]);
      }
    }
    int64_t j = columns[at];
    if (Outside(j, map.d) || map.Broken(j, j + 1)) return false;
    T value = x[at];
    for (int64_t entry = map.starts[j], stop = map.starts[j + 1]; entry < stop; ++entry) {
      if (Outside(map.rows[entry], map.k)) return false;
      out[map.rows[entry]] += value * T(map.values[entry]);
    }
    return true;
  }

  INLINE const char* Run(Rows& rows) const {
    for (int64_t first, stop; rows.Next(first, stop);) {
      for (int64_t i = first; i < stop; ++i) {
        std::fill(y + i * map.k, y + (i + 1) * map.k, T(0));
        if (Outside(lines[i], entries + 1) || Outside(lines[i + 1], entries + 1)) return kOutOfRange;
        for (int64_t at = lines[i]; at < lines[i + 1]; ++at) {
          if (!Add(at, y + i * map.k)) return kOutOfRange;
        }
      }
    }
    return nullptr;
  }
};

template <typename T>
ffi::Future ApplyAs(ffi::ThreadPool& pool, Map map, const ffi::AnyBuffer& x, const Indices& lines,
                    const Indices& columns, T* y, int64_t n) {
  auto shape = x.dimensions();
  const T* values = static_cast<const T*>(x.untyped_data());
  if (shape.size() == 2 && shape[0] == n && shape[1] == map.d) {
    constexpr int64_t kLanes = Lanes<T>::kCount;
    int64_t step = kLanes * Step(kLanes * map.d + map.total + kLanes * map.k);
    return Share(pool, DenseRows<T>{map, values, y}, n, step);
  }
  int64_t entries = columns.element_count();
  if (shape.size() != 1 || shape[0] != entries || lines.dimensions()[0] != n + 1) {
    return Refuse("the sizes of the rows do not agree with the map");
  }
  int64_t step = Step(map.k / 4 + entries / (n + 1) * (4 + map.total / (map.d + 1)));
  SparseRows<T> job{map, lines.typed_data(), columns.typed_data(), values, y, n, entries};
  return Share(pool, job, n, step);
}

// x is a matrix of dense rows, or else the values of sparse ones, in float32 or float64.
ffi::Future Apply(ffi::ThreadPool pool, ffi::AnyBuffer x, Indices lines, Indices columns,
                  Indices starts, Indices map_rows, Indices map_columns,
                  ffi::BufferR1<ffi::F32> values, ffi::Result<ffi::AnyBuffer> y) {
  int64_t total = values.element_count(), d = int64_t(starts.element_count()) - 1;
  if (y->dimensions().size() != 2 || y->element_type() != x.element_type() || d < 0 ||
      map_rows.dimensions()[0] != total || map_columns.dimensions()[0] != total) {
    return Refuse("the sizes of a sparse map's arrays do not agree");
  }
  int64_t n = y->dimensions()[0], k = y->dimensions()[1];
  Map map{starts.typed_data(), map_rows.typed_data(), map_columns.typed_data(),
          values.typed_data(), d, k, total};
  void* out = y->untyped_data();
  PreferHugePages(out, y->size_bytes());
  if (x.element_type() == ffi::F32) {
    return ApplyAs(pool, map, x, lines, columns, static_cast<float*>(out), n);
  }
  if (x.element_type() != ffi::F64) return Refuse("the rows must be in float32 or float64");
  return ApplyAs(pool, map, x, lines, columns, static_cast<double*>(out), n);
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(jlrp_sparse, Apply,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<Indices>()
                                  .Arg<Indices>()
                                  .Arg<Indices>()
                                  .Arg<Indices>()
                                  .Arg<Indices>()
                                  .Arg<ffi::BufferR1<ffi::F32>>()
                                  .Ret<ffi::AnyBuffer>());

extern "C" const char* jlrp_instructions() { return IsWide() ? "AVX2" : "baseline"; }
