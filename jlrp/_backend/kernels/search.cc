// Neighbours with a proved recall: scan the codes, and measure rows in the order of their bounds.
// It is called with NumPy's memory and not through XLA. So the points may be a mapped file, and
// JAX's default device does not matter.
//
// A row's cost is its squared distance from the query, or −2 times their inner product. It is at
// least base + shift − 2·(the row's norm)·(the query's norm)·(an upper limit on their cosine).
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <functional>
#include <limits>
#include <memory>
#include <new>
#include <tuple>
#include <utility>
#include <vector>

#if defined(__x86_64__) && !defined(JLRP_BASELINE)
#include <immintrin.h>
#define SIMD __attribute__((target("avx2,fma")))
#define VECTOR __attribute__((vector_size(32)))
#elif defined(__aarch64__) && defined(__AARCH64EL__) && !defined(JLRP_BASELINE)
#include <arm_neon.h>
#define SIMD
#define VECTOR __attribute__((vector_size(16)))
#endif

#ifdef SIMD
namespace {

typedef uint8_t Bytes VECTOR;
typedef uint16_t Shorts VECTOR;
typedef int32_t Ints VECTOR;
typedef float Floats VECTOR;

// These four functions are all that differs between the two instruction sets.
#ifdef __x86_64__
const char* Instructions() {
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? "AVX2" : nullptr;
}

SIMD inline Bytes Lookup(const uint8_t* table, Bytes picks) {
  __m128i entries = _mm_loadu_si128(reinterpret_cast<const __m128i*>(table));
  return Bytes(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(entries), __m256i(picks)));
}

SIMD inline float Least(Floats values) {
  __m128 four = _mm_min_ps(_mm256_castps256_ps128(values), _mm256_extractf128_ps(values, 1));
  __m128 two = _mm_min_ps(four, _mm_movehl_ps(four, four));
  return _mm_cvtss_f32(_mm_min_ss(two, _mm_movehdup_ps(two)));
}

SIMD inline int BitMask(Ints truths) { return _mm256_movemask_ps(__m256(truths)); }
#else
const char* Instructions() { return "NEON"; }

inline Bytes Lookup(const uint8_t* table, Bytes picks) {
  return Bytes(vqtbl1q_u8(vld1q_u8(table), uint8x16_t(picks)));
}

inline float Least(Floats values) { return vminvq_f32(float32x4_t(values)); }

inline int BitMask(Ints truths) { return vaddvq_s32(int32x4_t(truths & Ints{1, 2, 4, 8})); }
#endif

template <typename Vector>
SIMD inline Vector Load(const void* address) {
  Vector values;
  std::memcpy(&values, address, sizeof values);
  return values;
}

constexpr int64_t kLanes = sizeof(Floats) / sizeof(float);
constexpr int64_t kRows = 32;     // in a block; row 8r + j has its bytes at the place 4j + r
constexpr int64_t kTogether = 4;  // queries that share a pass over the codes
constexpr int64_t kSummed = 128;  // bytes whose entries add up within 16 bits
constexpr int64_t kAhead = 4096;  // bytes of the codes that are fetched before they are read
constexpr float kFar = std::numeric_limits<float>::infinity();

enum Metric : int64_t { kEuclidean, kNormalising, kInnerProduct };

struct Row {
  float norm, gain, width, rounding;  // the estimated cosine is gain·(c·Sq)
};

// neighbors/_scan.py fills this in. The codes and the next three arrays are padded to whole blocks.
struct Index {
  const uint8_t* codes;  // (blocks, bytes, 32); each half of a byte picks an entry of a table
  const float *bases, *slopes, *reaches;  // norm·cosine is at most slope·(c·Sq) + reach
  const Row* rows;
  const float *points, *levels;  // levels: (coordinates in half a byte, 16)
  int64_t n, d, k, bytes, per_nibble;
  Metric metric;
  double margin;  // added to each cosine
};

using Entry = std::pair<double, int32_t>;  // a cost or its bound, and a row

