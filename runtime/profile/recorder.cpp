// The recorder's start-up, its interface to linked locks, and what it does at fork and dlclose.
#include <sys/auxv.h>
#include <utility>

#include "../preload/exports.hpp"
#include "../preload/forwarding.hpp"
#include "holds.hpp"
#include "known_locks.hpp"
#include "modules.hpp"
#include "waits.hpp"

namespace spinpark::detail::profile {
namespace {

// The headers' enumerations go into the file as they are.
static_assert(static_cast<int>(detail::lock_kind::gate) == static_cast<int>(lock_kind::gate));
static_assert(static_cast<int>(detail::lock_mode::upgrade) == static_cast<int>(lock_mode::upgrade));

void will_acquire(const void* lock, detail::lock_mode mode, caller site,
                  std::uintptr_t fiber) noexcept {
  const std::uint64_t word = hold_word(lock, mode);
  if (fiber != 0 || !push_quickly(word, site)) push_hold(word, site, fiber);
}

int release(const void* lock, std::uintptr_t fiber, int (*unlock)(void*), void* context) {
  if (fiber == 0 && pop_quickly(lock)) return unlock(context);
  return release_hold(lock, fiber, unlock, context);
}

constexpr recorder_v1 interface {
  will_acquire, drop_hold, convert_hold, release, begin_wait, will_park, will_yield, end_wait,
      forget_lock, name_lock
};

void before_fork() noexcept {
  enter_deferred_wait();  // Or both processes would.
  set_record_aside();
}

void in_fork_child() noexcept {
  file.enter_process();
  open_questions = {};
  take_record_in_child();
}

constinit next_function<int(void*)> next_dlclose{"dlclose"};

// A library's constructor may need the recorder before ours has run.
[[gnu::constructor]] void start() noexcept {
  static constinit bool has_run = false;
  if (std::exchange(has_run, true)) return;
  next_dlclose.resolve();
  const char* path = secure_getenv(path_variable);
  if (path == nullptr || path[0] == '\0' || !file.open(path)) return;
  file.enter_process();
  locate(getauxval(AT_PHDR));  // Finds the program's path before it can enter a sandbox.
  pthread_atfork(before_fork, take_record_back, in_fork_child);
  __atomic_store_n(&recorder, &interface, __ATOMIC_RELEASE);
}

[[gnu::destructor]] void note_exit() noexcept {
  enter_deferred_wait();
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

// Another library may be loaded at the same address.
SPINPARK_ENTRY int spinpark_dlclose(void* library) {
  using function = int (*)(void*);
  const int result = reinterpret_cast<function>(profile::next_dlclose.resolve())(library);
  profile::add(profile::module_epoch, 1);
  profile::forget_busy_sites();
  return result;
}

SPINPARK_EXPORT_MERGED(dlclose, SPINPARK_FIRST_GLIBC);
