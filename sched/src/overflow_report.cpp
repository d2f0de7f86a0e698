#include "overflow_report.hpp"

#include <unistd.h>
#include <csignal>
#include <cstdint>
#include <string_view>

#include "worker.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

struct sigaction earlier_action;

bool is_in_running_fibers_guard(const void* address) noexcept {
  const context* fiber = running_fiber();
  if (fiber == nullptr) return false;
  const auto bottom = reinterpret_cast<std::uintptr_t>(fiber->stack_bottom);
  return bottom - 1 - reinterpret_cast<std::uintptr_t>(address) < stack_pool::guard_size;
}

void on_fault(int signal, siginfo_t* cause, void* machine_state) {
  const bool is_fault = cause->si_code > 0;  // Not a signal that someone sent.
  if (is_fault && is_in_running_fibers_guard(cause->si_addr)) {
    constexpr std::string_view message =
        "spinpark: fiber stack overflow; raise sched::options::stack_size\n";
    system_call(SYS_write, STDERR_FILENO, argument(message.data()), message.size());
  }
  if (earlier_action.sa_handler == SIG_IGN && !is_fault) return;
  if (earlier_action.sa_handler == SIG_DFL || earlier_action.sa_handler == SIG_IGN ||
      (static_cast<unsigned>(earlier_action.sa_flags) & SA_RESETHAND) != 0) {
    // A fault happens again on return, so a core dump shows the real place.
    sigaction(signal, &earlier_action, nullptr);
    if (!is_fault) raise(signal);
  } else if ((earlier_action.sa_flags & SA_SIGINFO) != 0) {
    earlier_action.sa_sigaction(signal, cause, machine_state);
  } else {
    earlier_action.sa_handler(signal);
  }
}

}  // namespace

void install_overflow_report() {
  [[maybe_unused]] static const int installed = [] {
    sigaction(SIGSEGV, nullptr, &earlier_action);
    struct sigaction action = earlier_action;
    action.sa_sigaction = on_fault;
    action.sa_flags = SA_SIGINFO | SA_ONSTACK | (earlier_action.sa_flags & SA_NODEFER);
    return sigaction(SIGSEGV, &action, nullptr);
  }();
}

signal_stack::signal_stack(std::span<std::byte> memory) noexcept {
  stack_t stack{};
  if (sigaltstack(nullptr, &stack) != 0 || (stack.ss_flags & SS_DISABLE) == 0) return;
  stack = {.ss_sp = memory.data(), .ss_flags = 0, .ss_size = memory.size()};
  is_ours_ = sigaltstack(&stack, nullptr) == 0;
}

signal_stack::~signal_stack() {
  const stack_t none{.ss_sp = nullptr, .ss_flags = SS_DISABLE, .ss_size = 0};
  if (is_ours_) sigaltstack(&none, nullptr);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