struct Query {
  explicit Query(const Index& index)
      : exact(32 * index.bytes),
        tables(32 * index.bytes),
        least((index.n + kRows - 1) / kRows),
        products(new float[least.size() * kRows]) {}

  const double* point = nullptr;
  double norm = 0, shift = 0;
  float step = 0, offset = 0;  // c·Sq is at most offset + step·(the sum of its tables' entries)
  float allowance = 0;         // the part of that offset which pays for rounding the tables
  std::vector<float> exact;    // the tables before they are rounded
  std::vector<uint8_t> tables;
  std::vector<float> least;           // the least quick bound of each block
  std::unique_ptr<float[]> products;  // an upper limit on each row's c·Sq
};

// Each table holds the 16 values that half a byte can add to c·Sq, as whole steps.
SIMD void Tabulate(const Index& index, const float* sketch, Query& query) {
  int64_t count = 2 * index.bytes;
  std::vector<float> floors(count);
  float widest = 0;
  for (int64_t table = 0; table < count; ++table) {
    float entries[16] = {};
    for (int64_t at = 0, j = table * index.per_nibble; at < index.per_nibble && j < index.k; ++at) {
      float value = sketch[j++];
      for (int code = 0; code < 16; ++code) entries[code] += index.levels[at * 16 + code] * value;
    }
    auto [low, high] = std::minmax_element(entries, entries + 16);
    floors[table] = *low;
    widest = std::max(widest, *high - *low);
    std::copy_n(entries, 16, &query.exact[16 * table]);
  }
  float step = std::max(widest / 255, 1e-30f), inverse = 1 / step;
  double floor = 0, allowance = 0;
  for (int64_t table = 0; table < count; ++table) {
    float lost = 0;
    for (int64_t at = 16 * table; at < 16 * table + 16; ++at) {
      float height = query.exact[at] - floors[table];
      int steps = std::min(255, int(height * inverse + 0.5f));
      query.tables[at] = uint8_t(steps);
      lost = std::max(lost, height - float(steps) * step);
    }
    floor += floors[table];
    allowance += lost;
  }
  query.step = step;
  query.allowance = float(allowance);
  query.offset = float(floor + allowance + 1e-6 * std::abs(floor));
}

// Lower bounds on the costs of some rows, less the shift, with √(1 − ρ²) as 1.
SIMD inline Floats QuickBounds(const Index& index, int64_t row, Floats products, float norm) {
  Floats reach = Load<Floats>(index.slopes + row) * products + Load<Floats>(index.reaches + row);
  return Load<Floats>(index.bases + row) - 2 * norm * reach;
}

// Adds the entries that some bytes pick to the sums of 4·kLanes rows.
template <int kCount>
SIMD inline void AddEntries(const uint8_t* codes, int64_t first, int64_t stop, const Query* queries,
                            Ints (&sums)[kCount][4]) {
  Shorts whole[kCount] = {}, odd[kCount] = {};  // `whole` has the odd bytes too, times 256
  const uint8_t* tables[kCount];
  for (int q = 0; q < kCount; ++q) tables[q] = queries[q].tables.data();
  for (int64_t byte = first; byte < stop; ++byte) {
    __builtin_prefetch(codes + byte * kRows + kAhead);
    Bytes both = Load<Bytes>(codes + byte * kRows);
    Bytes halves[2] = {both & 15, both >> 4};
#pragma GCC unroll 8
    for (int at = 0; at < 2 * kCount; ++at) {
      int q = at / 2, half = at % 2;
      Shorts entries = Shorts(Lookup(tables[q] + 32 * byte + 16 * half, halves[half]));
      whole[q] += entries;
      odd[q] += entries >> 8;
    }
  }
  for (int q = 0; q < kCount; ++q) {
    Ints pairs[2] = {Ints(whole[q] - (odd[q] << 8)), Ints(odd[q])};
    for (int r = 0; r < 4; ++r) sums[q][r] += pairs[r % 2] >> (16 * (r / 2)) & 0xFFFF;
  }
}

