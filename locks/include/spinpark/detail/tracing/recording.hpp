// What the locks tell the profile recorder, which is in libspinpark-profile.so if anywhere.
// Programs are built against this interface and meet later recorders, so it never changes.
#pragma once

#include <dlfcn.h>
#include <array>
#include <cstdint>
#include <cstdlib>

#include <spinpark/detail/waiter.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

enum class lock_kind : std::uint8_t {
  mutex = 1,
  recursive_mutex,
  rwlock,
  spin_lock,
  semaphore,
  synchronizer,
  condition,
  gate,
};

enum class lock_mode : std::uint8_t { exclusive, shared, upgradable, upgrade };

struct semaphore_rules {};  // A base that makes a synchronizer show as a semaphore.

// Tells the recorder where to find the mark of a pthread object.
enum class pthread_type : std::uint8_t { none, mutex, rwlock };

// Set by the recorder in a byte of the lock that starts as zero. A lock without it is new, whatever
// was at its address before.
inline constexpr std::uint8_t recorder_mark = 128;

struct wait_subject {
  const void* lock;
  const void* mark;  // The byte for `recorder_mark`, or null.
  lock_kind kind;
  lock_mode mode = lock_mode::exclusive;
  bool is_behind_writers = false;
};

// One wait, on the waiter's stack.
struct wait_note {
  wait_subject subject;
  nanoseconds start;
  std::uintptr_t fiber;
  bool is_timed;
  bool is_linked;
  std::array<std::uint64_t, 8> recorder_state;
};

// Who is taking a lock.
struct caller {
  const void* return_address;
  const void* stack_pointer;
};

// Of the function that this is inlined into.
#define SPINPARK_DETAIL_CALLER \
  ::spinpark::detail::caller { __builtin_return_address(0), __builtin_dwarf_cfa() }

// `fiber` is the running fiber's id, or zero on a plain thread.
struct recorder_v1 {
  // Before any attempt, so that the work is outside the critical section.
  void (*will_acquire)(const void* lock, lock_mode, caller, std::uintptr_t fiber) noexcept;
  void (*did_not_acquire)(const void* lock, std::uintptr_t fiber) noexcept;
  void (*converted)(const void* lock, lock_mode, std::uintptr_t fiber) noexcept;
  // Calls `unlock(context)`, and returns its result: zero if it released the lock.
  int (*release)(const void* lock, std::uintptr_t fiber, int (*unlock)(void*), void* context);

  void (*begin_wait)(wait_note&) noexcept;
  void (*will_park)(wait_note&) noexcept;
  void (*will_yield)() noexcept;  // In the thread's wait for a spin lock, if it has one.
  // `latest` is the waiter's last reading of the clock.
  void (*end_wait)(wait_note&, bool succeeded, nanoseconds latest) noexcept;

  // Whatever was at this address is gone.
  void (*forget)(const void* lock) noexcept;
  void (*set_name)(const void* lock, const void* mark, pthread_type, const char* name) noexcept;
};

// Beside recorder_v1, and only while the order of locks is recorded. It never changes either.
struct recorder_v2 {
  // After will_acquire. `mark` is as in a wait_subject; a try or a timed wait `may_fail`.
  void (*note_order)(const void* lock, const void* mark, bool may_fail,
                     std::uintptr_t fiber) noexcept;
};

[[gnu::visibility("hidden")]] inline constinit const recorder_v2* order_recorder = nullptr;

#if defined(SPINPARK_DETAIL_PRELOAD)

inline constexpr bool is_linked_engine = false;
#if defined(SPINPARK_DETAIL_RECORDER)
inline constinit const recorder_v1* recorder = nullptr;
#else
inline constexpr const recorder_v1* recorder = nullptr;
#endif

#else

inline constexpr bool is_linked_engine = true;

// Null unless profiling. Each module has its own, which it reaches in one load.
[[gnu::visibility("hidden")]] extern const recorder_v1* recorder;

#if defined(SPINPARK_DETAIL_DEFINES)
[[gnu::used]] inline constinit const recorder_v1* recorder = nullptr;

// Not a weak reference, which the linker resolves for good in a program that is not PIE.
[[gnu::visibility("hidden")]] inline void find_recorder() noexcept {
  if (secure_getenv("SPINPARK_PROFILE") != nullptr) {
    if (void* connect = dlsym(RTLD_DEFAULT, "spinpark_recorder_v1")) {
      recorder = reinterpret_cast<const recorder_v1* (*)()>(connect)();
    }
    if (void* connect = dlsym(RTLD_DEFAULT, "spinpark_recorder_v2")) {
      order_recorder = reinterpret_cast<const recorder_v2* (*)()>(connect)();
    } else {
      dlerror();  // NOLINT(concurrency-mt-unsafe): it is per thread. The error is not the
                  // program's.
    }
  }
}

