// Built twice, with frames of different sizes at the same addresses.
#include <pthread.h>

#include <array>

extern "C" [[gnu::visibility("default")]] void plugin_locks(pthread_mutex_t* mutex) {
  std::array<volatile char, FRAME_SIZE> frame;  // NOLINT(*-member-init): only takes up room.
  frame[0] = 1;
  pthread_mutex_lock(mutex);
  pthread_mutex_unlock(mutex);
  frame[0] = 2;
}
