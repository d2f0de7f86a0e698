// The interface against glibc's own: symbols, versions, return codes, errno and fields.
#include <limits>
#include <set>
#include <sstream>

#include "fixture.hpp"
#include "guest_process.hpp"

using namespace test;

namespace {

std::string file_of(void* address) {
  Dl_info where{};
  return dladdr(address, &where) == 0 ? "" : where.dli_fname;
}

std::string read_elf(const std::string& part, const std::string& file) {
  const outcome result = run(
      {.arguments = {READELF_PATH, "-W", part, file}, .environment = {"LD_PRELOAD", "LC_ALL=C"}});
  REQUIRE_MESSAGE(result.status == 0, result.err);
  return result.out;
}

// Each as name@version, with two signs for the default version.
std::set<std::string> exports_of(const std::string& file) {
  std::set<std::string> names;
  std::istringstream table(read_elf("--dyn-syms", file));
  for (std::string line; std::getline(table, line);) {
    std::istringstream columns(line);
    std::array<std::string, 8> row;
    for (std::string& column : row) columns >> column;
    const auto& [number, value, size, type, binding, visibility, section, name] = row;
    const bool visible = binding == "GLOBAL" || binding == "WEAK" || binding == "UNIQUE";
    if (visible && section != "UND" && section != "ABS") names.insert(name);
  }
  return names;
}

bool is_replaced(std::string_view name) {
  if (name.starts_with("__")) name.remove_prefix(2);
  for (const char* watched :
       {"dlopen@", "dlmopen@", "dlsym@", "dlvsym@", "register_atfork@", "prctl@"}) {
    if (name.starts_with(watched)) return true;
  }
  if (name.starts_with("sem_"))
    return name.find("wait@") != name.npos && !name.starts_with("sem_try");
  return name.starts_with("pthread_mutex_") || name.starts_with("pthread_cond_") ||
         name.starts_with("pthread_rwlock_") || name.starts_with("pthread_spin_") ||
         name.starts_with("mtx_") || name.starts_with("cnd_");
}

std::set<std::string> replaced_exports_of_libc() {
  // An emulated program's paths to its libraries are under a root of their own.
  const char* root = under_emulator ? secure_getenv("QEMU_LD_PREFIX") : nullptr;
  std::set<std::string> names =
      exports_of((root != nullptr ? root : "") + file_of(reinterpret_cast<void*>(glibc.lock)));
  std::erase_if(names, [](const std::string& name) { return !is_replaced(name); });
  REQUIRE(names.size() > 30);
  return names;
}

}  // namespace

TEST_CASE("the preload is in effect, for every version of every replaced symbol") {
  CHECK(file_of(reinterpret_cast<void*>(&pthread_mutex_lock)) == PRELOAD_PATH);
  for (const std::string& entry : replaced_exports_of_libc()) {
    const std::string name = entry.substr(0, entry.find('@'));
    const std::string version = entry.substr(entry.rfind('@') + 1);
    CHECK_MESSAGE(file_of(dlvsym(RTLD_DEFAULT, name.c_str(), version.c_str())) == PRELOAD_PATH,
                  entry);
  }
}

TEST_CASE("the preload exports libc's symbols for what it replaces, and nothing else") {
  std::set<std::string> exported = exports_of(PRELOAD_PATH);
  for (const std::string& name : replaced_exports_of_libc()) {
    CHECK_MESSAGE(exported.erase(name) == 1, "missing: ", name);
  }
  for (const std::string& name : exported) FAIL_CHECK("not libc's: ", name);
}

TEST_CASE("libc's handle gives the preload's locks too, in every version, and nothing else of it") {
  CHECK(file_of(reinterpret_cast<void*>(glibc.lock)).ends_with("/libc.so.6"));
  for (const std::string& entry : replaced_exports_of_libc()) {
    const std::string name = entry.substr(0, entry.find('@'));
    const std::string version = entry.substr(entry.rfind('@') + 1);
    const bool is_redirected = name.find("pthread_") != name.npos || name.starts_with("mtx_") ||
                               name.starts_with("cnd_") || name == "dlmopen" || name == "prctl";
    const bool is_same = dlvsym(glibc.library, name.c_str(), version.c_str()) ==
                         dlvsym(RTLD_DEFAULT, name.c_str(), version.c_str());
    CHECK_MESSAGE(is_same == is_redirected, entry);
  }
  CHECK(dlsym(glibc.library, "pthread_create") == libc_own("pthread_create"));
}

