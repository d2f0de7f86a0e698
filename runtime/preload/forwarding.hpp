// Passes a call on an object that is not ours to the next definition.
#pragma once

#include <atomic>

#include <spinpark/detail/statistics.hpp>

#include "census.hpp"
#include "loaded_symbols.hpp"

namespace spinpark::detail {

// Searches at the first call. Helgrind and DRD would take a plain store for a race.
[[gnu::cold]] inline void* remember_next(std::atomic<void*>& memory, const char* name,
                                         const char* version) noexcept {
  void* const address = find_next(name, version);
  void* none = nullptr;
  memory.compare_exchange_strong(none, address, std::memory_order_relaxed);
  return address;
}

inline void* resolve_next(std::atomic<void*>& memory, const char* name,
                          const char* version = "") noexcept {
  void* const address = memory.load(std::memory_order_relaxed);
  return address != nullptr ? address : remember_next(memory, name, version);
}

template <class Signature>
class next_function;

template <class... Arguments>
class next_function<int(Arguments...)> {
 public:
  // With no `version`, it is the default one.
  constexpr explicit next_function(const char* name, const char* version = "") noexcept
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

  void* resolve() noexcept { return resolve_next(address_, name_, version_); }

 private:
  // `next` comes last, so that the other arguments stay in their registers.
  [[gnu::noinline]] static int count_and_call(Arguments... arguments, next_function& next) {
    if (!census::note_call()) count(event::forwarded);
    return next.function()(arguments...);
  }

  const char* name_;
  const char* version_;
  std::atomic<void*> address_{nullptr};
};

}  // namespace spinpark::detail
