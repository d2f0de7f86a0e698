#include "blocked_call.hpp"

#include <fcntl.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>

namespace spinpark::profiler {
namespace {

constexpr long futex_wait_call = 455;  // Linux 6.7.

int futex_command(const blocked_call& call) {
  return call.number == SYS_futex ? static_cast<int>(call.arguments[1]) & FUTEX_CMD_MASK : -1;
}

bool is_priority_lock(const blocked_call& call) {
  constexpr int lock_pi_with_clock = 13;
  return futex_command(call) == FUTEX_LOCK_PI || futex_command(call) == lock_pi_with_clock;
}

// Its waiters sleep on one of two words. Only a writer is recorded in it.
void read_rwlock(format::live_wait& wait, const process_facts& process) {
  using fields = decltype(pthread_rwlock_t::__data);
  constexpr unsigned held_by_writer = 3;
  const std::uint64_t start =
      (wait.address - offsetof(fields, __wrphase_futex)) & ~std::uint64_t{7};
  fields lock{};
  if (process.space.read(start, &lock, sizeof lock) == sizeof lock &&
      (lock.__readers & held_by_writer) == held_by_writer && lock.__pad3 == 0 && lock.__pad4 == 0 &&
      process.is_thread(lock.__cur_writer)) {
    wait.kind = format::lock_kind::rwlock;
    wait.address = start;
  }
}

}  // namespace

blocked_call::blocked_call(const std::string& line) {
  // The number, six arguments unless it is negative, and the two pointers.
  char* next = nullptr;
  number = std::strtol(line.c_str(), &next, 10);
  if (next == line.c_str()) {
    number = -1;
    return;
  }
  for (std::uint64_t& argument : std::span(arguments).first(number >= 0 ? arguments.size() : 0)) {
    argument = std::strtoull(next, &next, 16);
  }
  stack_pointer = std::strtoull(next, &next, 16);
  instruction = std::strtoull(next, &next, 16);
}

format::thread_activity blocked_call::activity() const {
  using enum format::thread_activity;
  switch (number) {
    case -1: return is_running() ? running : in_other_call;
    case SYS_futex:
    case futex_wait_call:
    case SYS_flock: return waiting;
    case SYS_nanosleep:
    case SYS_clock_nanosleep: return sleeping;
#if defined(SYS_poll)
    case SYS_poll:
    case SYS_select:
#endif
    case SYS_ppoll:
    case SYS_pselect6: return polling;
#if defined(SYS_epoll_wait)
    case SYS_epoll_wait:
#endif
    case SYS_epoll_pwait:
    case SYS_epoll_pwait2: return in_event_loop;
    default: break;
  }
  constexpr std::array io_calls{
      SYS_read,    SYS_write,    SYS_readv,        SYS_writev,        SYS_pread64,   SYS_pwrite64,
      SYS_preadv,  SYS_pwritev,  SYS_openat,       SYS_fsync,         SYS_fdatasync, SYS_msync,
      SYS_sendto,  SYS_recvfrom, SYS_sendmsg,      SYS_recvmsg,       SYS_accept,    SYS_accept4,
      SYS_connect, SYS_sendfile, SYS_io_getevents, SYS_io_uring_enter};
  return std::ranges::count(io_calls, number) != 0 ? in_io : in_other_call;
}

format::live_wait blocked_call::wait() const {
  const auto described = [](format::lock_kind kind, std::uint64_t address, bool is_timed,
                            bool is_external) {
    format::live_wait wait{};
    wait.kind = kind;
    wait.address = format::address_of(address);
    wait.flags =
        (is_timed ? format::wait_flag::timed : 0) | (is_external ? format::wait_flag::external : 0);
    return wait;
  };
  const int command = futex_command(*this);
  if (command == FUTEX_WAIT || command == FUTEX_WAIT_BITSET || command == FUTEX_WAIT_REQUEUE_PI ||
      is_priority_lock(*this)) {
    return described(format::lock_kind::futex, arguments[0], arguments[3] != 0,
                     (arguments[1] & FUTEX_PRIVATE_FLAG) == 0);
  }
  if (number == futex_wait_call)
    return described(format::lock_kind::futex, arguments[0], arguments[4] != 0, true);
  if (number == SYS_flock ||
      (number == SYS_fcntl && (arguments[1] == F_SETLKW || arguments[1] == F_OFD_SETLKW))) {
    return described(format::lock_kind::file_lock, arguments[0], false, true);
  }
  if (number == SYS_semop || number == SYS_semtimedop) {
    return described(format::lock_kind::semaphore, arguments[0],
                     number == SYS_semtimedop && arguments[3] != 0, true);
  }
  return described(format::lock_kind::system_call, static_cast<std::uint64_t>(activity()), false,
                   true);
}

pid_t owner_of_mutex(const address_space& space, std::uint64_t address) {
  constexpr int robust_or_inheriting = 16 | 32;
  constexpr int every_flag = 0x3f3;
  constexpr pid_t most_threads = 1 << 22;
  __pthread_mutex_s mutex{};
  if (space.read(address, &mutex, sizeof mutex) != sizeof mutex || mutex.__nusers == 0 ||
      (mutex.__kind & ~every_flag) != 0 || mutex.__owner <= 0 || mutex.__owner > most_threads) {
    return 0;
  }
  const bool is_held = (mutex.__kind & robust_or_inheriting) != 0
                           ? (mutex.__lock & FUTEX_TID_MASK) == mutex.__owner
                           : mutex.__lock != 0;
  return is_held ? mutex.__owner : 0;
}

void recognize_futex(format::live_wait& wait, const blocked_call& call, const remote_stack& stack,
                     const process_facts& process) {
  // A join waits, on a shared futex, for the kernel to clear the thread's id.
  const auto expected = static_cast<pid_t>(call.arguments[2]);
  // Another library's lock may look like a mutex by chance, but its only frame in libc is
  // syscall().
  const bool is_in_libc = stack.frames_in_libc >= 2;
  if ((wait.flags & format::wait_flag::external) != 0 && futex_command(call) == FUTEX_WAIT_BITSET &&
      expected > 3 && process.is_thread(expected)) {
    wait.kind = format::lock_kind::join;
    wait.owner = expected;
    wait.flags &= format::wait_flag::timed;
    return;
  }
  // libstdc++, among others, asks for a shared futex wherever it is.
  if (!process.space.is_shared(wait.address)) wait.flags &= format::wait_flag::timed;
  const auto looks_like_mutex = [&] {
    const pid_t owner = owner_of_mutex(process.space, wait.address);
    // Elsewhere, as in a static program, only a living owner shows that it is one.
    return is_in_libc || stack.starts_in_preload ? owner != 0 : process.is_thread(owner);
  };
  if (process.was_mutex(wait.address) || (stack.frames_in_libc != 1 && looks_like_mutex())) {
    wait.kind = format::lock_kind::mutex;
    wait.flags = call.wait().flags;  // The kernel releases a robust one whose owner dies.
  } else if (is_in_libc) {
    read_rwlock(wait, process);
  }
}

pid_t read_owner(const format::live_wait& wait, const address_space& space) {
  if (wait.kind != format::lock_kind::rwlock) return owner_of_mutex(space, wait.address);
  pid_t owner = 0;
  space.read(wait.address + offsetof(pthread_rwlock_t, __data.__cur_writer), &owner, sizeof owner);
  return std::max(owner, 0);
}

}  // namespace spinpark::profiler
