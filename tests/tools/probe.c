// Prints whether the preload is mapped into this process, then each argument in brackets.
#include <stdio.h>
#include <string.h>

int main(int argc, char** argv) {
  FILE* maps = fopen("/proc/self/maps", "r");
  if (maps == NULL) return 1;
  const char* state = "plain";
  char line[4096];
  while (fgets(line, sizeof line, maps) != NULL) {
    if (strstr(line, "libspinpark-preload.so") != NULL) state = "preloaded";
  }
  fclose(maps);
  printf("%s", state);
  for (int index = 1; index < argc; ++index) printf("[%s]", argv[index]);
  return 0;
}
