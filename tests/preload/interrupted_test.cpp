// Conditions that are used while one of their waiters is interrupted, or has no memory.
#include <sys/resource.h>
#include <ucontext.h>
#include <csignal>

#include "fixture.hpp"
#include "support/process.hpp"

using namespace test;

#if defined(__x86_64__)
namespace {

constexpr greg_t trap_flag = 0x100;
const void* const clock_entry = libc_own("clock_gettime");
int instructions_left = 0;
bool wants_steps = false;
std::function<void()> at_instruction;

// A reading of the clock starts again if a tick comes during it, so on a slow machine stepping
// through one might never end. If the next instruction begins one, this makes the whole call.
void step_over_clock(greg_t* registers) {
  if (registers[REG_RIP] != reinterpret_cast<greg_t>(clock_entry)) return;
  registers[REG_RAX] = clock_gettime(static_cast<clockid_t>(registers[REG_RDI]),
                                     reinterpret_cast<timespec*>(registers[REG_RSI]));
  registers[REG_RIP] = *reinterpret_cast<const greg_t*>(registers[REG_RSP]);
  registers[REG_RSP] += 8;
}

// Runs `body`, and `handler` in a signal handler after that many of its instructions. Returns false
// if it had fewer.
bool interrupt_after(int instructions, const std::function<void()>& body,
                     const std::function<void()>& handler) {
  struct sigaction action {};
  action.sa_flags = SA_SIGINFO;
  action.sa_sigaction = [](int /*signal*/, siginfo_t* cause, void* context) {
    greg_t* registers = static_cast<ucontext_t*>(context)->uc_mcontext.gregs;
    step_over_clock(registers);
    greg_t& flags = registers[REG_EFL];
    const bool is_due = cause->si_code == TRAP_TRACE && --instructions_left == 0;
    flags = wants_steps && !is_due ? flags | trap_flag : flags & ~trap_flag;
    if (is_due) at_instruction();
  };
  sigaction(SIGTRAP, &action, nullptr);
  at_instruction = handler;
  instructions_left = instructions;
  wants_steps = true;
  asm volatile("int3" ::: "memory");
  body();
  wants_steps = false;
  asm volatile("int3" ::: "memory");
  return instructions_left == 0;
}

}  // namespace

// Stepping is slow, so a few instructions are skipped at a time: fewer than any lock is held for.
TEST_CASE("a handler that interrupts a wait anywhere can wake the condition's other waiters" *
          doctest::skip(under_emulator) * doctest::timeout(180)) {
  int interruptions = 0;
  for (bool was_interrupted = true; was_interrupted; ++interruptions) {
    token_box box;
    const sleeper other([&] { box.take(); });
    const timespec long_ago{};
    CHECK(ours.lock(&box.mutex) == 0);
    box.tokens = 1;
    was_interrupted = interrupt_after(
        1 + 5 * interruptions, [&] { ours.timedwait(&box.condition, &box.mutex, &long_ago); },
        [&] {
          (interruptions % 2 == 0 ? ours.broadcast : ours.signal)(&box.condition);
          if (box.mutex.__data.__lock == 0) wait_until([&] { return other.finished(); });
        });
    CHECK(ours.unlock(&box.mutex) == 0);
    if (!was_interrupted) CHECK(ours.signal(&box.condition) == 0);
  }
  CHECK(interruptions > 20);
}
#endif

TEST_CASE("with no memory to be had, no condition wait ends early" *
          doctest::skip(under_emulator)) {
  const auto wait_without_memory = [] {
    constexpr int waiters = 500;  // More than have a node from the start.
    token_box box;
    pthread_barrier_t all_started;
    pthread_barrier_init(&all_started, nullptr, waiters);
    int waiting = 0;
    int early = 0;
    run_threads(waiters, [&](int /*index*/) {
      const rlimit none{0, 0};
      if (pthread_barrier_wait(&all_started) != 0) setrlimit(RLIMIT_AS, &none);
      pthread_barrier_wait(&all_started);
      ours.lock(&box.mutex);
      if (++waiting < waiters) {
        ours.wait(&box.condition, &box.mutex);
        early += 1 - box.tokens;
      } else {
        const timespec soon = after(50ms);
        if (ours.timedwait(&box.condition, &box.mutex, &soon) != ETIMEDOUT) ++early;
        box.tokens = 1;
        ours.broadcast(&box.condition);
      }
      ours.unlock(&box.mutex);
    });
    return early == 0;
  };
  CHECK(reap(start_copy(wait_without_memory)).status == 0);
}
