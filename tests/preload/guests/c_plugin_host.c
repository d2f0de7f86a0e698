// Opens deep_plugin.cpp in a process that has no libstdc++ yet.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdbool.h>
#include <string.h>

int main(int count, char** arguments) {
  if (count != 2) return 2;
  const int binding = strcmp(arguments[1], "deepbind-lazy") == 0 ? RTLD_LAZY : RTLD_NOW;
  void* plugin = strcmp(arguments[1], "namespace") == 0
                     ? dlmopen(LM_ID_NEWLM, "libdeep_plugin.so", binding)
                     : dlopen("libdeep_plugin.so", binding | RTLD_DEEPBIND);
  if (plugin == NULL) return 3;
  bool (*plays_alone)(void) = (bool (*)(void))dlsym(plugin, "plays_alone");
  return plays_alone() ? 0 : 1;
}
