// Neighbours with a proved recall: scan the codes, and measure rows in the order of their bounds.
// It is called with NumPy's memory and not through XLA, so that the points may be a mapped file.
#include <cmath>
#include <functional>
#include <limits>
#include <new>
#include <tuple>
#include <utility>
#include <vector>

#include "common.h"

#if defined(__x86_64__) && !defined(JLRP_BASELINE)
#include <immintrin.h>
#define WIDE __attribute__((target("avx2,fma")))

namespace {

constexpr int64_t kRows = 32;     // in a block; one byte of each fills a vector
constexpr int64_t kTogether = 4;  // queries that share a pass over the codes
constexpr int64_t kSummed = 128;  // bytes whose entries add up within 16 bits
constexpr float kFar = std::numeric_limits<float>::infinity();

// neighbors/_scan.py fills this in. Each array of rows is padded to whole blocks.
struct Index {
  const uint8_t* codes;  // (blocks, bytes, 32); each half of a byte picks an entry of a table
  const float *norms, *gains, *widths, *blurs;  // the estimated cosine is gain·(c·Sq)
  const float *points, *levels;                 // levels: (coordinates in half a byte, 16)
  int64_t n, d, k, bytes, per_nibble, is_cosine;
  float slack;  // of a squared distance, as a share of the two squared norms
  float underflow;  // what float32 may lose of one besides
};

using Entry = std::pair<double, int32_t>;  // a squared distance or its bound, and a row

struct Query {
  const float* point;
  float norm, step, offset;  // c·Sq is at most offset + step·(the sum of its tables' entries)
  std::vector<uint8_t> tables;
  std::vector<float> products, least;  // for each row, and the least bound of each block
};

// Each table holds the 16 values that half a byte can add to c·Sq, as whole steps.
WIDE void Tabulate(const Index& index, const float* image, Query& query, std::vector<float>& exact) {
  int64_t count = 2 * index.bytes;
  float widest = 0;
  double offset = 0;
  for (int64_t table = 0; table < count; ++table) {
    float entries[16] = {};
    for (int64_t at = 0, j = table * index.per_nibble; at < index.per_nibble && j < index.k; ++at) {
      float value = image[j++];
      for (int code = 0; code < 16; ++code) entries[code] += index.levels[at * 16 + code] * value;
    }
    auto [low, high] = std::minmax_element(entries, entries + 16);
    float floor = *low;
    widest = std::max(widest, *high - floor);
    offset += floor;
    for (int code = 0; code < 16; ++code) exact[16 * table + code] = entries[code] - floor;
  }
  query.step = std::max(widest / 255, 1e-30f);
  float inverse = 1 / query.step;
  for (int64_t table = 0; table < count; ++table) {
    float lost = 0;
    for (int64_t at = 16 * table; at < 16 * table + 16; ++at) {
      int steps = std::min(255, int(exact[at] * inverse + 0.5f));
      query.tables[at] = uint8_t(steps);
      lost = std::max(lost, exact[at] - float(steps) * query.step);
    }
    offset += lost;
  }
  query.offset = float(offset + 1e-6 * std::abs(offset));
}

// Lower bounds on eight squared distances, less the query's squared norm, with √(1 − ρ²) as 1.
WIDE inline __m256 QuickBounds(const Index& index, int64_t row, __m256 products, float norm) {
  __m256 own = _mm256_loadu_ps(index.norms + row);
  __m256 room = _mm256_loadu_ps(index.widths + row) + _mm256_loadu_ps(index.blurs + row);
  __m256 cosines = _mm256_fmadd_ps(_mm256_loadu_ps(index.gains + row), products, room);
  return own * (own * (1 - index.slack) - 2 * norm * cosines);
}

WIDE inline float Least(__m256 values) {
  __m128 four = _mm_min_ps(_mm256_castps256_ps128(values), _mm256_extractf128_ps(values, 1));
  __m128 two = _mm_min_ps(four, _mm_movehl_ps(four, four));
  return _mm_cvtss_f32(_mm_min_ss(two, _mm_movehdup_ps(two)));
}

// The sums of a block's rows, over some of their bytes. Rows 0 to 15 are in the even bytes.
template <int kCount>
WIDE inline void AddEntries(const uint8_t* codes, int64_t first, int64_t stop, const Query* queries,
                            __m256i (&sums)[kCount][4]) {
  __m256i whole[kCount] = {}, odd[kCount] = {};
  const __m256i nibble = _mm256_set1_epi8(15);
  const uint8_t* tables[kCount];
  for (int q = 0; q < kCount; ++q) tables[q] = queries[q].tables.data();
  for (int64_t byte = first; byte < stop; ++byte) {
    __m256i both = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(codes + byte * kRows));
    __m256i halves[2] = {both & nibble, _mm256_srli_epi16(both, 4) & nibble};
#pragma GCC unroll 8
    for (int at = 0; at < 2 * kCount; ++at) {
      int q = at / 2, half = at % 2;
      auto table = reinterpret_cast<const __m128i*>(tables[q] + 32 * byte + 16 * half);
      __m256i found =
          _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(_mm_loadu_si128(table)), halves[half]);
      whole[q] = _mm256_add_epi16(whole[q], found);
      odd[q] = _mm256_add_epi16(odd[q], _mm256_srli_epi16(found, 8));
    }
  }
  for (int q = 0; q < kCount; ++q) {
    __m256i parts[2] = {_mm256_sub_epi16(whole[q], _mm256_slli_epi16(odd[q], 8)), odd[q]};
    for (int at = 0; at < 4; ++at) {
      __m256i part = parts[at / 2];
      __m128i eight = at % 2 ? _mm256_extracti128_si256(part, 1) : _mm256_castsi256_si128(part);
      sums[q][at] = _mm256_add_epi32(sums[q][at], _mm256_cvtepu16_epi32(eight));
    }
  }
}

