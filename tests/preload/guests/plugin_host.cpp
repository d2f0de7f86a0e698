// Reaches libc's lock functions by the route that the argument names, and shares locks with them.
// The plugin is found only through this program's RUNPATH.
#include <dlfcn.h>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <string_view>

#include "../../support/sleeper.hpp"
#include "shared_table.hpp"

extern "C" void find_after_library(const char* name, void** found);

namespace {

using namespace test;

constexpr const char* plugin_name = "libdeep_plugin.so";

void require(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "not so: %s\n", what);
  std::_Exit(1);
}

template <class Function>
Function* function_in(void* library, const char* name) {
  return reinterpret_cast<Function*>(dlsym(library, name));
}

// Returns the plugin's handle.
void* share_with_plugin(const std::function<void*()>& open) {
  static shared_table table;
  table.constructor_was_kept_out = false;
  // NOLINTNEXTLINE(concurrency-mt-unsafe): there is one thread.
  setenv(table_variable, std::to_string(reinterpret_cast<std::uintptr_t>(&table)).c_str(), 1);
  table.read_by_host.lock_shared();
  void* const plugin = open();
  require(plugin != nullptr, "the plugin opens");
  require(table.constructor_was_kept_out, "a reader excludes the plugin's constructor");
  require(function_in<bool()>(plugin, "is_seen_as_caller")(), "the loader knows its caller");
  require(function_in<bool()>(plugin, "hears_why_dlmopen_failed")(), "the plugin gets its errors");

  sleeper writer([&] { function_in<void(shared_table*)>(plugin, "writes_at")(&table); });
  require(!writer.finished(), "a reader excludes the plugin's writer");
  table.read_by_host.unlock_shared();
  writer.join();

  const auto plays_at = function_in<bool(shared_table*)>(plugin, "plays_at");
  std::thread partner([&] { require(plays_at(&table), "the host wakes the plugin"); });
  require(table.play(0), "the plugin wakes the host");
  partner.join();
  require(function_in<bool()>(plugin, "plays_alone")(), "the plugin wakes itself");
  require(function_in<bool()>(plugin, "cancels_its_waiter")(), "a cancelled waiter unwinds");
  return plugin;
}

// The first call of `find` comes while a lock is held and a condition is waited on.
void share_with_functions(const std::function<void*(const char*)>& find) {
  pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
  bool is_done = false;
  pthread_rwlock_rdlock(&rwlock);
  const sleeper writer([&] {
    pthread_rwlock_wrlock(&rwlock);
    pthread_rwlock_unlock(&rwlock);
  });
  const sleeper waiter([&] {
    pthread_mutex_lock(&mutex);
    while (!is_done) pthread_cond_wait(&condition, &mutex);
    pthread_mutex_unlock(&mutex);
  });
  const auto call = [&](const char* name, void* object) {
    return reinterpret_cast<int (*)(void*)>(find(name))(object);
  };
  require(call("pthread_rwlock_trywrlock", &rwlock) == EBUSY, "a reader excludes a writer");
  call("pthread_rwlock_unlock", &rwlock);
  call("pthread_mutex_lock", &mutex);
  is_done = true;
  call("pthread_cond_signal", &condition);
  call("pthread_mutex_unlock", &mutex);
}

void share_through_handle(const char* library) {
  void* const handle = dlopen(library, RTLD_NOW);
  require(handle != nullptr, "the library opens");
  share_with_functions([&](const char* name) { return dlsym(handle, name); });
}

void* open_in_new_namespace() { return dlmopen(LM_ID_NEWLM, plugin_name, RTLD_NOW); }

void open_from_threads() {
  run_threads(4, [](int /*index*/) {
    void* const plugin = dlopen(plugin_name, RTLD_NOW | RTLD_DEEPBIND);
    require(function_in<bool()>(plugin, "plays_alone")(), "the plugin wakes itself");
  });
}

void* open_through_handle() {
  void* const libc = dlopen("libc.so.6", RTLD_NOW);
  void* const plugin =
      function_in<decltype(dlmopen)>(libc, "dlmopen")(LM_ID_NEWLM, plugin_name, RTLD_NOW);
  require(plugin != nullptr, "the plugin opens");
  return plugin;
}

// A namespace that has had no libc so far.
void* join_namespace() {
  Lmid_t space = 0;
  void* const first = dlmopen(LM_ID_NEWLM, "libfreestanding_library.so", RTLD_NOW);
  require(first != nullptr && dlinfo(first, RTLD_DI_LMID, &space) == 0, "a namespace is made");
  return dlmopen(space, plugin_name, RTLD_NOW);
}

// More often than the loader has namespaces, so that none may be kept.
void reopen_namespaces() {
  for (int round = 0; round < 20; ++round) {
    void* const library = dlmopen(LM_ID_NEWLM, "libnext_finder.so", RTLD_NOW);
    require(library != nullptr, "a closed namespace is free again");
    share_with_functions([&](const char* name) { return dlsym(library, name); });
    dlclose(library);
  }
}

// The namespace's locks are then its own.
void open_on_other_libc(const char* libc) {
  Lmid_t space = 0;
  void* const first = dlmopen(LM_ID_NEWLM, libc, RTLD_NOW);
  require(first != nullptr && dlinfo(first, RTLD_DI_LMID, &space) == 0, "a namespace is made");
  void* const plugin = dlmopen(space, plugin_name, RTLD_NOW);
  require(plugin != nullptr, "the plugin opens");
  require(function_in<bool()>(plugin, "plays_alone")(), "the plugin wakes itself");
  share_with_plugin(open_in_new_namespace);
}

void* find_next_of_library(const char* name) {
  void* found = nullptr;
  find_after_library(name, &found);
  return found;
}

}  // namespace

int main(int count, char** arguments) {
  const std::string_view route = count > 1 ? arguments[1] : "";
  if (route == "deepbind-now" || route == "deepbind-lazy") {
    const int binding = route == "deepbind-now" ? RTLD_NOW : RTLD_LAZY;
    share_with_plugin([&] { return dlopen(plugin_name, binding | RTLD_DEEPBIND); });
  } else if (route == "deepbind-from-threads") {
    open_from_threads();
  } else if (route == "origin") {
    share_with_plugin(
        [] { return dlopen("$ORIGIN/../lib/libdeep_plugin.so", RTLD_NOW | RTLD_DEEPBIND); });
  } else if (route == "handle" || route == "old-library-handle") {
    share_through_handle(route == "handle" ? "libc.so.6" : "libpthread.so.0");
  } else if (route == "next") {
    share_with_functions(find_next_of_library);
  } else if (route == "namespace") {
    share_with_plugin(open_in_new_namespace);
    share_with_plugin(open_in_new_namespace);
  } else if (route == "namespace-lazy") {
    share_with_plugin([] { return dlmopen(LM_ID_NEWLM, plugin_name, RTLD_LAZY); });
  } else if (route == "namespace-through-handle") {
    share_with_plugin(open_through_handle);
  } else if (route == "namespace-joined") {
    share_with_plugin(join_namespace);
  } else if (route == "namespace-reopened") {
    reopen_namespaces();
  } else if (route == "namespace-on-other-libc" && count == 3) {
    open_on_other_libc(arguments[2]);
  } else {
    require(route == "late-preload" && count == 3, "the route exists");
    share_through_handle(arguments[2]);
  }
  return 0;
}