TEST_CASE("a new condition has the running libc's bytes, whichever libc we were built on") {
  pthread_cond_t by_us;
  pthread_cond_t by_glibc;
  REQUIRE(initialize(by_us, CLOCK_MONOTONIC, PTHREAD_PROCESS_PRIVATE, ours.cond_init) == 0);
  REQUIRE(initialize(by_glibc, CLOCK_MONOTONIC, PTHREAD_PROCESS_PRIVATE, glibc.cond_init) == 0);
  CHECK(std::ranges::equal(by_us.__size, by_glibc.__size));
  // The run on the stock libc is for this layout.
  if (other_libc() != nullptr && std::string_view(other_libc()) == "/usr/x86_64-linux-gnu/lib") {
    CHECK(by_glibc.__size[36] != 0);
  }
}

TEST_CASE("a new process-shared mutex or rwlock has glibc's bytes") {
  for (mutex_kind kind : lockable_kinds) {
    kind.sharing = PTHREAD_PROCESS_SHARED;
    pthread_mutex_t by_us;
    pthread_mutex_t by_glibc;
    CHECK(initialize(by_us, kind, ours.init) == initialize(by_glibc, kind, glibc.init));
    CHECK_MESSAGE(std::ranges::equal(by_us.__size, by_glibc.__size), std::string(kind.name));
  }
  pthread_rwlockattr_t attributes;
  pthread_rwlockattr_init(&attributes);
  pthread_rwlockattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
  pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NP);
  const auto own_init =
      reinterpret_cast<decltype(&pthread_rwlock_init)>(libc_own("pthread_rwlock_init"));
  pthread_rwlock_t by_us;
  pthread_rwlock_t by_glibc;
  CHECK(pthread_rwlock_init(&by_us, &attributes) == own_init(&by_glibc, &attributes));
  CHECK(std::ranges::equal(by_us.__size, by_glibc.__size));
}

TEST_CASE("the preload needs only libc") {
  std::istringstream entries(read_elf("--dynamic", PRELOAD_PATH));
  int needed = 0;
  for (std::string line; std::getline(entries, line);) {
    // The loader is part of glibc, and holds the stack protector's guard on aarch64.
    if (line.find("(NEEDED)") == std::string::npos || line.find("[ld-linux") != std::string::npos) {
      continue;
    }
    CHECK_MESSAGE(line.ends_with("[libc.so.6]"), line);
    ++needed;
  }
  CHECK(needed == 1);
}

