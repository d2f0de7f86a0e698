// An interposer that asks the global scope for libc's functions by their version, as overlays and
// GPU shims do. Its own definitions have none, so dlvsym passes over them.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

static _Thread_local int depth;

static void* enter(const char* name) {
  if (++depth > 1) _exit(1);
  dprintf(STDOUT_FILENO, "%s\n", name);
  return dlvsym(RTLD_DEFAULT, name, "GLIBC_2.34");
}

void* dlsym(void* handle, const char* name) {
  void* const found = ((void* (*)(void*, const char*))enter("dlsym"))(handle, name);
  --depth;
  return found;
}

#if defined(REPLACES_A_LOCK_FUNCTION)
int pthread_mutex_trylock(pthread_mutex_t* mutex) {
  const int error = ((int (*)(pthread_mutex_t*))enter("pthread_mutex_trylock"))(mutex);
  --depth;
  return error;
}
#endif
