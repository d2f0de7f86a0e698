// A library that needs no libc.
int freestanding(void) { return 0; }
