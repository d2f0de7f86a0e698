// A number that differs between a process and each of its ancestors, however it was forked.
#pragma once

#include <sys/types.h>
#include <atomic>
#include <cstdint>

#include <spinpark/detail/platform.hpp>

namespace spinpark::detail {

// A page that the kernel wipes at each fork gives that, but takes two system calls to set up.
// Without one, the number is the process's id. A fork handler notes that, and it is also in glibc's
// record of the main thread. Only a _Fork() by another thread, or a bare clone, is then missed.
class fork_generation {
 public:
  // Never zero.
  std::uint32_t current() noexcept {
    std::atomic<std::uint32_t>* wiped = wiped_on_fork_.load(std::memory_order_acquire);
    if (wiped == nullptr) return by_process_id();
    std::uint32_t generation = wiped->load(std::memory_order_relaxed);
    if (generation != 0) return generation;
    const std::uint32_t next = newest_.fetch_add(1) + 1;
    return wiped->compare_exchange_strong(generation, next) ? next : generation;
  }

  // Before the first current(), and only in the main thread, whose record is never freed.
  void watch_main_thread(const pid_t* id) noexcept {
    newest_.store(static_cast<std::uint32_t>(*id));
    main_thread_id_.store(id);
  }

  // For the first of the child's fork handlers.
  void enter_child(const pid_t* own_id) noexcept {
    if (wiped_on_fork_.load() != nullptr) return;
    if (own_id != main_thread_id_.load()) main_thread_id_.store(nullptr);
    newest_.store(static_cast<std::uint32_t>(*own_id));
  }

  void use_wiped_page() noexcept {
    auto* wiped = static_cast<std::atomic<std::uint32_t>*>(map_memory(sizeof newest_));
    if (wiped == nullptr ||
        system_call(SYS_madvise, argument(wiped), sizeof newest_, MADV_WIPEONFORK) != 0) {
      return;
    }
    // With no other thread there is no waiter to keep, and the page fault can be put off.
    if (!is_single_threaded()) wiped->store(by_process_id(), std::memory_order_relaxed);
    wiped_on_fork_.store(wiped, std::memory_order_release);  // Pairs with current().
  }

 private:
  std::uint32_t by_process_id() noexcept {
    const std::uint32_t newest = newest_.load(std::memory_order_relaxed);
    const pid_t* record = main_thread_id_.load(std::memory_order_relaxed);
    const pid_t id = record != nullptr ? __atomic_load_n(record, __ATOMIC_RELAXED) : 0;
    if (id <= 0 || static_cast<std::uint32_t>(id) == newest) return newest;  // Zero once it exits.
    newest_.store(static_cast<std::uint32_t>(id), std::memory_order_relaxed);
    return static_cast<std::uint32_t>(id);
  }

  std::atomic<std::atomic<std::uint32_t>*> wiped_on_fork_{nullptr};
  std::atomic<const pid_t*> main_thread_id_{nullptr};
  std::atomic<std::uint32_t> newest_{1};
};

inline constinit fork_generation process_generation;

}  // namespace spinpark::detail