template <int kCount>
SIMD void Scan(const Index& index, Query* queries) {
  for (int64_t block = 0; block * kRows < index.n; ++block) {
    Floats least[kCount];
    for (Floats& lanes : least) lanes = Floats{} + kFar;
    for (int64_t j = 0; j < kRows / 4; j += kLanes) {
      Ints sums[kCount][4] = {};
      const uint8_t* codes = index.codes + block * index.bytes * kRows + 4 * j;
      for (int64_t first = 0; first < index.bytes; first += kSummed) {
        AddEntries<kCount>(codes, first, std::min(first + kSummed, index.bytes), queries, sums);
      }
      for (int q = 0; q < kCount; ++q) {
        float step = queries[q].step, offset = queries[q].offset, norm = float(queries[q].norm);
        float* stored = queries[q].products.get();
        for (int r = 0; r < 4; ++r) {
          int64_t row = block * kRows + 8 * r + j;
          Floats products = __builtin_convertvector(sums[q][r], Floats) * step + offset;
          Floats bounds = QuickBounds(index, row, products, norm);
          least[q] = bounds < least[q] ? bounds : least[q];
          std::memcpy(stored + row, &products, sizeof products);
        }
      }
    }
    for (int q = 0; q < kCount; ++q) queries[q].least[block] = Least(least[q]);
  }
}

// c·Sq for one row, from the tables as they were before rounding.
SIMD inline float ExactProduct(const Index& index, const Query& query, int64_t row) {
  const uint8_t* codes = index.codes + row / kRows * index.bytes * kRows;
  int64_t place = 4 * (row % 8) + row % kRows / 8;
  double total = 0;
  for (int64_t byte = 0; byte < index.bytes; ++byte) {
    int both = codes[byte * kRows + place];
    total += query.exact[32 * byte + (both & 15)] + query.exact[32 * byte + 16 + (both >> 4)];
  }
  return float(total);
}

// A lower bound on a row's cost, from `upper_cosines` of codes/_estimates.py.
SIMD inline double Bound(const Index& index, const Query& query, int64_t row, float product) {
  const Row& facts = index.rows[row];
  double r = std::min(1.f, facts.gain * product + facts.rounding), w = facts.width;
  double cosine = (r + w * std::sqrt(std::max(w * w + (1 - r) * (1 + r), 0.))) / (1 + w * w);
  return index.bases[row] + query.shift - 2 * facts.norm * query.norm * (cosine + index.margin);
}

template <typename Real>
SIMD inline double InnerProduct(const float* a, const Real* b, int64_t d) {
  double total = 0;
#pragma omp simd reduction(+ : total) simdlen(16)
  for (int64_t j = 0; j < d; ++j) total += double(a[j]) * b[j];
  return total;
}

// In float64, since float32 cannot tell apart the rows that are near a far query.
SIMD inline double Cost(const Index& index, const double* query, int64_t row) {
  const float* point = index.points + row * index.d;
  if (index.metric == kInnerProduct) return -2 * InnerProduct(point, query, index.d);
  double scale = 1, total = 0;
  if (index.metric == kNormalising) scale /= std::sqrt(InnerProduct(point, point, index.d));
#pragma omp simd reduction(+ : total) simdlen(16)
  for (int64_t j = 0; j < index.d; ++j) {
    double gap = point[j] * scale - query[j];
    total += gap * gap;
  }
  return total;
}

class Ranking {
 public:
  Ranking(const Index& index, const Query& query, int64_t count)
      : index_(index), query_(query), count_(count) {}

  // The blocks with the least bounds give a first limit, which rules out most of the others.
  SIMD int64_t Run(double* costs, int32_t* rows) {
    std::vector<float> least = query_.least;
    auto last = least.begin() + std::min<int64_t>(3 * count_, least.size() - 1);
    std::nth_element(least.begin(), last, least.end());
    float first = last + 1 == least.end() ? kFar : *last;
    Collect(-kFar, first);
    MeasureUpTo(count_);
    if (first < Limit() - query_.shift) Collect(first, float(Limit() - query_.shift));
    MeasureUpTo(index_.n);
    std::sort_heap(best_.begin(), best_.end());
    for (size_t at = 0; at < best_.size(); ++at) std::tie(costs[at], rows[at]) = best_[at];
    return measured_;
  }

