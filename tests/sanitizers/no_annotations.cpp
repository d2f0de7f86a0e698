// Preloaded ahead of ThreadSanitizer's runtime, this turns our mutex annotations into nothing.
//
// Between two annotations the sanitizer ignores every access and takes the lock on trust. Without
// them it checks the engine's own memory, and sees only the order that its atomics really give.
extern "C" {
void __tsan_mutex_destroy(void* /*lock*/, unsigned /*flags*/) {}
void __tsan_mutex_pre_lock(void* /*lock*/, unsigned /*flags*/) {}
void __tsan_mutex_post_lock(void* /*lock*/, unsigned /*flags*/, int /*recursion*/) {}
int __tsan_mutex_pre_unlock(void* /*lock*/, unsigned /*flags*/) { return 0; }
void __tsan_mutex_post_unlock(void* /*lock*/, unsigned /*flags*/) {}
}