template <int kCount>
WIDE void Scan(const Index& index, Query* queries) {
  for (int64_t block = 0; block * kRows < index.n; ++block) {
    __m256i sums[kCount][4] = {};
    const uint8_t* codes = index.codes + block * index.bytes * kRows;
    for (int64_t first = 0; first < index.bytes; first += kSummed) {
      AddEntries<kCount>(codes, first, std::min(first + kSummed, index.bytes), queries, sums);
    }
    for (int q = 0; q < kCount; ++q) {
      Query& query = queries[q];
      __m256 least = _mm256_set1_ps(kFar);
      for (int at = 0; at < 4; ++at) {
        int64_t row = block * kRows + 8 * at;
        __m256 products = _mm256_cvtepi32_ps(sums[q][at]) * query.step + query.offset;
        _mm256_storeu_ps(query.products.data() + row, products);
        least = _mm256_min_ps(least, QuickBounds(index, row, products, query.norm));
      }
      query.least[block] = Least(least);
    }
  }
}

// The same as `upper_cosines` in codes/_estimates.py, for an estimate that may be too high.
WIDE inline float Bound(const Index& index, const Query& query, int64_t row) {
  double r = std::min(1.f, index.gains[row] * query.products[row] + index.blurs[row]);
  double w = index.widths[row], own = index.norms[row], norm = query.norm;
  double cosine = (r + w * std::sqrt(std::max(w * w + (1 - r) * (1 + r), 0.))) / (1 + w * w);
  return float((own * own + norm * norm) * (1 - index.slack) - 2 * own * norm * cosine) -
         index.underflow;
}

template <typename Real>
WIDE inline Real SquaredGap(const float* point, Real scale, const float* query, int64_t d) {
  Real total = 0;
#pragma omp simd reduction(+ : total) simdlen(32)
  for (int64_t j = 0; j < d; ++j) {
    Real gap = point[j] * scale - query[j];
    total += gap * gap;
  }
  return total;
}

WIDE inline double Measure(const Index& index, const float* query, int64_t row) {
  const float* point = index.points + row * index.d;
  double scale = 1;
  if (index.is_cosine) {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t j = 0; j < index.d; ++j) total += double(point[j]) * point[j];
    scale = 1 / std::sqrt(total);
  }
  float quick = SquaredGap<float>(point, float(scale), query, index.d);
  bool is_in_range = quick > 1e-24f && quick < kFar && scale > 1e-30;
  return is_in_range ? quick : SquaredGap<double>(point, scale, query, index.d);
}

