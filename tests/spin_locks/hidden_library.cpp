#include "hidden_library.hpp"

namespace {

template <class... Locks>
constexpr test::lock_entries entries_for(test::type_list<Locks...> /*locks*/) {
  return {[](void* address) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    auto& lock = *static_cast<Locks*>(address);
    lock.lock();
    return lock.held_by_this_thread();
  }...};
}

}  // namespace

const test::lock_entries test::lock_in_library = entries_for(test::type_list<EVERY_SPIN_LOCK>{});
