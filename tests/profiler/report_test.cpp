// Reading a profile, and what each format makes of it.
#include <deque>
#include <random>

#include "cli/failure.hpp"
#include "cli/printable.hpp"
#include "exercise.hpp"
#include "profiler/demangle.hpp"
#include "profiler/fitted_line.hpp"
#include "profiler/wait_meaning.hpp"
#include "profiler/writers.hpp"
#include "workspace.hpp"

namespace {

using namespace spinpark::profiler;
using format::lock_mode;
using test::workspace;

// `poke OFFSET BYTES` makes ./bad, a copy of the saved profile with those bytes changed.
const std::string with_poke =
    "poke() { cp saved bad; printf $2 | dd of=bad bs=1 seek=$1 conv=notrunc status=none; }; ";

const std::string profile_odd_names =
    R"(./linked_subject '</script><img src=x onerror="document.title=1">' '<!--<script>' 'a;b 7' \
       $'two\nlines' $'\e[2J' $'\xff\xc0"\\' 'größe')";

// A thread of process 1 that holds lock `held` and waits for lock `wanted`.
thread_state waiter(std::uint64_t held, std::uint64_t wanted, lock_mode hold = lock_mode::exclusive,
                    lock_mode want = lock_mode::exclusive) {
  thread_state thread{.process = 1, .tid = 1, .sequence = 1};
  thread.holds.push_back({held | std::uint64_t(hold) << format::live_hold::mode_shift, 0, {}});
  if (wanted != 0) thread.wait = {wanted, 0, 0, 0, format::lock_kind::rwlock, want, 0, 0, 0};
  return thread;
}

std::size_t count_deadlocks(const records<thread_state>& earlier,
                            const records<thread_state>& now) {
  return wait_graph(now).deadlocks(earlier).size();
}

}  // namespace

TEST_CASE("a cycle counts only if all its waits stand in both readings") {
  const records<thread_state> cycle{{1, waiter(10, 20)}, {2, waiter(20, 10)}, {3, waiter(30, 10)}};
  REQUIRE(count_deadlocks(cycle, cycle) == 1);
  CHECK(wait_graph(cycle).deadlocks(cycle).front().size() == 2);
  const auto with = [&](const auto& change) {
    records<thread_state> now = cycle;
    change(now.at(2));
    return count_deadlocks(cycle, now);
  };
  CHECK(with([](thread_state& thread) { thread.sequence += 2; }) == 0);
  CHECK(with([](thread_state& thread) { thread.serial += 1; }) == 0);
  CHECK(with([](thread_state& thread) { thread.process = 2; }) == 0);
  CHECK(with([](thread_state& thread) { thread.wait->flags = format::wait_flag::timed; }) == 0);
  CHECK(count_deadlocks({}, cycle) == 0);
}

TEST_CASE("only holds that exclude a wait are in its way") {
  const auto stuck = [](lock_mode hold, lock_mode want) {
    const records<thread_state> threads{{1, waiter(10, 10, hold, want)}};
    return count_deadlocks(threads, threads) == 1;
  };
  CHECK(stuck(lock_mode::shared, lock_mode::exclusive));
  CHECK(stuck(lock_mode::shared, lock_mode::upgrade));
  CHECK(stuck(lock_mode::upgradable, lock_mode::upgradable));
  CHECK_FALSE(stuck(lock_mode::shared, lock_mode::shared));
  CHECK_FALSE(stuck(lock_mode::upgradable, lock_mode::upgrade));
}

TEST_CASE("an exited owner counts only if it was gone before its hold was read") {
  const records<thread_state> running{{1, waiter(10, 0)}, {2, waiter(20, 10)}};
  records<thread_state> exited = running;
  exited.at(1).has_exited = true;
  CHECK(count_deadlocks(running, exited) == 0);
  CHECK(count_deadlocks(exited, exited) == 1);
  exited[3] = waiter(10, 0);  // So the exited thread's lock was an earlier one at that address.
  CHECK(count_deadlocks(exited, exited) == 0);
}

TEST_CASE("the largest table of threads is searched without recursion or quadratic time") {
  constexpr record_id count = 65536;
  records<thread_state> ring;
  records<thread_state> readers;
  for (record_id id = 1; id <= count; ++id) {
    ring[id] = waiter(id, id % count + 1);
    readers[id] = waiter(1, 1, lock_mode::shared);
  }
  CHECK(count_deadlocks(ring, ring) == 1);
  CHECK(count_deadlocks(readers, readers) == count);
}

