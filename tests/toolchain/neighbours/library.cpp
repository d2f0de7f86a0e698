// Somebody's library, with a lock of its own.
#include <spinpark/mutex.hpp>

spinpark::mutex library_lock;

extern "C" [[gnu::visibility("default")]] void with_lock(void (*call)()) {
  const std::lock_guard held(library_lock);
  call();
}
