// Calls that we must hear of first, and then leave exactly as they were. The loader's functions go
// by their return address for the caller's RUNPATH, $ORIGIN, namespace and RTLD_NEXT, so each is
// reached by a jump, which no compiler promises.
#include <dlfcn.h>
#include <sys/prctl.h>
#include <sys/single_threaded.h>

#include "exports.hpp"
#include "forwarding.hpp"
#include "instrumented.hpp"
#include "libc_check.hpp"
#include "recorded_calls.hpp"
#include "redirection.hpp"

#if !SPINPARK_INSTRUMENTED

namespace spinpark::detail {
namespace {

// The name is not stored, since a stored pointer would need relocating.
template <class Prepare>
void* next_after(Prepare prepare, std::atomic<void*>& next, const char* name) noexcept {
  // During our own check, libc_matches() only guesses.
  if (is_relocated() && libc_matches() && libc_has_matched()) prepare();
  return resolve_next(next, name);
}

// The default scope has us ahead of libc, unless libc was redirected as the caller was loaded.
void prepare_lookup(const void* library, const char* name) noexcept {
  if (library != RTLD_DEFAULT && is_our_function(name)) redirect_libc();
}

// dlvsym passes over a definition that has no version, so an interposer may ask the global scope
// for libc's function. Given ours, it would call us, and we it, for ever.
void* find_version_after_us(void* /*library*/, const char* name, const char* version) noexcept {
  const auto find = reinterpret_cast<decltype(&dlvsym)>(find_in_libc("dlvsym"));
  void* const volatile found = find(RTLD_NEXT, name, version);  // No tail call: we are the caller.
  return found;
}

}  // namespace
}  // namespace spinpark::detail

using namespace spinpark::detail;

// Each is given the call's arguments, and returns where to jump.
extern "C" {

[[gnu::used]] void* before_dlopen(const char* file, int mode) noexcept {
  record_dlopen(file);
  static constinit std::atomic<void*> next{nullptr};
  const auto prepare = [=] {
    if ((mode & RTLD_DEEPBIND) != 0) redirect_libc();
  };
  return next_after(prepare, next, "dlopen");
}

[[gnu::used]] void* before_dlmopen(Lmid_t space) noexcept {
  static constinit std::atomic<void*> next{nullptr};
  const auto prepare = [=] {
    redirect_libc();
    if (space == LM_ID_BASE) return;
    redirect_future_namespaces();
    __libc_single_threaded = 0;  // Our libc will not hear of the threads that another starts.
  };
  return next_after(prepare, next, "dlmopen");
}

[[gnu::used]] void* before_dlsym(void* library, const char* name) noexcept {
  static constinit std::atomic<void*> next{nullptr};
  return next_after([=] { prepare_lookup(library, name); }, next, "dlsym");
}

[[gnu::used]] void* before_dlvsym(void* library, const char* name, const char* version) noexcept {
  static constinit std::atomic<void*> next{nullptr};
  void* const usual = next_after([=] { prepare_lookup(library, name); }, next, "dlvsym");
  const bool would_loop =
      library == RTLD_DEFAULT && is_our_function(name) && is_interposed_after_us(name, version);
  return would_loop ? reinterpret_cast<void*>(find_version_after_us) : usual;
}

// Starting first puts our fork handler ahead of all others, which may use conditions.
[[gnu::used]] void* before___register_atfork() noexcept {
  static constinit std::atomic<void*> next{nullptr};
  return next_after([] {}, next, "__register_atfork");
}

// A program that sandboxes itself does this first. Its filter was written for glibc's locks.
[[gnu::used]] void* before_prctl(int option) noexcept {
  static constinit std::atomic<void*> next{nullptr};
  const auto prepare = [=] {
    if (option == PR_SET_NO_NEW_PRIVS || option == PR_SET_SECCOMP) confine();
  };
  return next_after(prepare, next, "prctl");
}

}  // extern "C"

// Keeps five arguments across the call of before_NAME.
#if defined(__x86_64__)
#define SPINPARK_CALL_THEN_JUMP(before)                                              \
  "endbr64\n sub $40, %rsp\n .cfi_adjust_cfa_offset 40\n"                            \
  "mov %rdi, (%rsp)\n mov %rsi, 8(%rsp)\n mov %rdx, 16(%rsp)\n mov %rcx, 24(%rsp)\n" \
  "mov %r8, 32(%rsp)\n call " before                                                 \
  "\n"                                                                               \
  "mov (%rsp), %rdi\n mov 8(%rsp), %rsi\n mov 16(%rsp), %rdx\n mov 24(%rsp), %rcx\n" \
  "mov 32(%rsp), %r8\n add $40, %rsp\n .cfi_adjust_cfa_offset -40\n jmp *%rax\n"
#else
#define SPINPARK_CALL_THEN_JUMP(before)                                       \
  "hint 34\n" /* bti c */                                                     \
  "stp x29, x30, [sp, -64]!\n .cfi_def_cfa_offset 64\n .cfi_offset 29, -64\n" \
  ".cfi_offset 30, -56\n stp x0, x1, [sp, 16]\n stp x2, x3, [sp, 32]\n"       \
  "str x4, [sp, 48]\n bl " before                                             \
  "\n mov x16, x0\n ldr x4, [sp, 48]\n"                                       \
  "ldp x0, x1, [sp, 16]\n ldp x2, x3, [sp, 32]\n ldp x29, x30, [sp], 64\n"    \
  ".cfi_restore 29\n .cfi_restore 30\n .cfi_def_cfa_offset 0\n br x16\n"
#endif

#define SPINPARK_WATCH(name)                                                              \
  asm(".pushsection .text\n .p2align 4\n .globl spinpark_" #name                          \
      "\n"                                                                                \
      ".type spinpark_" #name ", %function\n spinpark_" #name                             \
      ":\n .cfi_startproc\n" SPINPARK_CALL_THEN_JUMP(                                     \
          "before_" #name) ".cfi_endproc\n .size spinpark_" #name ", . - spinpark_" #name \
                           "\n .popsection")

SPINPARK_WATCH(dlopen);
SPINPARK_WATCH(dlmopen);
SPINPARK_WATCH(dlsym);
SPINPARK_WATCH(dlvsym);
SPINPARK_WATCH(__register_atfork);
SPINPARK_WATCH(prctl);

SPINPARK_EXPORT_MERGED(dlopen, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(dlmopen, SPINPARK_GLIBC_2_3_4);
SPINPARK_EXPORT_MERGED(dlsym, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(dlvsym, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT(__register_atfork, SPINPARK_GLIBC_2_3_2);
SPINPARK_EXPORT(prctl, SPINPARK_FIRST_GLIBC);

#endif
