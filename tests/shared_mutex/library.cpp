// Built with hidden visibility, so that it has a reader table and wait nodes of its own.
#include <spinpark/shared_mutex.hpp>

extern "C" [[gnu::visibility("default")]] void use_lock(spinpark::shared_mutex& lock, bool shared,
                                                        bool acquire) {
  if (acquire) {
    shared ? lock.lock_shared() : lock.lock();
  } else {
    shared ? lock.unlock_shared() : lock.unlock();
  }
}