TEST_CASE("a brief name keeps the scopes and the operator") {
  CHECK(brief_name("std::ostream& ns::operator<< <int>(std::ostream&, a<int> const&)") ==
        "ns::operator<<");
  CHECK(brief_name("ns::box<a<b> >::operator->() const") == "ns::box::operator->");
  CHECK(brief_name("(anonymous namespace)::f(int) [clone .cold]") == "f");
  CHECK(brief_name("a::name[abi:cxx11]() const &") == "a::name");
  CHECK(brief_name("a::f() const::{lambda(int)#1}::operator()(int) const") == "a::f::{lambda#1}");
  CHECK(brief_name("operator new(unsigned long)") == "operator new");
  CHECK(brief_name("a::operator_table(int)") == "a::operator_table");
  CHECK(brief_name("not < balanced") == "not < balanced");
}

TEST_CASE("a program's own layer over its locks is told from the code that uses them") {
  for (const std::string name :
       {"db::port::Mutex::Lock", "db::RWMutex::ReadLock", "CondVar::Wait", "MutexLock::~MutexLock",
        "uv_mutex_lock", "pthreadMutexEnter", "mozilla::detail::MutexImpl::lock",
        "mozilla::detail::MutexImpl::mutexLock", "mozilla::detail::MutexImpl::MutexImpl",
        "mozilla::detail::ConditionVariableImpl::wait_for",
        "base::internal::LockImpl::LockInternal", "boost::condition_variable::wait"}) {
    CHECK_MESSAGE(names_lock_wrapper(name), name);
  }
  for (const std::string name : {"hold_write_lock", "Block::read", "HealthMonitor::update",
                                 "reader", "mutex_worker", "LockTable::grow", "CacheImpl::read",
                                 "Impl::init", "Variable::write", "MutexImpl::report", "::", "_"}) {
    CHECK_MESSAGE(!names_lock_wrapper(name), name);
  }
}

TEST_CASE("the call of a Rust closure is not an initialization") {
  const auto kind_of = [](std::initializer_list<const char*> functions) {
    std::deque<frame> frames;
    call_stack stack;
    for (const char* function : functions)
      stack.push_back(&frames.emplace_back(source_place{.function = function}, "shop", 0));
    return std::string(meaning_of(stack).kind);
  };
  CHECK(kind_of({"std::sync::barrier::Barrier::wait", "shop::open",
                 "core::ops::function::FnOnce::call_once", "alloc::boxed::Box::call_once"}) ==
        "latch or barrier");
  CHECK(kind_of({"std::call_once", "shop::open"}) == "initialization");
  CHECK(kind_of({"core::Barrier::wait", "core::open", "std::call_once"}) == "latch or barrier");
}

TEST_CASE("mutexes that each keep one thread waiting are idle only if their holder is") {
  constexpr std::uint64_t second = 1'000'000'000;
  const auto is_idle = [](const time_shares& holder_activities) {
    lock_report group;
    group.kind = "mutex";
    group.threads = 1;
    group.members = {0, 1, 2};
    group.waits.time = 3 * second;
    group.holder_activities = holder_activities;
    return is_parking_place(group, second);
  };
  CHECK(is_idle({{"blocked in a sleep", 3 * second}}));
  CHECK(is_idle({{"blocked in epoll", 2 * second}, {"running", second}}));
  CHECK_FALSE(is_idle({{"running", 3 * second}}));
  CHECK_FALSE(is_idle({{"running", second}, {"waiting for a CPU", 2 * second}}));
}

TEST_CASE("only well-formed, harmless characters are printable") {
  using spinpark::cli::printable;
  CHECK(printable("größe 锁 🔒") == "größe 锁 🔒");
  CHECK(printable("\t\x7f\xc2\x9b") == R"(\x09\x7f\xc2\x9b)");
  CHECK(printable("\xe0\x80\xaf\xed\xa0\x80\xe2\x82") == R"(\xe0\x80\xaf\xed\xa0\x80\xe2\x82)");
}

TEST_CASE_FIXTURE(workspace, "a version 1 profile is still read") {
  expect(
      "./spinpark report -f json saved 2>err | jq -c '[.outcome, ([.locks[].waits] | sort | "
      "reverse), "
      "[.conditions[].waits], .deadlocks[].kind, (.processes | length)]'",
      R"(["was killed by SIGTERM",[12,2,2,1,1,1,1,1],[4],"cycle",3])"
      "\n");
  expect("./spinpark report -f json saved 2>err | jq -r '.locks[].name' | grep -c '^orders$'",
         "1\n");
}

