// The io_uring back end. Wake-ups arrive as completions too, so one sleep waits for everything.
//
// The kernel finishes a request on the thread that submitted it, as "task work", and a cooperative
// ring leaves that until the thread next enters the kernel. So only a ring's owner submits
// requests: a sleeping owner then depends on nobody else. A worker that tends a stuck owner hands
// back what was not yet submitted, and interrupts the owner if it has task work.
#include <liburing.h>
#include <linux/membarrier.h>
#include <poll.h>
#include <pthread.h>
#include <algorithm>
#include <array>
#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <optional>
#include <span>
#include <utility>

#include <spinpark/detail/mutex/brief_lock.hpp>
#include <spinpark/detail/priority.hpp>

#include "doorbell.hpp"
#include "poller.hpp"
#include "worker.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

// From Linux 6.7, which is newer than the oldest liburing that we build with.
constexpr int operation_futex_wait = 51;
constexpr int futex_private_32_bits = FUTEX_PRIVATE_FLAG | 2;

// From Linux 6.15. Without them an idle worker's time is reported as "iowait".
constexpr unsigned feature_no_iowait = 1U << 17;
constexpr unsigned enter_no_iowait = 1U << 7;

// Completions that are not a request's.
constexpr std::uint64_t ignored_tag = 0;
constexpr std::uint64_t wake_tag = 1;

// Small, since rings count against RLIMIT_MEMLOCK. Neither bounds the requests in flight: the
// kernel keeps the completions that do not fit.
constexpr unsigned submission_slots = 128;
constexpr unsigned completion_slots = 1024;

// Any other failure means that the ring was closed or forbidden with fibers' buffers still in it,
// or that the kernel has lost a completion (EBADR, reported once), whose fiber would wait for ever.
void check_entered(long result) noexcept {
  if (result >= 0 || result == -ETIME || result == -EINTR || result == -EAGAIN ||
      result == -EBUSY || result == -ENOMEM) {
    return;
  }
  std::fprintf(stderr, "spinpark: io_uring_enter failed with error %ld\n", -result);
  std::abort();
}

bool allow_interrupts() noexcept {
  return system_call(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) == 0;
}

// Unlike a signal, the barrier needs no handler and fails no system call. It reaches every running
// thread of the process, so it is rationed. Returns whether it was made.
bool interrupt_running_threads() noexcept {
  constexpr nanoseconds least_gap = 200 * microsecond;
  static constinit std::atomic<nanoseconds> last{0};
  const nanoseconds time = now();
  nanoseconds seen = last.load();
  return time - seen >= least_gap && last.compare_exchange_strong(seen, time) &&
         system_call(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED) == 0;
}

class ring {
 public:
  explicit ring(bool is_shared) {
    // Cooperative task work spares a busy worker an interrupt for each completion. Linux 5.19.
    const bool cooperates = !is_shared || allow_interrupts();
    int result = set_up(cooperates ? IORING_SETUP_COOP_TASKRUN | IORING_SETUP_TASKRUN_FLAG : 0);
    if (result == -EINVAL) result = set_up(0);
    if (result < 0) {
      throw std::system_error(-result, std::generic_category(), "spinpark::sched: io_uring_setup");
    }
    constexpr unsigned needed = IORING_FEAT_NODROP | IORING_FEAT_EXT_ARG;
    if ((ring_.features & needed) != needed) {
      io_uring_queue_exit(&ring_);
      throw std::system_error(ENOSYS, std::generic_category(),
                              "spinpark::sched: io_uring needs Linux 5.11");
    }
    // A sandbox can allow the one call and refuse the other.
    if (result = io_uring_get_events(&ring_); result < 0) {
      io_uring_queue_exit(&ring_);
      throw std::system_error(-result, std::generic_category(), "spinpark::sched: io_uring_enter");
    }
  }
  ring(const ring&) = delete;
  ring& operator=(const ring&) = delete;
  ~ring() { io_uring_queue_exit(&ring_); }

  io_uring* get() noexcept { return &ring_; }

  [[nodiscard]] bool has_task_work() const noexcept {
    return (IO_URING_READ_ONCE(*ring_.sq.kflags) & IORING_SQ_TASKRUN) != 0;
  }

  bool offers(int operation) noexcept {
    io_uring_probe* probe = io_uring_get_probe_ring(&ring_);
    const bool offered = probe != nullptr && io_uring_opcode_supported(probe, operation) != 0;
    io_uring_free_probe(probe);
    return offered;
  }

