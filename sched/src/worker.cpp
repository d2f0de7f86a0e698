// Running fibers, and switching between them.
#include "worker.hpp"

#include <cxxabi.h>
#include <algorithm>
#include <mutex>
#include <new>
#include <utility>

#include <boost/context/detail/fcontext.hpp>

#include <spinpark/sched/this_fiber.hpp>

#include "crew.hpp"
#include "lifecycle.hpp"

#if __has_cpp_attribute(gnu::noipa)
#define SPINPARK_OPAQUE [[gnu::noipa]]
#else
#define SPINPARK_OPAQUE [[gnu::noinline]]
#endif

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

// Boost.Context's bare switch. Its `fiber` class would add a record and a handler to every stack.
namespace fcontext = boost::context::detail;

[[gnu::tls_model("initial-exec")]] constinit thread_local worker* thread_worker = nullptr;

// How often a busy worker turns to its timers and I/O. Counting switches is cheaper than reading
// the clock at each, so the count adapts to how long fibers run.
constexpr nanoseconds chore_period = 50 * microsecond;
constexpr int most_switches_per_round = 64;

}  // namespace

SPINPARK_OPAQUE worker* this_worker() noexcept {
  asm volatile("" ::: "memory");
  return thread_worker;
}

SPINPARK_OPAQUE context* running_fiber() noexcept {
  asm volatile("" ::: "memory");
  return thread_worker != nullptr ? thread_worker->fiber() : nullptr;
}

SPINPARK_OPAQUE int* errno_location() noexcept {
  asm volatile("" ::: "memory");
  return __errno_location();
}

void forget_this_worker() noexcept { thread_worker = nullptr; }

worker::worker(crew& team, std::size_t index, bool is_alone) noexcept
    : team_(team), index_(index), next_victim_(index), stacks_(team.stacks()), queue_(!is_alone) {}

// ---- Switching

inline context* worker::pop() noexcept {
  if (!has_ready_fibers()) return nullptr;
  const std::lock_guard held(queue_);
  return queue_.pop();
}

inline context& worker::next_or_home() noexcept {
  context* next = --switches_left_ > 0 ? pop() : nullptr;
  return next != nullptr ? *next : home_;
}

// Inlined, because ThreadSanitizer's idea of the stack changes in here.
[[gnu::always_inline]] inline void worker::announce_switch() noexcept {
  if (has_asan()) {
    __sanitizer_start_switch_fiber(departed_->has_ended ? nullptr : &departed_->asan_fake_stack,
                                   running_->stack_bottom, running_->stack_size);
  }
  if (has_tsan()) {
    void* const worker_order = reinterpret_cast<void*>(thread_pointer());  // See annotations.hpp.
    __tsan_release(departed_);
    __tsan_release(worker_order);
    __tsan_switch_to_fiber(running_->tsan_fiber, 0);
    __tsan_acquire(worker_order);
  }
}

[[gnu::noinline]] void worker::confirm_switch() noexcept {
  if (has_asan()) {
    __sanitizer_finish_switch_fiber(running_->asan_fake_stack, &departed_->stack_bottom,
                                    &departed_->stack_size);
    if (departed_->has_ended) {
      __asan_unpoison_memory_region(departed_->stack_bottom, departed_->stack_size);
    }
  }
  if (has_tsan() && departed_->has_ended) __tsan_destroy_fiber(departed_->tsan_fiber);
}

// What runs first on the far side of a switch.
struct worker::arrival {
  // errno and the exceptions in flight belong to the fiber, so they are put back here.
  static fcontext::transfer_t complete(fcontext::transfer_t from) noexcept {
    worker& host = *static_cast<worker*>(from.data);
    context& departed = *host.departed_;
    context& self = *host.running_;
    if (host.is_sanitized_) [[unlikely]] {
      host.confirm_switch();
    }
    departed.registers = from.fctx;
    self.host = &host;
    if (host.held_ != nullptr) {
      host.held_->unlock();
    } else if (departed.has_ended) {
      host.stacks_.give_back(static_cast<std::byte*>(const_cast<void*>(departed.stack_bottom)));
    }
    *host.exceptions_ = self.exceptions;
    *host.errno_ = self.error;
    return from;
  }

  static void fiber_base(fcontext::transfer_t from) noexcept;
};

