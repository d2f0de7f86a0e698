// Contention on the locks of Abseil, GLib and OpenMP. runtimes_test.cpp compiles it.
#include <absl/synchronization/mutex.h>
#include <glib.h>
#include <omp.h>

#include "turns.hpp"

absl::Mutex abseil_lock;
GMutex glib_lock;
omp_lock_t openmp_lock;

int main(int argc, char** argv) {
  const std::string library = argv[argc - 1];
  omp_init_lock(&openmp_lock);
  if (library == "abseil")
    yard::take_turns([] { abseil_lock.Lock(); }, [] { abseil_lock.Unlock(); });
  if (library == "glib") yard::take_turns(&glib_lock, g_mutex_lock, g_mutex_unlock);
  if (library == "openmp") yard::take_turns(&openmp_lock, omp_set_lock, omp_unset_lock);
}
