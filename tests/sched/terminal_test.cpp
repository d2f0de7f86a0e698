#include <sys/ioctl.h>
#include <termios.h>
#include <string>

#include "fixture.hpp"
#include "sockets.hpp"

namespace test {
namespace {

// `tenths` is VTIME.
conduit make_raw_terminal(cc_t least_bytes, cc_t tenths, int mode = 0) {
  conduit ends = make_terminal();
  termios settings{};
  CHECK(tcgetattr(ends.output, &settings) == 0);
  cfmakeraw(&settings);
  settings.c_cc[VMIN] = least_bytes;
  settings.c_cc[VTIME] = tenths;
  CHECK(tcsetattr(ends.output, TCSANOW, &settings) + fcntl(ends.output, F_SETFL, mode) == 0);
  return ends;
}

int unread_bytes(int terminal) {
  int count = 0;
  CHECK(ioctl(terminal, FIONREAD, &count) == 0);
  return count;
}

// Returns once the keys have reached the terminal, which nobody may be reading.
void type_ahead(const conduit& ends, std::string_view keys) {
  const int before = unread_bytes(ends.output);
  CHECK(write(ends.input, keys.data(), keys.size()) == keys.size());
  await([&] { return unread_bytes(ends.output) == before + static_cast<int>(keys.size()); });
}

// On one worker, so that a call which blocked it would stop everything.
void on_one_worker(const pool_test& body) {
  on_pools({1}, [&](sched::scheduler& pool) { start(pool, [&] { body(pool); }).join(); });
}

TEST_CASE("a terminal can be read, and keeps its mode") {
  in_a_fiber([](sched::scheduler& pool) {
    const conduit ends = make_terminal();
    const int master = ends.input;
    const int terminal = ends.output;
    std::array<char, 8> line{};
    CHECK(sched::read(terminal, line.data(), line.size(), 1ms).error == std::errc::timed_out);
    const auto typist = start(pool, [&] { CHECK(sched::write(master, "hi\n", 3).bytes == 3); });
    CHECK(sched::read(terminal, line.data(), line.size()).bytes == 3);
    CHECK(mode_of(terminal) == 0);
  });
}

TEST_CASE("a write that fills a terminal leaves its worker free, though its number was a pipe's") {
  on_pools({1}, [](sched::scheduler& pool) {
    const conduit ends = make_terminal();
    const std::string sent(200'000, 'x');
    std::string received(sent.size(), '\0');
    run_mixed(pool, 2, 0, [&](int index) {
      if (index == 0) {
        const conduit reused = make_pipe();
        CHECK(sched::write(reused.output, "x", 1).bytes == 1);
        dup2(ends.output, reused.output);
        CHECK(sched::write(reused.output, sent.data(), sent.size()).bytes == sent.size());
        return;
      }
      for (std::size_t done = 0; done < sent.size();) {
        done += sched::read(ends.input, &received[done], sent.size() - done).bytes;
      }
    });
    CHECK((received == sent));
  });
}

TEST_CASE("a read that waits for VMIN bytes keeps to its limit, and loses none") {
  on_one_worker([](sched::scheduler& pool) {
    for (const int mode : both_modes) {
      const conduit ends = make_raw_terminal(4, 255, mode);
      std::array<char, 8> into{};
      const conduit reused = make_pipe();
      CHECK(sched::read(reused.input, into.data(), 1, 0s).error == std::errc::timed_out);
      dup2(ends.output, reused.input);

      type_ahead(ends, "a");
      bool other_has_run = false;
      const auto other = start(pool, [&] { other_has_run = true; });
      const auto [bytes, error] = sched::read(reused.input, into.data(), into.size(), 20ms);
      CHECK(bytes == 1);
      CHECK(error == std::errc::timed_out);
      CHECK(mode_of(ends.output) == mode);

      type_ahead(ends, "b");
      const auto typist = start(pool, [&] {
        await([&] { return unread_bytes(ends.output) == 0; });
        CHECK(write(ends.input, "cde", 3) == 3);
      });
      CHECK(sched::read(ends.output, into.data(), into.size()).bytes == 4);
      CHECK(std::string(into.data()) == "bcde");
      CHECK(other_has_run);
    }
  });
}

TEST_CASE("a terminal's read returns when read(2) would") {
  struct row {
    cc_t least_bytes, tenths;
    std::string_view typed;
    std::size_t size, expected;
    steady::duration shortest;
  };
  on_one_worker([](sched::scheduler& /*pool*/) {
    for (const row& each :
         {row{0, 0, "", 8, 0, 0ms}, row{0, 0, "ab", 8, 2, 0ms}, row{0, 1, "", 8, 0, 100ms},
          row{0, 255, "a", 8, 1, 0ms}, row{4, 1, "ab", 8, 2, 100ms}, row{4, 255, "ab", 2, 2, 0ms},
          row{4, 0, "ab", 2, 2, 0ms}, row{4, 0, "abcde", 8, 5, 0ms}, row{4, 0, "", 0, 0, 0ms}}) {
      const conduit ends = make_raw_terminal(each.least_bytes, each.tenths);
      type_ahead(ends, each.typed);
      std::array<char, 8> into{};
      const auto began = steady::now();
      const auto [bytes, error] = sched::read(ends.output, into.data(), each.size, 20s);
      CHECK(steady::now() - began >= each.shortest);
      CHECK(bytes == each.expected);
      CHECK(!error);
    }
  });
}

TEST_CASE("a read of fewer than VMIN bytes ends when they come, or the terminal hangs up") {
  on_one_worker([](sched::scheduler& pool) {
    conduit ends = make_raw_terminal(4, 0);
    std::array<char, 2> into{};
    type_ahead(ends, "a");
    CHECK(sched::read(ends.output, into.data(), 2, 1ms).error == std::errc::timed_out);
    const auto typist = start(pool, [&] { CHECK(write(ends.input, "b", 1) == 1); });
    CHECK(sched::read(ends.output, into.data(), 2).bytes == 2);
    const auto hang_up = start(pool, [&] { ends.input.close(); });
    CHECK(sched::read(ends.output, into.data(), 2).bytes == 0);
  });
}

TEST_CASE("a pseudoterminal's master does not follow the other end's VMIN") {
  on_one_worker([](sched::scheduler& /*pool*/) {
    for (const int least_bytes : {0, 4}) {
      const conduit ends = make_raw_terminal(static_cast<cc_t>(least_bytes), 0);
      std::array<char, 8> into{};
      CHECK(sched::read(ends.input, into.data(), 8, 1ms).error == std::errc::timed_out);
      CHECK(write(ends.output, "a", 1) == 1);
      CHECK(sched::read(ends.input, into.data(), 8).bytes == 1);
    }
  });
}

TEST_CASE("a write to a terminal that nobody reads keeps to its limit") {
  on_one_worker([](sched::scheduler& /*pool*/) {
    const conduit ends = make_terminal();
    const std::string sent(1 << 20, 'x');
    const auto [bytes, error] = sched::write(ends.output, sent.data(), sent.size(), 10ms);
    CHECK(bytes > 0);
    CHECK(error == std::errc::timed_out);
    CHECK(mode_of(ends.output) == 0);
  });
}

}  // namespace
}  // namespace test