 private:
  double Limit() const { return int64_t(best_.size()) < count_ ? kFar : best_.front().first; }

  // The rows whose quick bounds are at most `high`, but for those that a call up to `low` took.
  SIMD void Collect(float low, float high) {
    double limit = Limit();
    for (int64_t block = 0; block * kRows < index_.n; ++block) {
      if (query_.least[block] > high) continue;
      float taken = query_.least[block] > low ? -kFar : low;
      for (int64_t row = block * kRows; row < (block + 1) * kRows; row += kLanes) {
        Floats products = Load<Floats>(&query_.products[row]);
        Floats bounds = QuickBounds(index_, row, products, float(query_.norm));
        for (int mask = BitMask((bounds > taken) & (bounds <= high)); mask; mask &= mask - 1) {
          int64_t at = row + __builtin_ctz(mask);
          double bound = at < index_.n ? Bound(index_, query_, at, query_.products[at]) : kFar;
          if (bound < limit) waiting_.emplace_back(bound, at);
        }
      }
    }
    std::make_heap(waiting_.begin(), waiting_.end(), std::greater<>());
  }

  // Whether only the allowance for the tables kept a row in. The allowance grows as k, and the
  // real error as √k, so the first test tells when the slower second one is likely to pay.
  SIMD bool IsRuledOut(int64_t row) const {
    return Bound(index_, query_, row, query_.products[row] - query_.allowance) >= Limit() &&
           Bound(index_, query_, row, ExactProduct(index_, query_, row)) >= Limit();
  }

  SIMD void MeasureUpTo(int64_t most) {
    while (!waiting_.empty() && measured_ < most && waiting_.front().first < Limit()) {
      int32_t row = waiting_.front().second;
      std::pop_heap(waiting_.begin(), waiting_.end(), std::greater<>());
      waiting_.pop_back();
      if (IsRuledOut(row)) continue;
      if (!waiting_.empty()) {
        const float* next = index_.points + waiting_.front().second * index_.d;
        for (int64_t j = 0; j < index_.d; j += 16) __builtin_prefetch(next + j);
      }
      ++measured_;
      best_.emplace_back(Cost(index_, query_.point, row), row);
      std::push_heap(best_.begin(), best_.end());
      if (int64_t(best_.size()) > count_) {
        std::pop_heap(best_.begin(), best_.end());
        best_.pop_back();
      }
    }
  }

  const Index& index_;
  const Query& query_;
  int64_t count_, measured_ = 0;
  std::vector<Entry> waiting_, best_;
};

}  // namespace

// The instructions that the search uses, or null if this processor lacks them.
extern "C" const char* jlrp_search_instructions() { return Instructions(); }

// For each query: its `count` rows of least cost, those costs, and how many rows it read. `sketches`
// are those of the queries' directions. It gives false if it runs out of memory.
extern "C" bool jlrp_search(const Index* given, const double* points, const float* sketches,
                            const double* norms, const double* shifts, int64_t queries,
                            int64_t count, double* costs, int32_t* rows, int64_t* measured) try {
  const Index& index = *given;
  std::vector<Query> group;
  for (int64_t q = 0; q < (queries < kTogether ? 1 : kTogether); ++q) group.emplace_back(index);
  for (int64_t first = 0, size; first < queries; first += size) {
    size = queries - first < kTogether ? 1 : kTogether;
    for (int64_t q = 0, at = first; q < size; ++q, ++at) {
      group[q].point = points + at * index.d;
      group[q].norm = norms[at];
      group[q].shift = shifts[at];
      Tabulate(index, sketches + at * index.k, group[q]);
    }
    size == 1 ? Scan<1>(index, group.data()) : Scan<kTogether>(index, group.data());
    for (int64_t q = 0, at = first; q < size; ++q, ++at) {
      measured[at] = Ranking(index, group[q], count).Run(costs + at * count, rows + at * count);
    }
  }
  return true;
} catch (const std::bad_alloc&) {
  return false;
}

#else
extern "C" const char* jlrp_search_instructions() { return nullptr; }
#endif