namespace {

enum class state { free, held, held_twice, held_by_another, destroyed };

using mutex_call = std::function<int(const implementation&, pthread_mutex_t*)>;

// All that a caller can tell about `call` on a mutex of this kind in this state.
std::string observe(const implementation& api, const mutex_kind& kind, state start,
                    const mutex_call& call) {
  pthread_mutex_t mutex;
  initialize(mutex, kind, api.init);
  const auto release = [&] {
    while (owner_of(mutex) == gettid() && api.unlock(&mutex) == 0) {
    }
  };
  std::ostringstream seen;
  const auto probe = [&] {
    errno = EDOM;
    const int result = call(api, &mutex);
    const int error = errno;
    const auto& fields = mutex.__data;
    seen << "result=" << result << " errno=" << error << " locked=" << (fields.__lock != 0)
         << " owned=" << (fields.__owner != 0) << " mine=" << (fields.__owner == gettid())
         << " count=" << fields.__count << " users=" << fields.__nusers
         << " kind=" << fields.__kind;
    release();
  };
  // A fresh thread, because glibc keeps the priority ceilings that a thread has asked for.
  std::thread([&] {
    if (start == state::destroyed) {
      api.destroy(&mutex);
    } else if (start != state::free) {
      api.lock(&mutex);
    }
    if (start == state::held_twice) api.trylock(&mutex);
    if (start == state::held_by_another) {
      std::thread(probe).join();
      release();
    } else {
      probe();
    }
  }).join();
  return seen.str();
}

using state_filter = bool (*)(const mutex_kind&, state);

bool always(const mutex_kind& /*kind*/, state /*start*/) { return true; }

bool lock_would_not_block(const mutex_kind& kind, state start) {
  if (start == state::free || start == state::destroyed) return true;
  return start != state::held_by_another &&
         (kind.type == PTHREAD_MUTEX_RECURSIVE || kind.type == PTHREAD_MUTEX_ERRORCHECK);
}

// Waiting without the mutex has a defined result only if the mutex checks its owner.
bool wait_is_defined(const mutex_kind& kind, state start) {
  if (kind.protocol == PTHREAD_PRIO_PROTECT) return false;
  return start == state::held || start == state::held_twice ||
         kind.type == PTHREAD_MUTEX_RECURSIVE || kind.type == PTHREAD_MUTEX_ERRORCHECK ||
         kind.robustness == PTHREAD_MUTEX_ROBUST;
}

void compare_with_glibc(const char* name, state_filter applies, const mutex_call& call) {
  for (const mutex_kind& kind :
       {normal, adaptive, recursive, checking, robust, inheriting, protecting, shared}) {
    for (const state start :
         {state::free, state::held, state::held_twice, state::held_by_another, state::destroyed}) {
      if (!applies(kind, start)) continue;
      if (start == state::held_twice && kind.type != PTHREAD_MUTEX_RECURSIVE) continue;
      INFO(std::string(name), " on ", std::string(kind.name), " in state ",
           static_cast<int>(start));
      CHECK(observe(ours, kind, start, call) == observe(glibc, kind, start, call));
    }
  }
}

void compare_timed_forms(const timespec& deadline, std::initializer_list<clockid_t> clocks) {
  INFO("deadline ", deadline.tv_sec, " s ", deadline.tv_nsec, " ns");
  compare_with_glibc("timedlock", always,
                     [&](auto& api, auto* mutex) { return api.timedlock(mutex, &deadline); });
  compare_with_glibc("timedwait", wait_is_defined, [&](auto& api, auto* mutex) {
    pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
    return api.timedwait(&condition, mutex, &deadline);
  });
  for (const clockid_t clock : clocks) {
    CAPTURE(clock);
    compare_with_glibc("clocklock", always, [&](auto& api, auto* mutex) {
      return api.clocklock(mutex, clock, &deadline);
    });
    compare_with_glibc("clockwait", wait_is_defined, [&](auto& api, auto* mutex) {
      pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
      return api.clockwait(&condition, mutex, clock, &deadline);
    });
  }
}

constexpr time_t latest_time = std::numeric_limits<time_t>::max();

}  // namespace

TEST_CASE("untimed calls match glibc's on every kind of mutex in every state") {
  compare_with_glibc("lock", lock_would_not_block,
                     [](auto& api, auto* mutex) { return api.lock(mutex); });
  compare_with_glibc("trylock", always, [](auto& api, auto* mutex) { return api.trylock(mutex); });
  compare_with_glibc("unlock", always, [](auto& api, auto* mutex) { return api.unlock(mutex); });
  compare_with_glibc("destroy", always, [](auto& api, auto* mutex) { return api.destroy(mutex); });
}

TEST_CASE("past, negative, huge and malformed deadlines give glibc's results") {
  for (const timespec deadline : {timespec{0, 0},
                                  {0, 999'999'999},
                                  {-1, 0},
                                  {-latest_time - 1, 0},
                                  {0, 1'000'000'000},
                                  {0, -1},
                                  {-1, 1'000'000'000},
                                  {latest_time, 1L << 32}}) {
    compare_timed_forms(deadline, {CLOCK_MONOTONIC});
  }
  compare_with_glibc("timedlock, for ever", lock_would_not_block, [](auto& api, auto* mutex) {
    const timespec deadline{latest_time, 999'999'999};
    return api.timedlock(mutex, &deadline);
  });
}

TEST_CASE("clocks that glibc refuses are refused") {
  compare_timed_forms({0, 1}, {CLOCK_REALTIME, CLOCK_BOOTTIME, CLOCK_THREAD_CPUTIME_ID, -1});
}
