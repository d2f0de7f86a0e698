#pragma once

#include <spinpark/version.hpp>

#include <cstdint>
#include <memory>

#include <spinpark/sched/detail/api.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// One fiber's value of one fiber_local, in a list that starts with the newest.
struct SPINPARK_DETAIL_SCHED_API local_value {
  virtual ~local_value() = default;

  std::uint64_t key = 0;
  local_value* older = nullptr;
};

SPINPARK_DETAIL_SCHED_API std::uint64_t new_local_key() noexcept;
// The running fiber's list, or else the thread's.
SPINPARK_DETAIL_SCHED_API local_value*& newest_local_value() noexcept;

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers

namespace spinpark::inline SPINPARK_ABI::sched {

// A T for each fiber, and for each plain thread. It is value-initialized on first use, and
// destroyed when that fiber or thread ends, newest first.
template <class T>
class fiber_local {
 public:
  fiber_local() noexcept = default;
  fiber_local(const fiber_local&) = delete;
  fiber_local& operator=(const fiber_local&) = delete;

  T& operator*() const {
    detail::fibers::local_value*& newest = detail::fibers::newest_local_value();
    for (auto* entry = newest; entry != nullptr; entry = entry->older) {
      if (entry->key == key_) return static_cast<holder*>(entry)->value;
    }
    auto* made = new holder;
    made->key = key_;
    made->older = newest;
    newest = made;
    return made->value;
  }

  T* operator->() const { return std::addressof(**this); }

 private:
  struct holder : detail::fibers::local_value {
    T value{};
  };

  // Not the address, which a later fiber_local of another type could have.
  const std::uint64_t key_ = detail::fibers::new_local_key();
};

}  // namespace spinpark::inline SPINPARK_ABI::sched
