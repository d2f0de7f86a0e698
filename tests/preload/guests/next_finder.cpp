// A library that follows the preload, and asks for what follows itself.
#include <dlfcn.h>

// Not a tail call, which would make the program the caller.
extern "C" void find_after_library(const char* name, void** found) {
  *found = dlsym(RTLD_NEXT, name);
}
