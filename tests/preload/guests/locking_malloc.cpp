// An allocator behind one pthread mutex. It aborts if a lock path calls back into it.
#include <pthread.h>

#include <cstdlib>

#include "../objects.hpp"

extern "C" {
void* glibc_malloc(std::size_t size) noexcept __asm__("__libc_malloc");
void* glibc_calloc(std::size_t count, std::size_t size) noexcept __asm__("__libc_calloc");
void* glibc_realloc(void* block, std::size_t size) noexcept __asm__("__libc_realloc");
void glibc_free(void* block) noexcept __asm__("__libc_free");
}

namespace {

pthread_mutex_t heap_mutex = PTHREAD_MUTEX_INITIALIZER;
unsigned calls = 0;
[[gnu::tls_model("initial-exec")]] thread_local volatile bool in_allocator = false;

struct heap_guard {
  heap_guard() {
    if (in_allocator) std::abort();
    in_allocator = true;
    pthread_mutex_lock(&heap_mutex);
    if (++calls % 256 == 0) test::nap(std::chrono::microseconds(500));  // Makes the others queue.
  }
  heap_guard(const heap_guard&) = delete;
  heap_guard& operator=(const heap_guard&) = delete;
  ~heap_guard() {
    pthread_mutex_unlock(&heap_mutex);
    in_allocator = false;
  }
};

}  // namespace

void* malloc(std::size_t size) noexcept {
  const heap_guard guard;
  return glibc_malloc(size);
}
void* calloc(std::size_t nmemb, std::size_t size) noexcept {
  const heap_guard guard;
  return glibc_calloc(nmemb, size);
}
void* realloc(void* ptr, std::size_t size) noexcept {
  const heap_guard guard;
  return glibc_realloc(ptr, size);
}
void free(void* ptr) noexcept {
  const heap_guard guard;
  glibc_free(ptr);
}