// When this returns, `this` may be another thread's worker.
[[gnu::always_inline]] inline void worker::switch_to(context& next, switch_lock* held) noexcept {
  running_->error = *errno_;
  running_->exceptions = *exceptions_;
  departed_ = std::exchange(running_, &next);
  held_ = held;
  if (is_sanitized_) [[unlikely]] {
    announce_switch();
  }
  // The second form ends in a return instruction, so the processor's stack of predicted returns
  // stays in step. It cannot start a fiber.
  if (next.host == nullptr) {
    fcontext::jump_fcontext(next.registers, this);
  } else {
    fcontext::ontop_fcontext(next.registers, this, arrival::complete);
  }
}

void worker::suspend(switch_lock& held) noexcept { switch_to(next_or_home(), &held); }

// The queue grows no longer, so nobody needs to be told.
[[gnu::always_inline]] inline void worker::yield() noexcept {
  const bool chores_are_due = --switches_left_ <= 0;
  if (!chores_are_due && !has_ready_fibers()) return;
  queue_.lock();
  context* next = chores_are_due ? nullptr : queue_.pop();
  queue_.push(*running_);
  switch_to(next != nullptr ? *next : home_, &queue_);
}

// ---- The two ends of a fiber's life

// The outermost frame. It tells unwinders that it has no caller.
[[gnu::noinline]] void worker::arrival::fiber_base(fcontext::transfer_t from) noexcept {
#if defined(__GCC_HAVE_DWARF2_CFI_ASM) && defined(__x86_64__)
  asm volatile(".cfi_undefined rip" ::: "memory");
#elif defined(__GCC_HAVE_DWARF2_CFI_ASM)
  asm volatile(".cfi_undefined x30" ::: "memory");
#endif
  complete(from);
  context& self = *static_cast<worker*>(from.data)->running_;
  observe(&self);  // The spawn, and the end of the stack's last fiber.

  run_to_end(self);

  self.has_ended = true;
  self.host->switch_to(self.host->next_or_home(), nullptr);
  __builtin_unreachable();
}

context& worker::prepare(std::byte* stack, std::size_t size, task& job) noexcept {
  // Stacks are whole pages apart, so without an offset all their tops would share cache sets.
  constexpr std::uintptr_t offsets = 23;
  const std::size_t offset = reinterpret_cast<std::uintptr_t>(stack) / 4096 % offsets * 64;
  const std::size_t usable = size - offset - sizeof(context);
  context& fiber = *new (stack + usable) context;
  fiber.job = &job;
  fiber.stack_bottom = stack;
  fiber.stack_size = usable;
  fiber.registers = fcontext::make_fcontext(&fiber, usable, arrival::fiber_base);
  if (has_tsan()) fiber.tsan_fiber = __tsan_create_fiber(0);
  publish(&fiber);
  return fiber;
}

// ---- The worker's own loop

void worker::do_chores() noexcept {
  const nanoseconds time = now();
  const nanoseconds round = time - std::exchange(last_round_, time);
  if (round < chore_period / 2) {
    switches_per_round_ = std::min(2 * switches_per_round_, most_switches_per_round);
  } else if (round > 2 * chore_period) {
    switches_per_round_ =
        std::max(1, static_cast<int>(switches_per_round_ * 2 * chore_period / round));
  }
  switches_left_ = switches_per_round_;

  collect_inbox();
  timers_.fire_due(time);
  if (time - last_poll_ < chore_period) return;
  tended_at_.store(time, std::memory_order_relaxed);
  if (io().has_requests()) {
    io().poll();
    last_round_ = now();  // The kernel's time says nothing of how long fibers run.
  }
  last_poll_ = last_round_;
  balance(time);
}

void worker::run() noexcept {
  thread_worker = home_.host = this;
  errno_ = errno_location();
  exceptions_ = reinterpret_cast<exception_state*>(abi::__cxa_get_globals());
  if (has_tsan()) home_.tsan_fiber = __tsan_get_current_fiber();
  while (find_work()) {
    while (context* next = pop()) {
      switch_to(*next, nullptr);
      if (switches_left_ <= 0) do_chores();
    }
  }
  thread_worker = nullptr;
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers

SPINPARK_OPAQUE void spinpark::sched::yield() noexcept {
  asm volatile("" ::: "memory");
  detail::fibers::worker* host = detail::fibers::thread_worker;
  if (host == nullptr) return detail::yield_cpu();
  host->yield();
}
