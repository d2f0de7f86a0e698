#include <dlfcn.h>
#include <sys/wait.h>

#include <csignal>
#include <string>

#include <spinpark/shared_mutex.hpp>

#include "support/reader_writer.hpp"

namespace {

using namespace std::chrono_literals;
using spinpark::shared_timed_mutex;
using test::is_free;
using test::open_reader_slots;
using test::read_once;
using test::sleeper;
using test::wait_until;
using test::write_once;
namespace detail = spinpark::detail;

// ThreadSanitizer's own model forbids a release on another thread, and dropping a held lock.
#ifdef SPINPARK_DETAIL_TSAN
constexpr bool tracks_holders = true;
#else
constexpr bool tracks_holders = false;
#endif

auto& core(spinpark::shared_mutex& lock) { return detail::access::core(lock); }

template <class Attempt>
bool succeeds_elsewhere(Attempt attempt) {
  bool result = false;
  std::thread([&] { result = attempt(); }).join();
  return result;
}

// Which holds another thread could take now: Shared, Upgrade, eXclusive.
std::string available(shared_timed_mutex& lock) {
  std::string holds;
  std::thread([&] {
    if (std::shared_lock(lock, std::try_to_lock)) holds += 'S';
    if (lock.try_lock_upgrade()) {
      holds += 'U';
      lock.unlock_upgrade();
    }
    if (is_free(lock)) holds += 'X';
  }).join();
  return holds;
}

constinit spinpark::shared_mutex constant_lock;

TEST_CASE("the standard's guards work, on a constant-initialized lock") {
  shared_timed_mutex timed;
  {
    const std::scoped_lock both(constant_lock, timed);
    CHECK(available(timed).empty());
  }
  const std::shared_lock first(constant_lock);
  const std::shared_lock second(timed, 1s);
  CHECK(second.owns_lock());
  CHECK(available(timed) == "SU");
}

TEST_CASE("timed waits end at their deadline, and take a free lock after it") {
  shared_timed_mutex lock;
  lock.lock();
  const auto start = std::chrono::steady_clock::now();
  CHECK_FALSE(succeeds_elsewhere([&] {
    return lock.try_lock_for(5ms) || lock.try_lock_shared_for(5ms) ||
           lock.try_lock_upgrade_for(5ms) || lock.try_lock_shared_for(-1h) ||
           lock.try_lock_until(std::chrono::system_clock::now() + 1ms);
  }));
  CHECK(std::chrono::steady_clock::now() - start >= 15ms);
  sleeper patient([&] { CHECK(std::shared_lock(lock, std::chrono::hours::max())); });
  lock.unlock();
  patient.join();
  CHECK(std::unique_lock(lock, start));
  CHECK(std::shared_lock(lock, start));
  CHECK(core(lock).queue().is_empty());
}

TEST_CASE("plain, try and timed readers and writers exclude each other") {
  shared_timed_mutex lock;
  test::check_mixed_use(lock);
  CHECK(core(lock).queue().is_empty());
}

TEST_CASE("readers do not write to the lock while there is no writer") {
  test::check_readers_leave_the_lock_unwritten<shared_timed_mutex>();
}

TEST_CASE("a lock that one thread reads, or that is often written, keeps out of the table") {
  shared_timed_mutex lock;
  for (int step = 0; step < 1'000; ++step) read_once(lock);
  for (int step = 0; step < 50; ++step) {
    std::thread([&] { read_once(lock); }).join();
    read_once(lock);
    CHECK_FALSE(core(lock).state().has(detail::shared_bit::slotted));
    write_once(lock);
  }
}

TEST_CASE("a shared hold may be released on another thread" * doctest::skip(tracks_holders)) {
  shared_timed_mutex lock;
  test::check_release_by_another_thread(lock);
  test::check_holds_passed_between_threads(lock);
  CHECK(is_free(lock));
}

TEST_CASE("the next owner may unmap the lock at once") {
  test::check_next_owner_may_unmap<shared_timed_mutex>();
}

TEST_CASE("a copy, or a new lock at the same address, shares no holds" *
          doctest::skip(tracks_holders)) {
  test::check_copies_and_reused_addresses<shared_timed_mutex>();
}

TEST_CASE("readers queued behind a writer go on when it times out") {
  shared_timed_mutex lock;
  test::check_writer_timeout_frees_readers(lock);
}

TEST_CASE("a holder that re-takes the lock starves nobody") {
  shared_timed_mutex lock;
  test::check_visitor_gets_in(lock, true, false);
  test::check_visitor_gets_in(lock, false, true);
  test::check_visitor_gets_in(lock, true, true);
  CHECK(is_free(lock));
}

TEST_CASE("a waiting writer stops new readers, and queued readers then enter together") {
  shared_timed_mutex lock;
  open_reader_slots(lock);
  lock.lock_shared();
  std::atomic<int> inside{0};
  const sleeper writer([&] { write_once(lock); });
  wait_until([&] { return available(lock).empty(); });
  test::sleepers readers;
  for (int reader = 0; reader < 5; ++reader) {
    readers.emplace_back([&] {
      const std::shared_lock held(lock);
      ++inside;
      wait_until([&] { return inside == 5; });
    });
  }
  wait_until([&] { return core(lock).queue().length() == 6; });
  CHECK(inside == 0);
  lock.unlock_shared();
}

TEST_CASE("a writer that was passed as stalled regains its turn") {
  shared_timed_mutex lock;
  lock.lock_shared();
  const sleeper writer([&] { write_once(lock); });
  wait_until([&] { return available(lock).empty(); });
  detail::wait_node& writers_node = *core(lock).queue().tail.load();
  sleeper reader([&] { read_once(lock); });
  detail::stall_watchdog::pass(writers_node);
  reader.join();
  wait_until([&] { return core(lock).queue().length() == 1 && available(lock).empty(); });
  CHECK_FALSE(writer.finished());
  lock.unlock_shared();
}

TEST_CASE("each conversion leaves the hold that it names") {
  shared_timed_mutex lock;
  SUBCASE("with the slots closed") {}
  SUBCASE("with the slots open") { open_reader_slots(lock); }
  lock.lock_shared();
  REQUIRE(lock.try_unlock_shared_and_lock_upgrade());
  CHECK(available(lock) == "S");
  lock.unlock_upgrade_and_lock();
  CHECK(available(lock).empty());
  lock.unlock_and_lock_upgrade();
  CHECK(available(lock) == "S");
  lock.unlock_upgrade_and_lock_shared();
  CHECK(available(lock) == "SU");
  REQUIRE(lock.try_unlock_shared_and_lock());
  CHECK(available(lock).empty());
  lock.unlock_and_lock_shared();
  CHECK(available(lock) == "SU");
  lock.unlock_shared();
  CHECK(available(lock) == "SUX");
}

TEST_CASE("an upgrade waits for readers, goes ahead of writers, and may give up") {
  shared_timed_mutex lock;
  open_reader_slots(lock);
  lock.lock_shared();
  std::string order;
  std::atomic<bool> has_given_up{false};
  std::atomic<bool> writer_waits{false};
  std::jthread upgrader([&] {
    lock.lock_shared();
    CHECK_FALSE(lock.try_unlock_shared_and_lock());
    CHECK(lock.try_unlock_shared_and_lock_upgrade());
    spinpark::upgrade_guard held(lock, std::adopt_lock);
    CHECK_FALSE(lock.try_unlock_upgrade_and_lock());
    CHECK_FALSE(lock.try_unlock_upgrade_and_lock_for(2ms));
    has_given_up = true;
    wait_until([&] { return writer_waits.load(); });
    held.upgrade();
    order += 'U';
  });
  wait_until([&] { return has_given_up.load(); });
  CHECK(available(lock) == "S");
  sleeper writer([&] {
    const std::lock_guard held(lock);
    order += 'W';
  });
  writer_waits = true;
  wait_until([&] { return core(lock).state().has(detail::shared_bit::writer); });
  CHECK(order.empty());
  lock.unlock_shared();
  writer.join();
  CHECK(order == "UW");
}

TEST_CASE("no writer gets in between a read and its upgrade, or a write and its downgrade") {
  shared_timed_mutex lock;
  long value = 0;
  std::atomic<int> changes_seen{0};
  test::run_threads(6, [&](int index) {
    for (int step = 0; step < 4'000; ++step) {
      for (int read = 0; read < step % 64; ++read) read_once(lock);
      if (index % 2 == 0) {
        spinpark::upgrade_guard held(lock);
        const long seen = value;
        held.upgrade();
        value = seen + 1;
        held.downgrade();
        if (value != seen + 1) ++changes_seen;
      } else {
        lock.lock();
        const long written = ++value;
        lock.unlock_and_lock_shared();
        if (value != written) ++changes_seen;
        lock.unlock_shared();
      }
    }
  });
  CHECK(value == 6 * 4'000);
  CHECK(changes_seen == 0);
}

TEST_CASE("a stop request ends a wait, first in the queue or not") {
  shared_timed_mutex lock;
  std::array<std::stop_source, 3> sources;
  open_reader_slots(lock);
  lock.lock_shared();
  sleeper upgrader([&] {
    const spinpark::upgrade_guard held(lock);
    CHECK_FALSE(lock.unlock_upgrade_and_lock(sources[0].get_token()));
  });
  wait_until([&] { return available(lock).empty(); });
  sleeper writer([&] { CHECK_FALSE(lock.lock(sources[1].get_token())); });
  sleeper reader([&] { CHECK_FALSE(lock.try_lock_shared_for(1h, sources[2].get_token())); });
  sources[2].request_stop();
  reader.join();
  sources[1].request_stop();
  writer.join();
  sources[0].request_stop();
  upgrader.join();
  CHECK_FALSE(lock.lock_upgrade(sources[0].get_token()));
  CHECK_FALSE(lock.lock_shared(sources[0].get_token()));
  CHECK(available(lock) == "SU");
  lock.unlock_shared();
}

TEST_CASE("two libraries share a lock, and its table outlives the one that made it") {
  void* library = dlopen(SHARED_MUTEX_LIBRARY, RTLD_NOW);
  REQUIRE(library != nullptr);
  struct through_library {
    void lock_shared() const { use(lock, true, true); }
    void unlock_shared() const { use(lock, true, false); }

    spinpark::shared_mutex& lock;
    void (*use)(spinpark::shared_mutex&, bool shared, bool acquire);
  };
  shared_timed_mutex lock;
  through_library other{
      lock, reinterpret_cast<decltype(through_library::use)>(dlsym(library, "use_lock"))};

  open_reader_slots(other);
  other.lock_shared();
  sleeper writer([&] { write_once(lock); });
  CHECK_FALSE(writer.finished());
  lock.unlock_shared();
  writer.join();

  open_reader_slots(lock);
  lock.lock_shared();
  sleeper other_writer([&] {
    other.use(lock, false, true);
    other.use(lock, false, false);
  });
  CHECK_FALSE(other_writer.finished());
  other.unlock_shared();
  other_writer.join();

  dlclose(library);
  open_reader_slots(lock);
  const std::shared_lock held(lock);
  CHECK(available(lock) == "SU");
}

TEST_CASE("releasing what is not held aborts a debug build") {
  shared_timed_mutex lock;
  open_reader_slots(lock);
  using release = void (spinpark::shared_mutex::*)() noexcept;
  for (const release misuse : std::array<release, 4>{
           &shared_timed_mutex::unlock, &shared_timed_mutex::unlock_shared,
           &shared_timed_mutex::unlock_upgrade, &spinpark::shared_mutex::unlock_upgrade_and_lock}) {
    const pid_t child = fork();
    if (child == 0) {
      std::signal(SIGABRT, SIG_DFL);
      close(STDERR_FILENO);
      alarm(30);
      (lock.*misuse)();
      _exit(0);
    }
    int status = 0;
    waitpid(child, &status, 0);
    CHECK(WTERMSIG(status) == SIGABRT);
  }
}

}  // namespace
