// The entry point of every test program: doctest, with a watchdog on each case.
#define DOCTEST_CONFIG_IMPLEMENT_WITH_MAIN
#include <doctest/doctest.h>

#include <unistd.h>
#include <atomic>
#include <csignal>
#include <cstdlib>
#include <string_view>

namespace {

constexpr unsigned default_limit_seconds = 60;
std::atomic<const char*> running_case{""};

void report_hang(int /*signal*/) {
  for (const std::string_view text : {"\nwatchdog: no end to ", running_case.load(), "\n"}) {
    if (write(STDERR_FILENO, text.data(), text.size()) < 0) break;
  }
  std::abort();
}

// An alarm, not a thread: it needs no working lock, and leaves the process single-threaded.
// A case that needs longer says so with doctest::timeout().
struct watchdog : doctest::IReporter {
  explicit watchdog(const doctest::ContextOptions& /*options*/) {}

  void test_case_start(const doctest::TestCaseData& test) override {
    running_case = test.m_name;
    std::signal(SIGALRM, report_hang);
    alarm(test.m_timeout > 0 ? static_cast<unsigned>(test.m_timeout) : default_limit_seconds);
  }
  void test_case_end(const doctest::CurrentTestCaseStats& /*stats*/) override { alarm(0); }

  void report_query(const doctest::QueryData& /*query*/) override {}
  void test_run_start() override {}
  void test_run_end(const doctest::TestRunStats& /*stats*/) override {}
  void test_case_reenter(const doctest::TestCaseData& /*test*/) override {}
  void test_case_exception(const doctest::TestCaseException& /*exception*/) override {}
  void subcase_start(const doctest::SubcaseSignature& /*subcase*/) override {}
  void subcase_end() override {}
  void log_assert(const doctest::AssertData& /*assertion*/) override {}
  void log_message(const doctest::MessageData& /*message*/) override {}
  void test_case_skipped(const doctest::TestCaseData& /*test*/) override {}
};

}  // namespace

DOCTEST_REGISTER_LISTENER("watchdog", 0, watchdog);
