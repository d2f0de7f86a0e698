#include <spinpark/mutex.hpp>

extern "C" [[gnu::visibility("default")]] void plugin_lock(spinpark::mutex& lock) { lock.lock(); }
extern "C" [[gnu::visibility("default")]] void plugin_unlock(spinpark::mutex& lock) {
  lock.unlock();
}
