#pragma once

#include <spinpark/version.hpp>

#include <exception>
#include <functional>
#include <type_traits>
#include <utility>

#include <spinpark/sched/detail/api.hpp>
#include <spinpark/sched/detail/task.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
SPINPARK_DETAIL_SCHED_API void call_off_workers(void (*call)(void*), void* argument);
}

namespace spinpark::inline SPINPARK_ABI::sched {

// Runs `callable` on a plain thread while the calling fiber is suspended, and brings back its
// result or exception, and errno. On a plain thread it is an ordinary call.
template <class Callable>
std::invoke_result_t<Callable> run_blocking(Callable&& callable) {
  detail::fibers::outcome<std::invoke_result_t<Callable>> result;
  std::exception_ptr failure;
  auto job = [&] {
    failure = result.capture(
        [&]() -> decltype(auto) { return std::invoke(std::forward<Callable>(callable)); });
  };
  detail::fibers::call_off_workers([](void* self) { (*static_cast<decltype(job)*>(self))(); },
                                   &job);
  return result.take(failure);
}

}  // namespace spinpark::inline SPINPARK_ABI::sched
