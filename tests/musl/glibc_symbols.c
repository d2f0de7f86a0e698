// What Debian's libstdc++.a and libgcc_eh.a want of glibc, so that the C++ tests can run on musl.
#define _GNU_SOURCE
#include <link.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/random.h>
#include <time.h>

char __libc_single_threaded = 0;

size_t __strftime_l(char* text, size_t size, const char* format, const struct tm* time,
                    locale_t locale) {
  return strftime_l(text, size, format, time, locale);
}

uint32_t arc4random(void) {
  uint32_t value = 0;
  if (getrandom(&value, sizeof value, 0) != sizeof value) abort();
  return value;
}

// ---- The unwinder's search for a module's tables

struct found_object {
  unsigned long long flags;
  void *start, *end, *link_map, *unwind_index;
};

struct search {
  uintptr_t address;
  struct found_object* found;
};

static int look_in_module(struct dl_phdr_info* module, size_t size, void* context) {
  (void)size;
  const struct search* wanted = context;
  int has_address = 0;
  for (int index = 0; index < module->dlpi_phnum; ++index) {
    const Elf64_Phdr* segment = &module->dlpi_phdr[index];
    const uintptr_t start = module->dlpi_addr + segment->p_vaddr;
    has_address |= segment->p_type == PT_LOAD && wanted->address - start < segment->p_memsz;
    if (segment->p_type == PT_GNU_EH_FRAME) wanted->found->unwind_index = (void*)start;
  }
  return has_address;
}

int find_object(void* address, struct found_object* found) __asm__("_dl_find_object");

int find_object(void* address, struct found_object* found) {
  struct search wanted = {(uintptr_t)address, found};
  return dl_iterate_phdr(look_in_module, &wanted) != 0 ? 0 : -1;
}

// ---- Destructors of thread_local objects, newest first

struct destruction {
  void (*destroy)(void*);
  void* object;
  struct destruction* older;
};

static pthread_key_t newest;

static void destroy_newest(void* value) {
  const struct destruction step = *(struct destruction*)value;
  free(value);
  pthread_setspecific(newest, step.older);
  step.destroy(step.object);
}

static void destroy_all(void* value) {
  for (; value != NULL; value = pthread_getspecific(newest)) destroy_newest(value);
}

__attribute__((constructor(101))) static void make_key(void) {
  pthread_key_create(&newest, destroy_all);
}

int __cxa_thread_atexit_impl(void (*destroy)(void*), void* object, void* module) {
  (void)module;
  struct destruction* step = malloc(sizeof *step);
  if (step == NULL) return -1;
  *step = (struct destruction){destroy, object, pthread_getspecific(newest)};
  return pthread_setspecific(newest, step);
}
