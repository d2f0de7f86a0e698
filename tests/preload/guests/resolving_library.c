// Calls dlsym while it is being relocated, which is before the libraries ahead of it are.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>

typedef int printer(const char* text);

__attribute__((used)) static printer* choose(void) {
  printer* volatile found = (printer*)dlsym(RTLD_NEXT, "puts");
  return found;
}

static int print(const char* text) __attribute__((ifunc("choose")));

__attribute__((constructor)) static void report(void) { print("resolver worked"); }