class Ranking {
 public:
  Ranking(const Index& index, const Query& query, int64_t count)
      : index_(index), query_(query), count_(count) {}

  // The blocks with the least bounds give a first limit, which rules out most of the others.
  WIDE int64_t Run(double* squares, int32_t* rows) {
    std::vector<float> least = query_.least;
    auto last = least.begin() + std::min<int64_t>(3 * count_, least.size() - 1);
    std::nth_element(least.begin(), last, least.end());
    float first = last + 1 == least.end() ? kFar : *last;
    Collect(-kFar, first);
    MeasureUpTo(count_);
    float own = query_.norm * query_.norm * (1 - index_.slack) - 2 * index_.underflow;
    if (first < Limit() - own) Collect(first, float(Limit() - own));
    MeasureUpTo(index_.n);
    std::sort_heap(best_.begin(), best_.end());
    for (size_t at = 0; at < best_.size(); ++at) std::tie(squares[at], rows[at]) = best_[at];
    return measured_;
  }

 private:
  double Limit() const { return int64_t(best_.size()) < count_ ? kFar : best_.front().first; }

  // The rows whose quick bounds lie in (low, high].
  WIDE void Collect(float low, float high) {
    double limit = Limit();
    for (int64_t block = 0; block * kRows < index_.n; ++block) {
      if (query_.least[block] > high) continue;
      for (int64_t row = block * kRows; row < (block + 1) * kRows; row += 8) {
        __m256 products = _mm256_loadu_ps(query_.products.data() + row);
        __m256 bounds = QuickBounds(index_, row, products, query_.norm);
        for (int found = _mm256_movemask_ps(__m256((bounds > low) & (bounds <= high))); found;
             found &= found - 1) {
          int64_t own = row + __builtin_ctz(found);
          float bound = own < index_.n ? Bound(index_, query_, own) : kFar;
          if (bound < limit) waiting_.emplace_back(bound, own);
        }
      }
    }
    std::make_heap(waiting_.begin(), waiting_.end(), std::greater<>());
  }

  WIDE void MeasureUpTo(int64_t most) {
    while (!waiting_.empty() && measured_ < most && waiting_.front().first < Limit()) {
      int32_t row = waiting_.front().second;
      std::pop_heap(waiting_.begin(), waiting_.end(), std::greater<>());
      waiting_.pop_back();
      if (!waiting_.empty()) {
        const float* next = index_.points + waiting_.front().second * index_.d;
        for (int64_t j = 0; j < index_.d; j += 16) __builtin_prefetch(next + j);
      }
      ++measured_;
      best_.emplace_back(Measure(index_, query_.point, row), row);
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

// For each query: its `count` nearest rows, their squared distances, and how many rows it read.
extern "C" const char* jlrp_search(const Index* given, const float* points, const float* images,
                                   const float* norms, int64_t queries, int64_t count,
                                   double* squares, int32_t* rows, int64_t* measured) try {
  const Index& index = *given;
  int64_t blocks = (index.n + kRows - 1) / kRows;
  std::vector<float> exact(32 * index.bytes);
  std::vector<Query> group(queries < kTogether ? 1 : kTogether);
  for (Query& query : group) {
    query.tables.resize(32 * index.bytes);
    query.products.resize(blocks * kRows);
    query.least.resize(blocks);
  }
  for (int64_t first = 0, size; first < queries; first += size) {
    size = queries - first < kTogether ? 1 : kTogether;
    for (int64_t q = 0; q < size; ++q) {
      group[q].point = points + (first + q) * index.d;
      group[q].norm = norms[first + q];
      Tabulate(index, images + (first + q) * index.k, group[q], exact);
    }
    size == 1 ? Scan<1>(index, group.data()) : Scan<kTogether>(index, group.data());
    for (int64_t q = 0, at = first; q < size; ++q, ++at) {
      measured[at] = Ranking(index, group[q], count).Run(squares + at * count, rows + at * count);
    }
  }
  return nullptr;
} catch (const std::bad_alloc&) {
  return kNoMemory;
}

#endif
