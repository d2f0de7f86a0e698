// Passes a call on an object that is not ours to the next definition.
#pragma once

#include <atomic>

#include <spinpark/detail/statistics.hpp>

#include "loaded_symbols.hpp"

namespace spinpark::detail {

template <class Signature>
class next_function;

template <class... Arguments>
class next_function<int(Arguments...)> {
 public:
  // With a `version`, it is libc's own: an interposer may not know the old ABI.
  constexpr explicit next_function(const char* name, const char* version = nullptr) noexcept
      : name_(name), version_(version) {}

  [[gnu::always_inline]] int operator()(Arguments... arguments) {
    void* address = address_.load(std::memory_order_relaxed);
    if (address == nullptr || process_statistics.enabled.load(std::memory_order_relaxed))
        [[unlikely]] {
      return count_and_call(arguments..., *this);
    }
    return reinterpret_cast<int (*)(Arguments...)>(address)(arguments...);
  }

  // For a call that is not to be counted.
  auto function() noexcept { return reinterpret_cast<int (*)(Arguments...)>(resolve()); }

  // The search takes the loader's lock, so start-up does it ahead of time. Only a call that comes
  // before our constructor has to search.
  void* resolve() noexcept {
    void* address = address_.load(std::memory_order_relaxed);
    if (address == nullptr) {
      address = version_ != nullptr ? find_in_libc(name_, version_) : find_next(name_);
      address_.store(address, std::memory_order_relaxed);
    }
    return address;
  }

 private:
  // `next` comes last, so that the other arguments stay in their registers.
  [[gnu::noinline]] static int count_and_call(Arguments... arguments, next_function& next) {
    count(event::forwarded);
    return next.function()(arguments...);
  }

  const char* name_;
  const char* version_;
  std::atomic<void*> address_{nullptr};
};

template <class... Functions>
void resolve_all(Functions&... functions) noexcept {
  (functions.resolve(), ...);
}

}  // namespace spinpark::detail
