// Real hosts of plugins, and real tools that replace or watch the lock functions.
#include <dlfcn.h>
#include <elf.h>
#include <fstream>
#include <iterator>

#include "guest_process.hpp"

using namespace test;

namespace {

const std::string preloaded = "LD_PRELOAD=" PRELOAD_PATH;

void check_tuned(const std::vector<std::string>& arguments) {
  for (const std::string policy : {"adaptive", "park"}) {
    const outcome result =
        run_preloaded(arguments, {preloaded, with_statistics, "SPINPARK_POLICY=" + policy});
    INFO(result.err);
    CHECK(result.out == "worked");
    CHECK(result.err.find("policy=" + policy) != std::string::npos);
    CHECK(statistic(result.err, "cond_waits") > 0);
  }
}

// Another build of libc would not run with this loader, so only its unused first symbol differs.
void write_altered_libc(const std::string& path) {
  Dl_info libc{};
  REQUIRE(dladdr(dlsym(RTLD_NEXT, "gnu_get_libc_version"), &libc) != 0);
  std::string bytes(std::istreambuf_iterator<char>(std::ifstream(libc.dli_fname).rdbuf()), {});
  const auto* header = reinterpret_cast<const Elf64_Ehdr*>(bytes.data());
  const auto* section = reinterpret_cast<const Elf64_Shdr*>(&bytes.at(header->e_shoff));
  while (section->sh_type != SHT_DYNSYM) ++section;
  bytes.at(section->sh_offset + offsetof(Elf64_Sym, st_size)) = 1;
  std::ofstream(path) << bytes;
}

}  // namespace

TEST_CASE("PHP opens a C++ plugin through FFI") {
  const char* const script = R"(
    $plugin = FFI::cdef('bool plays_alone(void);', $argv[1]);
    echo $plugin->plays_alone() ? 'worked' : 'failed';)";
  check_tuned({"php", "-d", "ffi.enable=1", "-r", script, library_path("deep_plugin")});
}

TEST_CASE("Python shares locks between libc's handle, the global scope and a deeply bound plugin") {
  const char* const script = R"(
import ctypes, errno, os, sys
everywhere = ctypes.CDLL(None)
lock = (ctypes.c_long * 8)()
assert everywhere.pthread_rwlock_rdlock(lock) == 0
for name in ('libc.so.6', 'libpthread.so.0'):
    assert ctypes.CDLL(name).pthread_rwlock_trywrlock(lock) == errno.EBUSY
assert ctypes.CDLL('libc.so.6').pthread_rwlock_unlock(lock) == 0
assert everywhere.pthread_rwlock_trywrlock(lock) == 0
plugin = ctypes.CDLL(sys.argv[1], os.RTLD_DEEPBIND)
plugin.plays_alone.restype = ctypes.c_bool
assert plugin.plays_alone()
print('worked', end=''))";
  check_tuned({"/usr/bin/python3", "-c", script, library_path("deep_plugin")});
}

TEST_CASE("a timed wait takes its time under faketime, in either order of loading") {
  for (const char* shift : {"+1d", "-1d"}) {
    // faketime adds its library to the end of LD_PRELOAD.
    const outcome after = run_preloaded({"faketime", "-f", shift, GUEST_PATH, "timed-wait"},
                                        {preloaded, with_statistics});
    CHECK_MESSAGE(has_stepped_aside(after.err, "libfaketime.so.1"), after.err);

    const char* const append = R"(LD_PRELOAD=$LD_PRELOAD:$0 exec "$@")";
    const outcome before = run_preloaded(
        {"faketime", "-f", shift, "sh", "-c", append, PRELOAD_PATH, GUEST_PATH, "timed-wait"},
        {with_statistics});
    CHECK(statistic(before.err, "cond_waits") > 0);
  }
}

TEST_CASE("Helgrind and DRD find a race, and nothing in a correct program") {
  for (const std::string tool : {"helgrind", "drd"}) {
    const auto errors_in = [&](const char* scene) {
      const outcome result = run_preloaded({"valgrind", "--tool=" + tool, RACER_PATH, scene},
                                           {preloaded, with_statistics});
      CHECK_MESSAGE(has_stepped_aside(result.err, tool), result.err);
      return result.err;
    };
    const std::string correct = errors_in("correct");
    CHECK_MESSAGE(correct.find("ERROR SUMMARY: 0 errors") != std::string::npos, correct);
    CHECK(errors_in("racy").find("add_unguarded") != std::string::npos);
  }
}

#if defined(SANITIZED_RACER_PATH)
TEST_CASE("GCC's ThreadSanitizer finds a race, and nothing in a correct program") {
  const auto report_of = [](const char* scene) {
    // Its fixed map of memory does not allow for the randomization of newer kernels.
    return run_preloaded({"setarch", "-R", SANITIZED_RACER_PATH, scene},
                         {preloaded, with_statistics, "TSAN_OPTIONS=exitcode=0"})
        .err;
  };
  const std::string correct = report_of("correct");
  CHECK_MESSAGE(correct.find("ThreadSanitizer") == std::string::npos, correct);
  CHECK(correct.find("policy=glibc reason=libtsan.so") != std::string::npos);
  CHECK(report_of("racy").find("add_unguarded") != std::string::npos);
}
#endif

TEST_CASE("a namespace on another libc keeps that one's locks, with one warning") {
  const std::string libc = LIBRARY_FOLDER "/altered-libc.so";
  write_altered_libc(libc);
  CHECK(run_preloaded({PLUGIN_HOST_PATH, "namespace-on-other-libc", libc}, {preloaded}).err ==
        "spinpark: dlmopen: it has loaded a different libc, so the new namespace must share no "
        "condition or rwlock with the program\n");
}

#if defined(__x86_64__)
// Emulated, since a kernel need not run 32-bit programs. libc itself is one.
TEST_CASE("a 32-bit child runs without the preload, after the one line that the manual quotes") {
  const outcome result = run_preloaded({"qemu-i386", "-E", preloaded, "/lib32/libc.so.6"});
  CHECK(result.out.starts_with("GNU C Library"));
  CHECK(result.err == "ERROR: ld.so: object '" PRELOAD_PATH
                      "' from LD_PRELOAD cannot be preloaded (wrong ELF class: ELFCLASS64): "
                      "ignored.\n");
}
#endif
