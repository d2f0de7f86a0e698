/* Takes no lock itself, so --as-needed sees no use for spinpark. */
int wait_briefly(void);

int main(void) { return wait_briefly(); }
