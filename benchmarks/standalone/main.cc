// Runs the kernels that stdin asks for, and answers on stdout. program.py is the other end.
//
// Every item is a list: its length in bytes as an int64, and then its bytes.

#include <time.h>

#include <cstdio>
#include <cstdlib>
#include <deque>
#include <vector>

namespace {

double seconds() {
  timespec now;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

std::vector<double> timings;  // For each task, its number and its seconds.

struct TaskTimer {
  double number, began = seconds();
  ~TaskTimer() { timings.insert(timings.end(), {number, seconds() - began}); }
};

}  // namespace

#define AROUND_TASK(i) \
  const TaskTimer timer { double(i) }
#include "library.cc"

namespace {

namespace ffi = xla::ffi;
std::deque<std::vector<char>> received;  // It keeps a call's items alive.

template <class T>
ffi::Span<T> receive() {
  int64_t bytes;
  if (std::fread(&bytes, sizeof bytes, 1, stdin) != 1) std::exit(0);
  auto& item = received.emplace_back(bytes);
  if (bytes && std::fread(item.data(), bytes, 1, stdin) != 1) std::exit(1);
  return {reinterpret_cast<T*>(item.data()), bytes / sizeof(T)};
}

void send(const void* data, int64_t bytes) {
  std::fwrite(&bytes, sizeof bytes, 1, stdout);
  if (bytes) std::fwrite(data, bytes, 1, stdout);
}

}  // namespace

int main() {
  for (;; received.clear(), timings.clear()) {
    const auto name = receive<char>();
    const auto counts = receive<int64_t>();  // Of threads, inputs and outputs.
    const auto ints = receive<const int64_t>();
    const auto floats = receive<const float>();
    ffi::RemainingArgs inputs;
    ffi::RemainingRets outputs;
    std::vector<ffi::Span<char>> results;
    for (int64_t i = 0; i < counts[1] + counts[2]; ++i) {
      const auto shape = receive<const int64_t>();
      const auto data = receive<char>();
      (i < counts[1] ? inputs : outputs).buffers.push_back({data.values, shape});
      if (i >= counts[1]) results.push_back(data);
    }
    const double began = seconds();
    const ffi::Error error =
        ddnerf::run(inputs, outputs, {name.values, name.size()}, ints, floats, {counts[0]});
    timings.push_back(seconds() - began);
    send(error.message.data(), error.message.size());
    for (const auto& result : results) send(result.values, result.size());
    send(timings.data(), sizeof(double) * timings.size());
    std::fflush(stdout);
  }
}
