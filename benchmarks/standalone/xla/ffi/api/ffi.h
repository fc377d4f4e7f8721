// As much of XLA's interface as the kernels use, so that they can run without XLA.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#define XLA_FFI_DEFINE_HANDLER_SYMBOL(...)

namespace xla::ffi {

template <class T>
struct Span {
  T* values;
  size_t length;
  T* begin() const { return values; }
  T* end() const { return values + length; }
  size_t size() const { return length; }
  T& operator[](size_t i) const { return values[i]; }
};

struct AnyBuffer {
  void* data;
  Span<const int64_t> shape;
  void* untyped_data() const { return data; }
  Span<const int64_t> dimensions() const { return shape; }
};

struct RemainingArgs {
  std::vector<AnyBuffer> buffers;
  size_t size() const { return buffers.size(); }
  template <class T>
  std::optional<T> get(size_t i) const {
    return buffers.at(i);
  }
};

struct RemainingRets : RemainingArgs {
  template <class T>
  std::optional<std::optional<T>> get(size_t i) const {
    return buffers.at(i);
  }
};

// It claims to have `threads`, but starts none, so the caller runs every task in turn.
struct ThreadPool {
  int64_t threads;
  int64_t num_threads() const { return threads; }
  void Schedule(std::function<void()>) const {}
};

struct Error {
  std::string message;
  static Error Success() { return {}; }
  static Error InvalidArgument(std::string message) { return {message}; }
};

}  // namespace xla::ffi
