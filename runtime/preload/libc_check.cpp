// Has libc's own functions set up and take a few objects on the stack, and compares every byte.
#include "libc_check.hpp"

#include <pthread.h>
#include <cstring>
#include <initializer_list>

#include "loaded_symbols.hpp"
#include "posix_condition.hpp"
#include "posix_mutex.hpp"

namespace spinpark::detail {
namespace {

template <class... Arguments>
auto in_libc(const char* name) noexcept {
  return reinterpret_cast<int (*)(Arguments...)>(find_in_libc(name));
}

template <class Object>
bool have_same_bytes(const Object& one, const Object& other) noexcept {
  return std::memcmp(one.__size, other.__size, sizeof one.__size) == 0;
}

template <class Attributes>
int word_of(const Attributes& attributes, std::size_t index = 0) noexcept {
  int word = 0;
  std::memcpy(&word, attributes.__size + index * sizeof word, sizeof word);
  return word;
}

pthread_mutexattr_t attributes_with(int (*set)(pthread_mutexattr_t*, int), int value) noexcept {
  pthread_mutexattr_t attributes{};
  pthread_mutexattr_init(&attributes);
  set(&attributes, value);
  return attributes;
}

bool mutexes_match() noexcept {
  const auto init = in_libc<pthread_mutex_t*, const pthread_mutexattr_t*>("pthread_mutex_init");
  const auto try_lock = in_libc<pthread_mutex_t*>("pthread_mutex_trylock");
  pthread_mutex_t mutex{};
  for (const int type : {PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK,
                         PTHREAD_MUTEX_ADAPTIVE_NP}) {
    const pthread_mutexattr_t attributes = attributes_with(pthread_mutexattr_settype, type);
    const int kind = word_of(attributes);
    if (!posix_mutex::is_our_kind(kind) || (kind & posix_mutex::type_mask) != type) return false;
    pthread_mutex_t held{};
    held.__data.__lock = mutex_held;
    held.__data.__count = type == PTHREAD_MUTEX_RECURSIVE ? 1 : 0;
    held.__data.__owner = this_thread_id();
    held.__data.__nusers = 1;
    held.__data.__kind = kind;
    if (init(&mutex, &attributes) != 0 || try_lock(&mutex) != 0 || !have_same_bytes(mutex, held)) {
      return false;
    }
  }
  // Setting up one of these makes system calls, so only their attributes are checked.
  for (const int protocol : {PTHREAD_PRIO_INHERIT, PTHREAD_PRIO_PROTECT}) {
    const pthread_mutexattr_t attributes = attributes_with(pthread_mutexattr_setprotocol, protocol);
    if (posix_mutex::can_initialize(word_of(attributes))) return false;
  }
  const auto robust = attributes_with(pthread_mutexattr_setrobust, PTHREAD_MUTEX_ROBUST);
  if (posix_mutex::can_initialize(word_of(robust)) ||
      (init(&mutex, &robust) == 0 && posix_mutex::is_our_kind(mutex.__data.__kind))) {
    return false;
  }
  const auto shared = attributes_with(pthread_mutexattr_setpshared, PTHREAD_PROCESS_SHARED);
  pthread_mutex_t by_us{};
  posix_mutex(&by_us).initialize(word_of(shared));
  return !posix_mutex::is_our_kind(by_us.__data.__kind) && init(&mutex, &shared) == 0 &&
         have_same_bytes(mutex, by_us);
}

bool conditions_match() noexcept {
  const auto init = in_libc<pthread_cond_t*, const pthread_condattr_t*>("pthread_cond_init");
  for (const int sharing : {PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED}) {
    for (const clockid_t clock : {CLOCK_REALTIME, CLOCK_MONOTONIC}) {
      pthread_condattr_t attributes{};
      pthread_condattr_init(&attributes);
      pthread_condattr_setpshared(&attributes, sharing);
      pthread_condattr_setclock(&attributes, clock);
      const int flags = word_of(attributes);
      pthread_cond_t condition{};
      if (flags != (sharing | clock << 1) || init(&condition, &attributes) != 0 ||
          !posix_condition(&condition).holds_only(static_cast<std::uint32_t>(flags))) {
        return false;
      }
      if (flags != 0) settings.condition_flags_offset.store(condition.__size[28] != 0 ? 28 : 36);
    }
  }
  return true;
}

bool rwlocks_match() noexcept {
  const auto init = in_libc<pthread_rwlock_t*, const pthread_rwlockattr_t*>("pthread_rwlock_init");
  constexpr int kind = PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
  for (const int sharing : {PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED}) {
    pthread_rwlockattr_t attributes{};
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, kind);
    pthread_rwlockattr_setpshared(&attributes, sharing);
    pthread_rwlock_t expected;
    std::memset(&expected, 0, sizeof expected);
    expected.__data.__flags = kind;
    expected.__data.__shared = sharing;
    pthread_rwlock_t lock{};
    if (word_of(attributes, 0) != kind || word_of(attributes, 1) != sharing ||
        init(&lock, &attributes) != 0 || !have_same_bytes(lock, expected)) {
      return false;
    }
  }
  return true;
}

bool spin_locks_match() noexcept {
  pthread_spinlock_t lock = -1;
  return in_libc<pthread_spinlock_t*, int>("pthread_spin_init")(&lock, PTHREAD_PROCESS_SHARED) ==
             0 &&
         lock == spin_unlocked &&
         in_libc<pthread_spinlock_t*>("pthread_spin_trylock")(&lock) == 0 && lock == spin_locked;
}

// A function or version that we do not replace would run glibc's code on one of our conditions or
// rwlocks. The other types can be shared with it.
bool has_unreplaced_function() noexcept {
  constexpr unsigned newest_replaced = 34;
  return libc_has_symbol_after(newest_replaced, {"pthread_cond_", "pthread_rwlock_", "cnd_"});
}

}  // namespace

bool libc_is_as_assumed() noexcept {
  return mutexes_match() && conditions_match() && rwlocks_match() && spin_locks_match() &&
         !has_unreplaced_function();
}

}  // namespace spinpark::detail
