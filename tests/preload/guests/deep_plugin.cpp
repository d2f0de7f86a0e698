// A C++ plugin that uses locks of its own and its host's, from its constructor on.
#include <dlfcn.h>
#include <unistd.h>
#include <cstdlib>
#include <thread>

#include "shared_table.hpp"

using test::shared_table;

// As a plugin's own malloc would, this must come before libc's in the plugin's namespace.
extern "C" long gethostid() { return 42; }

extern "C" bool plays_alone() {
  shared_table table;
  bool partner_played = false;
  std::thread partner([&] { partner_played = table.play(1); });
  const bool played = table.play(0);
  partner.join();
  return played && partner_played;
}

extern "C" bool plays_at(shared_table* table) { return table->play(1); }

extern "C" void writes_at(shared_table* table) { const std::unique_lock hold(table->read_by_host); }

// Whether the loader still takes this library for the caller.
extern "C" bool is_seen_as_caller() {
  Dl_info self{};
  dladdr(reinterpret_cast<void*>(plays_alone), &self);
  void* const again = dlopen("$ORIGIN/libdeep_plugin.so", RTLD_NOW | RTLD_NOLOAD);
  const bool is_in_own_namespace =
      again != nullptr && dlsym(again, "plays_alone") == self.dli_saddr && dlclose(again) == 0;
  long (*const volatile bound)() = gethostid;
  return is_in_own_namespace && bound() == 42 && dlsym(RTLD_NEXT, "plays_alone") == nullptr &&
         dlsym(RTLD_NEXT, "gethostid") != reinterpret_cast<void*>(bound);
}

// The request is pending when the wait begins, so that the wait itself acts on it.
extern "C" bool cancels_its_waiter() {
  static std::mutex mutex;
  const auto wait_for_ever = [](void* /*unused*/) -> void* {
    pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    const std::lock_guard hold(mutex);
    while (true) pthread_cond_wait(&never, mutex.native_handle());
  };
  pthread_t waiter{};
  std::unique_lock hold(mutex);
  if (pthread_create(&waiter, nullptr, wait_for_ever, nullptr) != 0) return false;
  pthread_cancel(waiter);
  hold.unlock();
  return pthread_join(waiter, nullptr) == 0 && hold.try_lock();
}

extern "C" bool hears_why_dlmopen_failed() {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): glibc's is kept by thread.
  return dlmopen(LM_ID_NEWLM, "libmissing.so", RTLD_NOW) == nullptr && dlerror() != nullptr;
}

namespace {

[[gnu::constructor]] void use_locks_while_loading() {
  const char* const address = secure_getenv(test::table_variable);
  if (address == nullptr) return;
  auto* table = reinterpret_cast<shared_table*>(std::strtoull(address, nullptr, 10));
  table->constructor_was_kept_out = !table->read_by_host.try_lock();
}

}  // namespace