TEST_CASE_FIXTURE(workspace, "a version 2 profile is still read") {
  prepare(
      R"(gzip -dc "$SOURCES/version2.gz" >spinpark.profile; ./spinpark report -f json >json 2>err)");
  expect(
      "jq -c '[.deadlocks[].kind, (.lock_order[0].threads | length), [.processes[].recorded | "
      "select(not)], "
      "([.locks[].holder_threads[].name] | index(\"foreman\") != null)]' json",
      R"(["cycle",2,[false],true])"
      "\n");
  expect("./spinpark report --base spinpark.profile 2>err | grep -c 'yard::gate'", "1\n");
}

TEST_CASE("a line that is too wide loses no part of a number") {
  const std::string line =
      "   0.74  894  mutex first waited for in librocksdb.so.7.8.3+0x13118 [16 locks]";
  for (std::size_t width = 0; width <= line.size(); ++width) {
    const std::string shown = fitted_line(line, width);
    CAPTURE(shown);
    CHECK(shown.size() <= width);
    CHECK((shown == line || width < 3 || shown.find("...") != std::string::npos));
    for (const auto& [part, whole] :
         {std::pair{"0x", "0x13118"}, {"18", "0x13118"}, {"89", "894"}, {"6 l", "16 l"}}) {
      CHECK((shown.find(part) == std::string::npos || shown.find(whole) != std::string::npos));
    }
  }
}

TEST_CASE("Rust's symbols are readable in both manglings") {
  CHECK(demangled("_ZN5turns9take_turn17h0123456789abcdefE") == "turns::take_turn");
  CHECK(demangled("_ZN41_$LT$shop..Till$u20$as$u20$core..Drop$GT$4drop17h0123456789abcdefE") ==
        "shop::Till::drop");
  CHECK(demangled("_RNvNtCs1a2B_4shop4till4open") == "shop::till::open");
}

TEST_CASE_FIXTURE(workspace, "a file that is not a whole profile gets an error that says why") {
  const auto refused = [&](const std::string& making, const std::string& cause) {
    prepare(with_poke + "rm -rf bad; " + making);
    expect("./spinpark report bad", "", "spinpark: bad: " + cause, 1);
    expect("./spinpark top bad", "", "spinpark: bad: " + cause, 1);
  };
  refused(":", "No such file");
  refused("mkdir bad", "a directory");
  refused("ln -s /dev/zero bad", "a device");
  refused("mkfifo bad", "a pipe");
  refused("cp subject bad", "not a spinpark profile");
  refused(": >bad", "not a spinpark profile");
  refused("head -c 100 saved >bad", "truncated");
  refused("head -c -1 saved >bad", "truncated");
  refused("cp saved bad; truncate -s 100G bad", "oversized");
  refused(R"(poke 8 '\003')", "written by a newer spinpark (format 3;");
  refused(R"(poke 63 '\377')", "oversized");
  refused(R"(poke 16 '\001')", "damaged");
  expect("./spinpark report -f xml saved", "", "xml not in", 2);
  expect("./spinpark report saved >/dev/full", "", "cannot write to stdout", 125);
}

TEST_CASE_FIXTURE(workspace, "what was dropped is shown") {
  const auto shown_at = [&](std::size_t offset) {
    expect(with_poke + "poke " + std::to_string(offsetof(format::header, lost) + offset) +
               R"( '\011'; ./spinpark report bad | grep -c 'holds not.*: 9$')",
           "1\n");
  };
  shown_at(96);  // Where version 1 has it.
  prepare(R"(gzip -dc "$SOURCES/version2.gz" >saved)");
  shown_at(offsetof(format::losses, holds));
}

TEST_CASE_FIXTURE(workspace, "a file that shrinks under the reader is an error") {
  const profile_file file(shell("printf %s $PWD/saved").out);
  const format::header header = file.read_header();
  prepare("truncate -s 40000 saved");
  format::thread_record last{};
  CHECK_THROWS_AS(file.read(header.file_size - sizeof last, &last, sizeof last),
                  spinpark::cli::failure);
  CHECK_THROWS_AS((void)file.read_history(), spinpark::cli::failure);
}

