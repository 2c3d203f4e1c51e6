// Runs the search on arrays from standard input, each after its length in bytes, for test_neon.py.
#include <cstdio>

#include "search.cc"

template <typename T>
std::vector<T> Read() {
  int64_t bytes = 0;
  if (std::fread(&bytes, 8, 1, stdin) != 1) std::abort();
  std::vector<T> values(bytes / sizeof(T));
  if (std::fread(values.data(), 1, bytes, stdin) != size_t(bytes)) std::abort();
  return values;
}

template <typename T>
void Write(const std::vector<T>& values) {
  std::fwrite(values.data(), sizeof(T), values.size(), stdout);
}

int main() {
  Index index = Read<Index>()[0];
  auto codes = Read<uint8_t>();
  auto bases = Read<float>(), slopes = Read<float>(), reaches = Read<float>();
  auto numbers = Read<Row>();
  auto points = Read<float>(), levels = Read<float>();
  index.codes = codes.data();
  index.bases = bases.data();
  index.slopes = slopes.data();
  index.reaches = reaches.data();
  index.rows = numbers.data();
  index.points = points.data();
  index.levels = levels.data();

  auto queries = Read<double>();
  auto sketches = Read<float>();
  auto norms = Read<double>(), shifts = Read<double>();
  int64_t total = norms.size(), count = Read<int64_t>()[0];
  std::vector<double> costs(total * count);
  std::vector<int32_t> rows(total * count);
  std::vector<int64_t> measured(total);
  bool is_done = jlrp_search(&index, queries.data(), sketches.data(), norms.data(), shifts.data(),
                             total, count, costs.data(), rows.data(), measured.data());
  std::fputs(jlrp_search_instructions(), stderr);
  Write(costs);
  Write(rows);
  Write(measured);
  return !is_done;
}