[[gnu::visibility("hidden")]] inline bool has_sought_recorder = false;

// Before the module's own constructors, which may take locks or name them. Each file has a copy.
[[gnu::constructor(101)]] static void find_recorder_first() noexcept {
  if (has_sought_recorder) return;
  has_sought_recorder = true;
  find_recorder();
}
#endif

#endif

[[gnu::always_inline]] inline bool is_recording() noexcept {
  return __builtin_expect(static_cast<long>(recorder != nullptr), 0) != 0;
}

// Runs `tell(*recorder)` if there is one.
template <class Tell>
[[gnu::always_inline]] inline void tell_recorder(Tell tell) noexcept {
  if (const recorder_v1* found = recorder) [[unlikely]] {
    tell(*found);
  }
}

inline std::uintptr_t running_fiber_id() noexcept {
  const waiter self = waiter::current();
  return self.is_fiber() ? self.id() : 0;
}

// Out of line, so that fast paths stay small. The return address is the holder's call site.
[[gnu::visibility("hidden")]] void record_attempt(const void* lock, lock_mode mode,
                                                  const void* mark, bool may_fail) noexcept;
[[gnu::visibility("hidden")]] void record_failure(const void* lock) noexcept;
[[gnu::visibility("hidden")]] void record_release(const void* lock, int (*unlock)(void*),
                                                  void* context) noexcept;

#if defined(SPINPARK_DETAIL_DEFINES)
SPINPARK_DETAIL_ONCE void record_attempt(const void* lock, lock_mode mode, const void* mark,
                                         bool may_fail) noexcept {
  const caller site = SPINPARK_DETAIL_CALLER;
  tell_recorder([&](auto& told) { told.will_acquire(lock, mode, site, running_fiber_id()); });
  if (order_recorder != nullptr)
    order_recorder->note_order(lock, mark, may_fail, running_fiber_id());
}

SPINPARK_DETAIL_ONCE void record_failure(const void* lock) noexcept {
  tell_recorder([&](auto& told) { told.did_not_acquire(lock, running_fiber_id()); });
}

SPINPARK_DETAIL_ONCE void record_release(const void* lock, int (*unlock)(void*),
                                         void* context) noexcept {
  const recorder_v1* found = recorder;
  if (found != nullptr) {
    found->release(lock, running_fiber_id(), unlock, context);
  } else {
    unlock(context);  // Another module's copy of the caller, before this one's start-up.
  }
}
#endif

template <class Release>
[[gnu::noinline]] void record_release(const void* lock, Release release) noexcept {
  constexpr auto unlock = [](void* context) {
    (*static_cast<Release*>(context))();
    return 0;
  };
  record_release(lock, unlock, &release);
}

inline void record_conversion(const void* lock, lock_mode mode) noexcept {
  tell_recorder([&](auto& told) { told.converted(lock, mode, running_fiber_id()); });
}

inline void record_name(const void* lock, const void* mark, pthread_type type,
                        const char* name) noexcept {
  tell_recorder([&](auto& told) { told.set_name(lock, mark, type, name); });
}

// For a lock that has no room for a mark: call when one begins or ends its life.
constexpr void record_new_life(const void* lock) noexcept {
  if (!__builtin_is_constant_evaluated()) tell_recorder([&](auto& told) { told.forget(lock); });
}

// Has no destructor, because thread cancellation may skip it.
class recorded_wait {  // NOLINT(*-member-init): `note_` is set and read only when recording.
 public:
  void begin(const wait_subject& subject, nanoseconds start, bool is_timed) noexcept {
    tell_recorder([&](const recorder_v1& told) {
      told_ = &told;
      note_ = {subject, start, running_fiber_id(), is_timed, is_linked_engine, {}};
      told.begin_wait(note_);
    });
  }

  void will_park() noexcept {
    if (told_ != nullptr) told_->will_park(note_);
  }

  void end(bool succeeded, nanoseconds latest) noexcept {
    if (told_ != nullptr) told_->end_wait(note_, succeeded, latest);
    told_ = nullptr;
  }

  void end(bool succeeded) noexcept {
    if (told_ != nullptr) end(succeeded, now());
  }

 private:
  const recorder_v1* told_ = nullptr;
  wait_note note_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
