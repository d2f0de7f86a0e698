#include "stack_pool.hpp"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>
#include <algorithm>
#include <mutex>
#include <system_error>

#include "sanitizers.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

constexpr int advice_guard_install = 102;  // MADV_GUARD_INSTALL, from Linux 6.13.

// An emulator may accept advice and ignore it, so the kernel is asked to read a guard.
bool has_guard_advice() noexcept {
  void* page = mmap(nullptr, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (page == MAP_FAILED) return false;
  const bool works = madvise(page, 1, advice_guard_install) == 0 &&
                     system_call(SYS_faccessat, AT_FDCWD, argument(page), F_OK) == -EFAULT;
  munmap(page, 1);
  return works;
}

// The advice splits no mapping. mprotect costs two of vm.max_map_count for each stack.
bool install_guard(std::byte* guard) noexcept {
  static const bool can_advise = has_guard_advice();
  return (can_advise && madvise(guard, stack_pool::guard_size, advice_guard_install) == 0) ||
         mprotect(guard, stack_pool::guard_size, PROT_NONE) == 0;
}

std::size_t in_whole_pages(std::size_t bytes) noexcept {
  const auto page = static_cast<std::size_t>(sysconf(_SC_PAGESIZE));
  return (bytes + page - 1) / page * page;
}

template <class T>
void reserve_at_least(std::vector<T>& items, std::size_t count) {
  if (items.capacity() < count) items.reserve(2 * count);
}

// ThreadSanitizer sees the vectors being reallocated, so it must see their lock too.
struct visibly_locked {
  explicit visibly_locked(switch_lock& lock) noexcept : held(lock) {
    held.lock();
    observe(&held);
  }
  ~visibly_locked() {
    publish(&held);
    held.unlock();
  }

  switch_lock& held;
};

}  // namespace

stack_pool::stack_pool(std::size_t stack_size) : stack_size_(in_whole_pages(stack_size)) {}

stack_pool::~stack_pool() {
  for (void* slab : slabs_) munmap(slab, slab_size());
}

std::byte* stack_pool::take() {
  for (;; add_slab()) {
    const std::lock_guard held(lock_);
    std::vector<std::byte*>& source = warm_.empty() ? cold_ : warm_;
    if (source.empty()) continue;
    std::byte* stack = source.back();
    source.pop_back();
    return stack;
  }
}

void stack_pool::give_back(std::byte* stack) noexcept {
  {
    const std::lock_guard held(lock_);
    if (warm_.size() < most_warm) return warm_.push_back(stack);
  }
  madvise(stack, stack_size_, MADV_DONTNEED);
  const std::lock_guard held(lock_);
  cold_.push_back(stack);
}

void stack_pool::add_slab() {
  void* slab = mmap(nullptr, slab_size(), PROT_READ | PROT_WRITE,
                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
  if (slab == MAP_FAILED) {
    throw std::system_error(errno, std::generic_category(),
                            "spinpark::sched: out of stacks: cannot map more");
  }
  const auto guard_at = [&](std::size_t index) {
    return static_cast<std::byte*>(slab) + index * (guard_size + stack_size_);
  };
  try {
    madvise(slab, slab_size(), MADV_NOHUGEPAGE);
    for (std::size_t index = 0; index < stacks_per_slab; ++index) {
      if (install_guard(guard_at(index))) continue;
      throw std::system_error(errno, std::generic_category(),
                              "spinpark::sched: out of stacks: cannot add a guard (before Linux "
                              "6.13 each takes two of vm.max_map_count)");
    }
    const visibly_locked held(lock_);
    reserve_at_least(warm_, std::min(most_warm, (slabs_.size() + 1) * stacks_per_slab));
    reserve_at_least(cold_, (slabs_.size() + 1) * stacks_per_slab);
    slabs_.push_back(slab);
    for (std::size_t index = 0; index < stacks_per_slab; ++index) {
      cold_.push_back(guard_at(index) + guard_size);
    }
  } catch (...) {
    munmap(slab, slab_size());
    throw;
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