 private:
  // When a ring is taken down, the kernel interrupts the thread that made it, as a signal would. So
  // that is a thread of its own. Our caller may hold the loader's lock, in a plugin's constructor,
  // so that thread binds no symbol, uses no thread-local variable and throws nothing.
  int set_up(unsigned flags) noexcept {
    struct order {
      decltype(&io_uring_queue_init_params) create;
      io_uring* made;
      io_uring_params parameters;
      int result;
    } wanted{io_uring_queue_init_params, &ring_, {}, 0};
    wanted.parameters.flags = flags | IORING_SETUP_CQSIZE;
    wanted.parameters.cq_entries = completion_slots;
    const auto fill = [](void* given) -> void* {
      order& each = *static_cast<order*>(given);
      each.result = each.create(submission_slots, each.made, &each.parameters);
      return nullptr;
    };
    pthread_t maker{};
    if (const int error = pthread_create(&maker, nullptr, fill, &wanted)) return -error;
    // A cancellation would leave the maker with a dead frame.
    int cancel_state = 0;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    pthread_join(maker, nullptr);
    pthread_setcancelstate(cancel_state, nullptr);
    return wanted.result;
  }

  io_uring ring_{};
};

void describe(io_uring_sqe* entry, io_request& request) noexcept {
  // The ring does not lock a file's position, so io.cpp keeps regular files out of it.
  constexpr auto position = static_cast<std::uint64_t>(current_position);
  const int descriptor = request.descriptor;
  switch (request.operation) {
    case io_operation::await_ready:
      io_uring_prep_poll_add(entry, descriptor, static_cast<unsigned>(request.flags));
      break;
    case io_operation::read:
      io_uring_prep_read(entry, descriptor, request.data, request.size, position);
      break;
    case io_operation::write:
      io_uring_prep_write(entry, descriptor, request.data, request.size, position);
      entry->rw_flags = request.flags;
      break;
    case io_operation::recv:
      io_uring_prep_recv(entry, descriptor, request.data, request.size, request.flags);
      break;
    case io_operation::send:
      io_uring_prep_send(entry, descriptor, request.data, request.size, request.flags);
      break;
    case io_operation::accept:
      io_uring_prep_accept(entry, descriptor, nullptr, nullptr, request.flags);
      break;
    case io_operation::connect:
      io_uring_prep_connect(entry, descriptor, static_cast<sockaddr*>(request.data), request.size);
      break;
    case io_operation::fsync: io_uring_prep_fsync(entry, descriptor, 0); break;
  }
  io_uring_sqe_set_data(entry, &request);
}

class ring_poller final : public poller {
 public:
  ring_poller(const futex_word& rest, bool is_shared) : rest_(rest), ring_(is_shared) {
    if (!ring_.offers(operation_futex_wait)) bell_.emplace();
  }

  // The kernel takes a ring down later, and a futex wait left in it could use up a wake that was
  // meant for the next owner of the address.
  ~ring_poller() override { futex_wake(&rest_, all_sleepers); }

  void start(io_request& request) override {
    const std::lock_guard held(lock_);
    io_uring_sqe* entry = await_entry();
    describe(entry, request);
    count_requests(+1);
    unsent_[unsent_count_++] = {entry, &request};
  }

  // Entries are taken in order, so this cannot hit a later request at the same address.
  void cancel(io_request& request) noexcept override {
    const std::lock_guard held(lock_);
    if (io_uring_sqe* entry = try_entry()) {
      io_uring_prep_cancel(entry, &request, 0);
      io_uring_sqe_set_data64(entry, ignored_tag);
    }
    exchange();
  }

  void poll() noexcept override {
    const std::lock_guard held(lock_);
    if (!is_owner()) prod_owner();
    exchange();
  }

  void sleep(nanoseconds until) noexcept override {
    {
      const std::lock_guard held(lock_);
      if (!awaits_wake_) ask_for_wake();
      exchange();
      // A wake-up that has been reaped changed the word first. A later one stays in the ring.
      if (rest_.load() != worker_asleep || !awaits_wake_) return;
      // The kernel is short of memory, and must be asked again.
      if (io_uring_sq_ready(ring_.get()) != 0) until = std::min(until, now() + millisecond);
      owner_sleeps_ = true;
    }
    const nanoseconds span = std::max<nanoseconds>(until - now(), 0);
    const __kernel_timespec timeout{span / second, span % second};
    io_uring_getevents_arg options{};
    if (until != end_of_time) options.ts = reinterpret_cast<std::uintptr_t>(&timeout);
    const unsigned flags = IORING_ENTER_GETEVENTS | IORING_ENTER_EXT_ARG |
                           ((ring_.get()->features & feature_no_iowait) != 0 ? enter_no_iowait : 0);
    check_entered(system_call(SYS_io_uring_enter, ring_.get()->ring_fd, 0, 1, flags,
                              argument(&options), sizeof options));
    const std::lock_guard held(lock_);
    owner_sleeps_ = false;
    reap();
  }

  void wake() noexcept override {
    if (bell_) return bell_->ring();
    futex_wake(&rest_, 1);
  }

 private:
  // A request whose entry the kernel has not seen yet.
  struct unsent {
    io_uring_sqe* entry;
    io_request* request;
  };

