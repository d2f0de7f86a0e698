// Passes a call on an object that is not ours to the next definition.
#pragma once

#include <atomic>

#include <spinpark/detail/statistics.hpp>

#include "census.hpp"
#include "loaded_symbols.hpp"
#include "settings.hpp"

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
    void* const address = shortcut_.load(std::memory_order_relaxed);
    if (address == nullptr) [[unlikely]] {
      return count_and_call(arguments..., *this);
    }
    return reinterpret_cast<pointer>(address)(arguments...);
  }

  [[gnu::always_inline]] int call_uncounted(Arguments... arguments) {
    void* const address = address_.load(std::memory_order_relaxed);
    if (address == nullptr) [[unlikely]] {
      return resolve_and_call(arguments..., *this);
    }
    return reinterpret_cast<pointer>(address)(arguments...);
  }

  auto function() noexcept { return reinterpret_cast<pointer>(resolve()); }

  void* resolve() noexcept { return resolve_next(address_, name_, version_); }

 private:
  using pointer = int (*)(Arguments...);

  // `next` comes last, so that the other arguments stay in their registers.
  [[gnu::noinline]] static int resolve_and_call(Arguments... arguments, next_function& next) {
    return next.function()(arguments...);
  }

  [[gnu::noinline]] static int count_and_call(Arguments... arguments, next_function& next) {
    if (!census::note_call()) count(event::forwarded);
    if (settings.will_never_count_forwarded.load(std::memory_order_relaxed)) {
      resolve_next(next.shortcut_, next.name_, next.version_);
    }
    return next.call_uncounted(arguments...);
  }

  const char* name_;
  const char* version_;
  std::atomic<void*> address_{nullptr};
  std::atomic<void*> shortcut_{nullptr};  // The same, once calls are known not to be counted.
};

}  // namespace spinpark::detail
