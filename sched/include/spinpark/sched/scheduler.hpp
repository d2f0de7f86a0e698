#pragma once

#include <spinpark/version.hpp>

#include <cstddef>
#include <memory>
#include <type_traits>
#include <utility>

#include <spinpark/sched/detail/api.hpp>
#include <spinpark/sched/detail/task.hpp>
#include <spinpark/sched/fiber.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
class crew;
}

namespace spinpark::inline SPINPARK_ABI::sched {

enum class io_backend {
  automatic,  // io_uring if the kernel allows it, and otherwise epoll.
  io_uring,
  epoll,
};

struct options {
  std::size_t stack_size = 256 * 1024;  // Only the pages that a fiber touches take memory.
  std::size_t max_fibers = 1'000'000;
  std::size_t max_blocking_threads = 64;  // For run_blocking().
  io_backend backend = io_backend::automatic;
};

// Worker threads, and the fibers that they run.
class SPINPARK_DETAIL_SCHED_API scheduler {
 public:
  // Throws std::invalid_argument for a bad setting, and std::system_error if the system refuses.
  explicit scheduler(std::size_t workers, const options& settings = {});
  scheduler(const scheduler&) = delete;
  scheduler& operator=(const scheduler&) = delete;
  ~scheduler();

  // Runs `callable(arguments...)` on a new fiber, on copies of both. As with std::jthread, the
  // fiber's stop token comes first if the callable accepts it. Throws std::system_error if there
  // is no stack to be had, or after shutdown().
  template <class Callable, class... Arguments>
  [[nodiscard]] auto spawn(Callable&& callable, Arguments&&... arguments) {
    using namespace detail::fibers;
    using result = spawn_result<std::decay_t<Callable>, std::decay_t<Arguments>...>;
    auto job = std::make_unique<task_calling<std::decay_t<Callable>, std::decay_t<Arguments>...>>(
        std::in_place, std::forward<Callable>(callable), std::forward<Arguments>(arguments)...);
    start(*job);
    return fiber<result>(job.release());
  }

  // Requests a stop of every fiber, waits for all to end, detached ones too, and ends the workers.
  // Until then only the scheduler's own fibers may spawn. The destructor calls it.
  void shutdown();

  [[nodiscard]] std::size_t workers() const noexcept;
  [[nodiscard]] std::size_t live_fibers() const noexcept;
  // Never `automatic`.
  [[nodiscard]] io_backend backend() const noexcept;

 private:
  void start(detail::fibers::task& job);

  std::unique_ptr<detail::fibers::crew> crew_;
};

}  // namespace spinpark::inline SPINPARK_ABI::sched
