// A library that the subject opens, contends in, and closes.
#include <mutex>

#include "staging.hpp"

namespace {
std::mutex plugin_lock;
}

extern "C" void contend_in_plugin() {
  plugin_lock.lock();  // @plugin_hold
  const std::jthread waiter = test::start_waiter([] { const std::lock_guard guard(plugin_lock); });
  plugin_lock.unlock();
}
