// Private locks that lie in shared memory exclude other processes wherever glibc's do.
#include <doctest/doctest.h>

#include "support/process.hpp"

TEST_CASE("processes with one thread each lose no update under the try and timed forms") {
  for (const std::string form : {"trylock", "recursive", "errorcheck", "adaptive", "mtx_trylock",
                                 "timedlock", "clocklock", "rwlock"}) {
    const test::outcome result = test::run({.arguments = {SHARED_MEMORY_GUEST_PATH, form}});
    INFO(form, "\n", result.err);
    CHECK(result.status == 0);
    CHECK(result.out == "atomic, lost 0\n");
  }
}