  // Null if the submission queue is full and the kernel will take nothing now.
  io_uring_sqe* try_entry() noexcept {
    if (io_uring_sq_space_left(ring_.get()) == 0) exchange();
    return io_uring_get_sqe(ring_.get());
  }

  io_uring_sqe* await_entry() noexcept {
    for (;; give_way()) {
      if (io_uring_sqe* entry = try_entry()) return entry;
    }
  }

  void ask_for_wake() noexcept {
    io_uring_sqe* entry = await_entry();
    if (bell_) {
      io_uring_prep_poll_add(entry, bell_->number(), POLLIN);
    } else {
      io_uring_prep_rw(operation_futex_wait, entry, futex_private_32_bits, &rest_, 0,
                       worker_asleep);
      entry->addr3 = FUTEX_BITSET_MATCH_ANY;
    }
    io_uring_sqe_set_data64(entry, wake_tag);
    awaits_wake_ = true;
  }

  [[nodiscard]] bool is_owner() const noexcept { return &this_worker()->io() == this; }

  void withdraw(const unsent& item, int result) noexcept {
    *item.entry = {};  // Later versions of liburing would leave the old operation's flags.
    io_uring_prep_nop(item.entry);
    io_uring_sqe_set_data64(item.entry, ignored_tag);
    count_requests(-1);
    item.request->complete(result);
  }

  // One call checks a whole batch. A regular file is always both readable and writable, and one end
  // of a pipe never is. A socket is only while it has input waiting. A terminal is writable, and
  // the end of a pipe that is read is not.
  void withdraw_wrong_guesses(std::span<const unsent> batch) noexcept {
    constexpr short both_ways = POLLIN | POLLOUT;
    std::size_t count = 0;
    for (const unsent& item : batch) {
      if (!item.request->expects_stream) continue;
      readiness_[count++] = {item.request->descriptor, both_ways, 0};
    }
    if (count == 0) return;
    const bool is_known = poll_now(readiness_.data(), count) >= 0;
    const pollfd* answer = readiness_.data();
    for (const unsent& item : batch) {
      if (!item.request->expects_stream) continue;
      const short events = answer++->revents;
      const int telltale = item.request->operation == io_operation::read ? POLLOUT : both_ways;
      if (!is_known || (events & telltale) == telltale) withdraw(item, wrong_guess);
    }
  }

  void vet_unsent() noexcept {
    const std::span batch(unsent_.data(), std::exchange(unsent_count_, 0));
    if (batch.empty()) return;
    if (is_owner()) return withdraw_wrong_guesses(batch);
    for (const unsent& item : batch) withdraw(item, handed_back);
  }

  // Has an owner that is busy in user space finish its requests, and gives it a moment to.
  void prod_owner() noexcept {
    constexpr nanoseconds patience = 50 * microsecond;
    if (!ring_.has_task_work() || !interrupt_running_threads()) return;
    const nanoseconds end = now() + patience;
    while (io_uring_cq_ready(ring_.get()) == 0 && now() < end) pause_cpu();
  }

  // Submits and reaps. liburing enters the kernel only if there are entries to submit, task work
  // to run or overflowed completions to fetch. A malformed entry ends a submission early.
  void exchange() noexcept {
    vet_unsent();
    int submitted = 0;
    do {
      submitted = io_uring_submit(ring_.get());
      reap();
    } while ((submitted > 0 && io_uring_sq_ready(ring_.get()) != 0) ||
             (!owner_sleeps_ && io_uring_cq_has_overflow(ring_.get())));
    check_entered(submitted);
  }

  // A sleeping owner is woken by what is in the ring, so nobody else may take it out.
  void reap() noexcept {
    if (owner_sleeps_) return;
    unsigned head = 0;
    unsigned reaped = 0;
    io_uring_cqe* completion = nullptr;
    io_uring_for_each_cqe(ring_.get(), head, completion) {
      ++reaped;
      if (completion->user_data == wake_tag) {
        awaits_wake_ = false;
        if (bell_) bell_->silence();
      } else if (completion->user_data != ignored_tag) {
        count_requests(-1);
        static_cast<io_request*>(io_uring_cqe_get_data(completion))->complete(completion->res);
      }
    }
    io_uring_cq_advance(ring_.get(), reaped);
  }

  const futex_word& rest_;
  brief_lock lock_;
  std::optional<doorbell> bell_;  // Where the ring cannot wait on a futex.
  ring ring_;
  bool awaits_wake_ = false;
  bool owner_sleeps_ = false;
  std::size_t unsent_count_ = 0;
  std::array<unsent, submission_slots> unsent_{};
  std::array<pollfd, submission_slots> readiness_{};  // Not on the stack, which may be a fiber's.
};

}  // namespace

std::unique_ptr<poller> make_ring_poller(const futex_word& rest, bool is_shared) {
  return std::make_unique<ring_poller>(rest, is_shared);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
