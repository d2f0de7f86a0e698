// What the preload replaces, behind the standard's names.
#include <dlfcn.h>
#include <threads.h>

#include "condition_scene.hpp"
#include "preload/objects.hpp"
#include "support/libc_own.hpp"

namespace soak {
namespace {

using delay = std::chrono::microseconds;
using wall_time = std::chrono::system_clock::time_point;

void succeed(int result) { require(result == 0, "a call returned an error"); }

// Whether the call succeeded. `refusal` is the only other result that it may have.
bool granted(int result, int refusal) {
  if (result != refusal) succeed(result);
  return result != refusal;
}

struct posix_mutex {
  explicit posix_mutex(const test::mutex_kind& kind = test::normal) {
    succeed(test::initialize(native, kind));
  }
  ~posix_mutex() { succeed(pthread_mutex_destroy(&native)); }

  void lock() { succeed(pthread_mutex_lock(&native)); }
  bool try_lock() { return granted(pthread_mutex_trylock(&native), EBUSY); }
  bool try_lock_for(delay most) {
    const timespec end = test::after(most, CLOCK_MONOTONIC);
    return granted(pthread_mutex_clocklock(&native, CLOCK_MONOTONIC, &end), ETIMEDOUT);
  }
  bool try_lock_until(wall_time when) {
    const timespec end = test::to_timespec(when.time_since_epoch());
    return granted(pthread_mutex_timedlock(&native, &end), ETIMEDOUT);
  }
  void unlock() { succeed(pthread_mutex_unlock(&native)); }

  pthread_mutex_t native{};
};

template <const test::mutex_kind&... Kinds>
struct mutex_of : posix_mutex {
  explicit mutex_of(random& choices) : posix_mutex(choices.pick({Kinds...})) {}
};

using replaced_mutex = mutex_of<test::normal, test::adaptive, test::recursive, test::checking>;
using forwarded_mutex = mutex_of<test::robust, test::inheriting, test::shared>;

// Some threads lock it through glibc's own code, as glibc itself may.
struct mixed_mutex : posix_mutex {
  void lock() { succeed((gettid() % 2 == 0 ? glibc_lock : pthread_mutex_lock)(&native)); }
  void unlock() { succeed((gettid() % 3 == 0 ? glibc_unlock : pthread_mutex_unlock)(&native)); }

  using operation = int (*)(pthread_mutex_t*);
  static operation in_glibc(const char* name) {
    return reinterpret_cast<operation>(test::libc_own(name));
  }
  static inline const auto glibc_lock = in_glibc("pthread_mutex_lock");
  static inline const auto glibc_unlock = in_glibc("pthread_mutex_unlock");
};

// Looked up, because calls linked to ThreadSanitizer's unversioned names would get the oldest ABI.
#define NEWEST(name) reinterpret_cast<decltype(&(name))>(dlsym(RTLD_DEFAULT, #name))
const auto cond_init = NEWEST(pthread_cond_init);
const auto cond_destroy = NEWEST(pthread_cond_destroy);
const auto cond_wait = NEWEST(pthread_cond_wait);
const auto cond_timedwait = NEWEST(pthread_cond_timedwait);
const auto cond_signal = NEWEST(pthread_cond_signal);
const auto cond_broadcast = NEWEST(pthread_cond_broadcast);
#undef NEWEST

class posix_condition {
 public:
  explicit posix_condition(random& choices)
      : clock_(choices.pick({CLOCK_REALTIME, CLOCK_MONOTONIC})) {
    succeed(test::initialize(native_, clock_, PTHREAD_PROCESS_PRIVATE, cond_init));
  }
  ~posix_condition() { succeed(cond_destroy(&native_)); }

  template <class Hold>
  void wait(Hold& held) {
    succeed(cond_wait(&native_, &held.mutex()->native));
  }

  template <class Hold>
  std::cv_status wait_for(Hold& held, delay most) {
    pthread_mutex_t* mutex = &held.mutex()->native;
    const timespec end = test::after(most, clock_);
    const int result = most.count() % 2 == 0
                           ? cond_timedwait(&native_, mutex, &end)
                           : pthread_cond_clockwait(&native_, mutex, clock_, &end);
    return granted(result, ETIMEDOUT) ? std::cv_status::no_timeout : std::cv_status::timeout;
  }

  void notify_one() { succeed(cond_signal(&native_)); }
  void notify_all() { succeed(cond_broadcast(&native_)); }

  // Starts one more waiter, and cancels it while the other actors signal. If it is woken first, it
  // passes the signal on itself.
  static void cancel_a_waiter(actor& self, posix_mutex& mutex, posix_condition& condition,
                              witness& data) {
    std::deque<actor> nobody;
    actor guest(0, nobody, self.next());
    std::thread waiter([&] {
      std::unique_lock held(mutex);
      // However the wait ends, it must end holding the mutex.
      const auto use_mutex = [&](actor* user) { data.write(*user); };
      const std::unique_ptr<actor, decltype(use_mutex)> at_the_end(&guest, use_mutex);
      condition.wait(held);
      condition.notify_one();
    });
    nap(delay(self.below(300)));
    pthread_cancel(waiter.native_handle());
    waiter.join();
    record(fault::cancellation);
  }

 private:
  pthread_cond_t native_{};
  clockid_t clock_;
};

class posix_rwlock {
 public:
  explicit posix_rwlock(int kind = PTHREAD_RWLOCK_PREFER_READER_NP) : kind_(kind) {
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, kind);
    succeed(pthread_rwlock_init(&native_, &attributes));
  }
  ~posix_rwlock() { succeed(pthread_rwlock_destroy(&native_)); }

