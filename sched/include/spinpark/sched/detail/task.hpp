// What a fiber runs and what came of it. It outlives the fiber's stack, and the scheduler too.
#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <functional>
#include <optional>
#include <stop_token>
#include <tuple>
#include <type_traits>
#include <utility>

#include <spinpark/sched/detail/api.hpp>
#include <spinpark/sched/detail/event_word.hpp>
#include <spinpark/sched/limit.hpp>
#include <spinpark/sched/this_fiber.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// A call's value, reference or exception, on its way to another stack.
template <class Result>
class outcome {
 public:
  // Returns what `call` threw, if anything.
  template <class Call>
  std::exception_ptr capture(Call&& call) noexcept {
    try {
      if constexpr (std::is_void_v<Result>) {
        call();
      } else {
        value_.emplace(std::in_place, call);
      }
      return nullptr;
    } catch (...) {
      return std::current_exception();
    }
  }

  Result take(const std::exception_ptr& failure) {
    if (failure) std::rethrow_exception(failure);
    if constexpr (!std::is_void_v<Result>) return std::forward<Result>(value_->value);
  }

 private:
  struct box {
    template <class Call>
    box(std::in_place_t /*tag*/, Call& call) : value(call()) {}
    std::conditional_t<std::is_void_v<Result>, bool, Result> value;
  };

  std::optional<box> value_;
};

// The fiber deletes the task if it finds `detached` as it sets `finishing`. Otherwise the handle
// does, once it has seen `done`.
class SPINPARK_DETAIL_SCHED_API task {
 public:
  static constexpr std::uint32_t finishing = event_word::first_free_bit;
  static constexpr std::uint32_t detached = finishing << 1;

  task() = default;
  task(const task&) = delete;
  task& operator=(const task&) = delete;
  virtual ~task();

  virtual void run() noexcept = 0;

  // Returns false if the limit came first. Throws if the caller is the task's own fiber.
  bool await_end(const sched::limit& within);

  // Made on first use, since most fibers never need one.
  std::stop_source& stop_source();

  // Ends the program if the task threw, as nobody is left to catch it.
  void delete_detached() noexcept;

  event_word state;
  std::exception_ptr failure;

 private:
  std::atomic<std::stop_source*> stop_source_{nullptr};
};

template <class Result>
class task_returning : public task {
 public:
  Result take() { return outcome_.take(failure); }

 protected:
  outcome<Result> outcome_;
};

template <class Callable, class... Arguments>
concept takes_stop_token = std::is_invocable_v<Callable, std::stop_token, Arguments...>;

template <class Callable, class... Arguments>
using spawn_result =
    typename std::conditional_t<takes_stop_token<Callable, Arguments...>,
                                std::invoke_result<Callable, std::stop_token, Arguments...>,
                                std::invoke_result<Callable, Arguments...>>::type;

template <class Callable, class... Arguments>
class task_calling final : public task_returning<spawn_result<Callable, Arguments...>> {
 public:
  template <class... Parts>
  explicit task_calling(std::in_place_t /*tag*/, Parts&&... parts)
      : call_(std::in_place, std::forward<Parts>(parts)...) {}

  // The callable is destroyed on the fiber, before a join returns.
  void run() noexcept override {
    this->failure =
        this->outcome_.capture([this]() -> decltype(auto) { return std::apply(invoke, *call_); });
    call_.reset();
  }

 private:
  static decltype(auto) invoke(Callable& callable, Arguments&... arguments) {
    if constexpr (takes_stop_token<Callable, Arguments...>) {
      return std::invoke(std::move(callable), sched::get_stop_token(), std::move(arguments)...);
    } else {
      return std::invoke(std::move(callable), std::move(arguments)...);
    }
  }

  std::optional<std::tuple<Callable, Arguments...>> call_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