TEST_CASE("a damaged profile is refused or read, and its text stays text") {
  std::mt19937 random(1);
  const auto next = [&] { return static_cast<std::uint32_t>(random()); };
  int accepted = 0;
  constexpr int attempts = 200;
  for (int attempt = 0; attempt < attempts; ++attempt) {
    std::vector<test::edit> edits(1 + next() % 100);
    for (test::edit& each : edits) {
      each = {next(), std::array{next(), next() % 8, ~(next() % 2), 1U << next() % 32}[next() % 4]};
    }
    accepted += test::read_damaged_profile(edits) ? 1 : 0;
  }
  CHECK(accepted > attempts / 4);
  CHECK(accepted < attempts);
}

TEST_CASE_FIXTURE(workspace, "odd names stay text in text, JSON and folded stacks") {
  profile(profile_odd_names);
  expect_json("[.locks[].name] | sort[]",
              "<!--<script>\n</script><img src=x onerror=\"document.title=1\">\n\\x1b[2J\n"
              "\\xff\\xc0\"\\\na;b 7\ngröße\ntwo\\x0alines");
  expect("(cat text; ./spinpark top) | iconv -f utf-8 -t utf-8 | tr -cd '\\033' | wc -c", "0\n");
  expect(
      "./spinpark report -f folded >folded; grep -c ';shop::operator<<;\\[[^;]*\\] [0-9]*$' "
      "folded; wc -l <folded",
      "7\n7\n");
  expect(
      "test $(awk '{ sum += $NF } END { printf \"%.0f\", sum }' folded) = "
      "$(./spinpark report -f json | jq .lost_ns)",
      "");
}

TEST_CASE_FIXTURE(workspace, "pprof loads the profile" * doctest::test_suite("extended")) {
  profile(profile_odd_names);
  prepare("./spinpark report -f pprof >locks.pb.gz; gzip -t locks.pb.gz");
  const auto pprof = [&](const std::string& options) {
    return shell("HOME=$PWD go tool pprof " + options + " locks.pb.gz 2>&1 | tr -s ' '").out;
  };
  CHECK_HAS(pprof("-top -sample_index=contentions"), " 7 100% 100% 7 100% shop::operator<<\n");
  CHECK_HAS(pprof("-top"), "Type: delay");
  CHECK_HAS(pprof("-top -lines -sample_index=caused"), "shop::check_out ");
  CHECK_HAS(pprof("-tags"), "two\\x0alines");
}

TEST_CASE_FIXTURE(workspace, "the page works in Chromium, and odd names stay text there" *
                                 doctest::test_suite("extended")) {
  profile("sh -c './subject ten pool; exec \"$@\"' sh " + profile_odd_names + " twin twin");
  const test::outcome result = shell(R"(
      ./spinpark report -f html >page.html
      (cat page.html; echo '<script>'; cat "$SOURCES/page_test.js"; echo '</script>') >tested.html
      [ $(id -u) != 0 ] || unsandboxed=--no-sandbox
      HOME=$PWD chromium --headless --disable-gpu --disable-quic --no-first-run --disable-sync \
        --disable-background-networking --disable-component-update --user-data-dir=browser \
        $unsandboxed --dump-dom "file://$PWD/tested.html" | grep '^RESULT')");
  INFO(result.err);
  CHECK(result.out == "RESULT: passed\n");
}

TEST_CASE_FIXTURE(workspace, "the man page and the completion know every option") {
  const std::string tools = R"(tools=$SOURCES/../../tools/cli; source "$tools/completion.sh"
      offer() { COMP_WORDS=(spinpark "$@"); COMP_CWORD=$#; _spinpark || :; echo "${COMPREPLY[*]}"; }
      )";
  expect(tools + R"sh(groff -man -ww -Tascii -P -cbou "$tools/spinpark.1" >manual
      for command in $(./spinpark --help | sed -n 's/^  \([a-z]\+\) .*/\1/p'); do
        grep -q "spinpark $command" manual; offer $command
        for option in $(./spinpark $command --help | grep -o -- '--[a-z][a-z-]*'); do
          grep -q -- $option manual; offer $command $option | grep -qE -- "(^| )$option( |$)"
        done
      done)sh",
         "run\ncompare\nprofile\nstatus\nreport\ntop\n");
  expect(tools + "offer run --policy f; offer report --format = h; offer report -f json sa",
         "fair\nhtml\nsaved\n");
  expect(
      tools + "offer profile -o out -- sha256s | cut -d' ' -f1; offer run ls --st; offer run ls sa",
      "sha256sum\n\nsaved\n");
}