  void lock() { succeed(pthread_rwlock_wrlock(&native_)); }
  bool try_lock() { return granted(pthread_rwlock_trywrlock(&native_), EBUSY); }
  bool try_lock_for(delay most) {
    const timespec end = test::after(most, CLOCK_MONOTONIC);
    return granted(pthread_rwlock_clockwrlock(&native_, CLOCK_MONOTONIC, &end), ETIMEDOUT);
  }
  bool try_lock_until(wall_time when) {
    const timespec end = test::to_timespec(when.time_since_epoch());
    return granted(pthread_rwlock_timedwrlock(&native_, &end), ETIMEDOUT);
  }
  void unlock() { succeed(pthread_rwlock_unlock(&native_)); }

  void lock_shared() { succeed(pthread_rwlock_rdlock(&native_)); }
  bool try_lock_shared() { return granted(pthread_rwlock_tryrdlock(&native_), EBUSY); }
  bool try_lock_shared_for(delay most) {
    const timespec end = test::after(most);
    return granted(pthread_rwlock_timedrdlock(&native_, &end), ETIMEDOUT);
  }
  void unlock_shared() { unlock(); }

  [[nodiscard]] bool admits_reader_again() const {
    return kind_ != PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
  }

 private:
  pthread_rwlock_t native_{};
  int kind_;
};

template <int Kind>
struct rwlock_of : posix_rwlock {
  rwlock_of() : posix_rwlock(Kind) {}
};

class posix_spin_lock {
 public:
  posix_spin_lock() { succeed(pthread_spin_init(&native_, PTHREAD_PROCESS_PRIVATE)); }
  ~posix_spin_lock() { succeed(pthread_spin_destroy(&native_)); }

  void lock() { succeed(pthread_spin_lock(&native_)); }
  bool try_lock() { return granted(pthread_spin_trylock(&native_), EBUSY); }
  void unlock() { succeed(pthread_spin_unlock(&native_)); }

 private:
  pthread_spinlock_t native_{};
};

struct c11_mutex {
  c11_mutex() { succeed(mtx_init(&native, mtx_timed)); }
  ~c11_mutex() { mtx_destroy(&native); }

  void lock() { succeed(mtx_lock(&native)); }
  bool try_lock() { return granted(mtx_trylock(&native), thrd_busy); }
  bool try_lock_for(delay most) { return try_lock_until(std::chrono::system_clock::now() + most); }
  bool try_lock_until(wall_time when) {
    const timespec end = test::to_timespec(when.time_since_epoch());
    return granted(mtx_timedlock(&native, &end), thrd_timedout);
  }
  void unlock() { succeed(mtx_unlock(&native)); }

  mtx_t native{};
};

class c11_condition {
 public:
  c11_condition() { succeed(cnd_init(&native_)); }
  ~c11_condition() { cnd_destroy(&native_); }

  void wait(std::unique_lock<c11_mutex>& held) {
    succeed(cnd_wait(&native_, &held.mutex()->native));
  }
  std::cv_status wait_for(std::unique_lock<c11_mutex>& held, delay most) {
    const timespec end = test::after(most);
    const int result = cnd_timedwait(&native_, &held.mutex()->native, &end);
    return granted(result, thrd_timedout) ? std::cv_status::no_timeout : std::cv_status::timeout;
  }
  void notify_one() { succeed(cnd_signal(&native_)); }
  void notify_all() { succeed(cnd_broadcast(&native_)); }

 private:
  cnd_t native_{};
};

}  // namespace

std::vector<scene_type> posix_scenes() {
  using namespace trait;
  return {
      entry<exclusive_scene<mutex_of<test::normal, test::adaptive>>>("pthread mutex",
                                                                     preloaded | forks),
      entry<exclusive_scene<mutex_of<test::recursive>, true>>("recursive pthread mutex", preloaded),
      entry<exclusive_scene<mutex_of<test::checking>>>("error-checking pthread mutex", preloaded),
      entry<exclusive_scene<mixed_mutex>>("pthread mutex shared with glibc",
                                          preloaded | forks | in_glibc),
      entry<condition_scene<posix_mutex, posix_condition>>("pthread condition", preloaded),
      entry<condition_scene<replaced_mutex, posix_condition>>("pthread condition, any mutex type",
                                                              preloaded),
      entry<condition_scene<mixed_mutex, posix_condition>>(
          "pthread condition, mutex shared with glibc", preloaded | in_glibc),
      entry<condition_scene<forwarded_mutex, posix_condition>>("pthread condition, glibc's mutex",
                                                               preloaded | in_glibc),
      entry<shared_scene<posix_rwlock>>("pthread rwlock", preloaded | naps | forks),
      entry<shared_scene<rwlock_of<PTHREAD_RWLOCK_PREFER_WRITER_NP>>>(
          "pthread rwlock, writers first", preloaded | naps | forks),
      entry<shared_scene<rwlock_of<PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP>>>(
          "pthread rwlock, nonrecursive", preloaded | naps | forks),
      entry<exclusive_scene<posix_spin_lock>>("pthread spin lock", preloaded | spins | forks),
      entry<exclusive_scene<c11_mutex>>("C11 mutex", preloaded | forks),
      entry<condition_scene<c11_mutex, c11_condition>>("C11 condition", preloaded),
      entry<lifetime_scene<posix_mutex>>("freed pthread mutex", preloaded),
      entry<lifetime_scene<posix_rwlock>>("freed pthread rwlock", preloaded | naps),
  };
}

}  // namespace soak
