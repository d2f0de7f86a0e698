// The recorder's start-up, its interface to linked locks, and what it does at fork and dlclose.
#include <semaphore.h>
#include <cstring>
#include <utility>

#include "../preload/exports.hpp"
#include "../preload/forwarding.hpp"
#include "../preload/message.hpp"
#include "holds.hpp"
#include "known_locks.hpp"
#include "modules.hpp"
#include "orders.hpp"
#include "waits.hpp"

extern "C" [[gnu::weak, gnu::visibility("default")]] void __tsan_init();
extern "C" [[gnu::weak, gnu::visibility("default")]] void __msan_init();

namespace spinpark::detail::profile {
namespace {

// The headers' enumerations go into the file as they are.
static_assert(static_cast<int>(detail::lock_kind::gate) == static_cast<int>(lock_kind::gate));
static_assert(static_cast<int>(detail::lock_mode::upgrade) == static_cast<int>(lock_mode::upgrade));

void will_acquire(const void* lock, detail::lock_mode mode, caller site,
                  std::uintptr_t fiber) noexcept {
  const std::uint64_t word = hold_word(lock, mode);
  if (fiber == 0 && push_quickly(word, site)) return;
  push_hold(word, site, fiber);
  if (records_orders) note_order(lock, nullptr, /*may_fail=*/true, fiber);
}

int release(const void* lock, std::uintptr_t fiber, int (*unlock)(void*), void* context) {
  if (fiber == 0 && pop_quickly(lock)) return unlock(context);
  return release_hold(lock, fiber, unlock, context);
}

constexpr recorder_v1 interface {
  will_acquire, drop_hold, convert_hold, release, begin_wait, will_park, will_yield, end_wait,
      forget_lock, name_lock
};

constexpr recorder_v2 order_interface{
    [](const void* lock, const void* mark, bool may_fail, std::uintptr_t fiber) noexcept {
      note_order(lock, mark, may_fail, fiber, /*announces_new_life=*/true);
    }};

void before_fork() noexcept {
  enter_deferred_wait();  // Or both processes would.
  set_record_aside();
}

constinit next_function<int(void*)> next_dlclose{"dlclose"};
constinit next_function<int(sem_t*, int, unsigned)> next_sem_init{"sem_init"};
constinit next_function<int(sem_t*)> next_sem_trywait{"sem_trywait"};

// These would report the recorder's own reads of stacks, and its races, as the program's errors.
const char* find_checker() noexcept {
  if (__tsan_init != nullptr) return "ThreadSanitizer";
  if (__msan_init != nullptr) return "MemorySanitizer";
  const char* preloads = secure_getenv("LD_PRELOAD");
  return preloads != nullptr && std::strstr(preloads, "vgpreload_core") != nullptr ? "Valgrind"
                                                                                   : nullptr;
}

// A library's constructor may need the recorder before ours has run.
[[gnu::constructor]] void start() noexcept {
  static constinit bool has_run = false;
  if (std::exchange(has_run, true)) return;
  const char* path = secure_getenv(path_variable);
  if (path == nullptr || path[0] == '\0') return;
  if (const char* checker = find_checker()) {
    (message() << "the recorder cannot run under " << checker << "; not recording").write();
    return;
  }
  if (!file.open(path)) return;
  records_orders = (file.head().features & feature::lock_order) != 0;
  enter_first_process();
  enter_first_modules();
  pthread_atfork(before_fork, take_record_back, take_record_in_child);
  __atomic_store_n(&recorder, &interface, __ATOMIC_RELEASE);
}

[[gnu::destructor]] void note_exit() noexcept {
  enter_deferred_wait();
  find_record(0);  // A child that ran no fork handlers must not end its parent's record.
  if (auto* process = file.find<process_record>(file.process())) {
    store(process->end, static_cast<std::uint64_t>(now()));
  }
}

}  // namespace
}  // namespace spinpark::detail::profile

using namespace spinpark::detail;

SPINPARK_ENTRY const recorder_v1* spinpark_recorder_v1() {
  profile::start();
  return recorder;
}

SPINPARK_ENTRY const recorder_v2* spinpark_recorder_v2() {
  profile::start();
  return profile::records_orders ? &profile::order_interface : nullptr;
}

// Another library may be loaded at the same address.
SPINPARK_ENTRY int spinpark_dlclose(void* library) {
  using function = int (*)(void*);
  const int result = reinterpret_cast<function>(profile::next_dlclose.resolve())(library);
  profile::add(profile::module_epoch, 1);
  profile::forget_busy_sites();
  return result;
}

// A semaphore has no room for a mark, so only this tells a new one from the last at its address.
SPINPARK_ENTRY int spinpark_sem_init(sem_t* semaphore, int is_shared, unsigned value) {
  if (is_recording()) profile::note_semaphore_init(semaphore, is_shared == 0 && value == 1);
  return profile::next_sem_init.function()(semaphore, is_shared, value);
}

SPINPARK_ENTRY int spinpark_sem_trywait(sem_t* semaphore) {
  const int result = profile::next_sem_trywait.function()(semaphore);
  if (result == 0 && is_recording()) profile::note_taker(semaphore);
  return result;
}

SPINPARK_EXPORT_MERGED(dlclose, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(sem_init, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(sem_trywait, SPINPARK_FIRST_GLIBC);
