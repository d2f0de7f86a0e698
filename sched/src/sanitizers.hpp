// Tells AddressSanitizer and ThreadSanitizer about fibers. The references are weak, so one build of
// the library serves programs with and without them.
#pragma once

#include <cstddef>

extern "C" {
#pragma GCC visibility push(default)
[[gnu::weak]] void __sanitizer_start_switch_fiber(void** fake_stack, const void* bottom,
                                                  std::size_t size);
[[gnu::weak]] void __sanitizer_finish_switch_fiber(void* fake_stack, const void** old_bottom,
                                                   std::size_t* old_size);
[[gnu::weak]] void __asan_unpoison_memory_region(const volatile void* address, std::size_t size);
[[gnu::weak]] void* __tsan_get_current_fiber();
[[gnu::weak]] void* __tsan_create_fiber(unsigned flags);
[[gnu::weak]] void __tsan_destroy_fiber(void* fiber);
[[gnu::weak]] void __tsan_switch_to_fiber(void* fiber, unsigned flags);
[[gnu::weak]] void __tsan_acquire(void* address);
[[gnu::weak]] void __tsan_release(void* address);
#pragma GCC visibility pop
}

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

inline bool has_asan() noexcept { return __asan_unpoison_memory_region != nullptr; }
inline bool has_tsan() noexcept { return __tsan_switch_to_fiber != nullptr; }

// ThreadSanitizer does not instrument the scheduler, so these show it the orderings that a program
// may rely on: what came before a publish() happens before what follows an observe().
inline void publish(void* address) noexcept {
  if (has_tsan()) [[unlikely]] {
    __tsan_release(address);
  }
}

inline void observe(void* address) noexcept {
  if (has_tsan()) [[unlikely]] {
    __tsan_acquire(address);
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
