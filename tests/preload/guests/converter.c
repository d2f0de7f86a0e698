// Imports nothing that the preload defines. Yet libc loads a module for it, which may take locks.
#include <iconv.h>

int main(void) { return iconv_open("LOCKING", "UTF-8") != (iconv_t)-1 ? 0 : 1; }
