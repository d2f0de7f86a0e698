#include "rows.hpp"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <random>
#include <sstream>
#include <stdexcept>
#include <string_view>

namespace bench {
namespace {

using std::to_string;

constexpr const char* driver = SPINPARK_BENCH_DRIVER;
constexpr const char* sources = SPINPARK_BENCH_PROGRAMS;

void require(bool holds, const std::string& complaint) {
  if (!holds) throw std::runtime_error("wrong result: " + complaint);
}

void require_number(const std::string& output, const std::string& label, std::uint64_t expected) {
  const std::size_t found = output.find(label);
  require(found != std::string::npos, "the output has no '" + label + "'");
  const std::uint64_t actual = std::strtoull(&output[found + label.size()], nullptr, 10);
  require(actual == expected, label + ' ' + to_string(actual) + ", not " + to_string(expected));
}

words operator+(words first, const words& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

// Lines of numbers, the small ones more often, so that they compress about as well as prose.
std::string random_text(std::uint64_t bytes, unsigned seed) {
  std::minstd_rand random(seed);
  std::string text;
  while (text.size() < bytes) {
    for (int word = 0; word < 8; ++word) {
      const std::uint64_t choices = 2U << random() % 14;
      text.append(to_string(random() % choices * 7919)) += word < 7 ? ' ' : '\n';
    }
  }
  return text;
}

std::string text_file(program_run& run, double usual_bytes) {
  const std::uint64_t bytes = run.amount(usual_bytes);
  return run.files().prepared("text-" + to_string(bytes), [&](const std::string& path) {
    write_file(path, random_text(bytes, 1));
  });
}

// Our own small programs take their amount of work last, check it, and print it when it is done.
auto counted(const words& arguments, double usual) {
  return [=](program_run& run) {
    const std::uint64_t count = run.amount(usual);
    require_number(run.measure({arguments + words{to_string(count)}}), "done:", count);
  };
}

void sysbench_mutex(program_run& run) {
  const std::string output =
      run.measure({{"sysbench", "mutex", "--threads=8", "--mutex-num=1", "--mutex-loops=0",
                    "--mutex-locks=" + to_string(run.amount(1'100'000)), "run"}});
  require_number(output, "total number of events:", 8);
}

void sysbench_threads(program_run& run) {
  const std::uint64_t events = run.amount(72);
  const std::string output = run.measure({{"sysbench", "threads", "--threads=8", "--thread-locks=2",
                                           "--time=0", "--events=" + to_string(events), "run"}});
  require_number(output, "total number of events:", events);
}

// Its default cache of 1 GiB would take many times longer to fill than the threads run.
void cache_bench(program_run& run) {
  const std::uint64_t each = run.amount(25'000);
  const std::string output =
      run.measure({{"cache_bench", "-threads=8", "-num_shard_bits=0", "-value_bytes=64",
                    "-cache_size=4194304", "-ops_per_thread=" + to_string(each)}});
  require_number(output, "Count:", 8 * each);
}

void leveldb_reads(program_run& run) {
  const std::string database = run.files().prepared("leveldb", [&](const std::string& path) {
    run.helper({{driver, "leveldb-fill", path, "0"}});
  });
  counted({driver, "leveldb-read", database}, 50'000)(run);
}

void leveldb_writes(program_run& run) {
  const std::string database = run.files().fresh_path();
  const std::uint64_t each = run.amount(6'000);
  require_number(run.measure({{driver, "leveldb-write", database, to_string(each)}}),
                 "done:", each);
  run.helper({{driver, "leveldb-check", database, to_string(each)}});
  run.helper({{"rm", "-r", database}});
}

void jvm(program_run& run) {
  const std::string classes = run.files().prepared("classes", [&](const std::string& path) {
    run.helper({{"javac", "-d", path, std::string(sources) + "/Orders.java"}});
  });
  counted({"java", "-Xmx64m", "-XX:+UseG1GC", "-XX:-UsePerfData", "-cp", classes, "Orders"},
          20'000)(run);
}

auto python(const char* job, double usual) {
  return counted({"/usr/bin/python3", "-I", std::string(sources) + "/python_threads.py", job},
                 usual);
}

auto compressor(const words& arguments, double usual_bytes) {
  return [=](program_run& run) {
    const std::string input = text_file(run, usual_bytes);
    const std::string packed = run.files().path("packed");
    write_file(packed, run.measure({arguments + words{"-c", input}}));
    require(run.helper({.arguments = {arguments[0], "-dc"}, .input = packed}) == read_file(input),
            "the output does not unpack to the input");
  };
}

void parallel_sort(program_run& run) {
  constexpr double usual_bytes = 16e6;
  const words sort{"sort", "--buffer-size=512M", text_file(run, usual_bytes)};
  const std::string expected = run.files().prepared(
      "sorted-" + to_string(run.amount(usual_bytes)), [&](const std::string& path) {
        write_file(path, run.helper({sort + words{"--parallel=1"}, {"LC_ALL=C"}}));
      });
  require(run.measure({sort + words{"--parallel=8"}, {"LC_ALL=C"}}) == read_file(expected),
          "the output differs from one thread's");
}

void git_grep(program_run& run) {
  // Not the caller's repository or settings, even when run from one of git's hooks.
  const words isolated{"GIT_DIR=" + run.files().path("git"), "GIT_CONFIG_GLOBAL=/dev/null",
                       "GIT_OBJECT_DIRECTORY=" + run.files().path("git/objects"),
                       "GIT_CONFIG_NOSYSTEM=1"};
  constexpr unsigned files = 2'000;
  run.files().prepared("git", [&](const std::string& path) {
    std::ostringstream commit;
    commit << "commit refs/heads/text\ncommitter bench <bench@invalid> 0 +0000\ndata 0\n";
    for (unsigned file = 1; file <= files; ++file) {
      const std::string text = random_text(1'000, file) + "needle\n";
      commit << "M 644 inline " << file << "\ndata " << text.size() << '\n' << text;
    }
    write_file(path + ".import", commit.str());
    run.helper({{"git", "init", "--quiet", "--bare"}, isolated});
    run.helper({{"git", "fast-import", "--quiet"}, isolated, path + ".import"});
  });
  const words trees(run.amount(12), "text");
  const std::string output = run.measure(
      {words{"git", "grep", "--threads=8", "-h", "ne*dle"} + trees + words{"--"}, isolated});
  std::string expected;
  for (std::size_t match = 0; match < trees.size() * files; ++match) expected += "needle\n";
  require(output == expected, "the matches are not one for each file");
}

auto memcached(const char* load, double usual) {
  return [=](program_run& run) {
    // The kernel picks the port, and memcached writes it to this file.
    const std::string port_file = run.files().fresh_path();
    std::string port;
    run.start_server({{"memcached", "--listen=127.0.0.1", "--port=-1", "--udp-port=0",
                       "--threads=4", "--user=root"},  // Ignored unless we are root.
                      {"MEMCACHED_PORT_FILENAME=" + port_file}},
                     [&] {
                       std::istringstream line(read_file(port_file));
                       return static_cast<bool>(line >> port >> port >> port);
                     });
    const std::uint64_t count = run.amount(usual);
    require_number(run.measure_client({{driver, load, port, to_string(count)}}), "done:", count);
    run.stop_server();
  };
}

// Anyone who reaches the socket may do anything, so it is in the private folder, with no port.
auto mariadb(const words& load, double usual_transactions) {
  return [=](program_run& run) {
    constexpr std::uint64_t rows = 10'000;
    const std::string data =
        run.files().prepared("mariadb", [](const std::string& path) { mkdir(path.c_str(), 0700); });
    const std::string socket = run.files().fresh_path();
    const words query{"mariadb", "--no-defaults", "--socket=" + socket, "-NBe"};
    const words sysbench{"sysbench",
                         "oltp_read_write",
                         "--mysql-socket=" + socket,
                         "--table-size=" + to_string(rows),
                         "--rand-type=uniform",
                         "--rand-seed=1"};
    run.start_server({words{"/usr/sbin/mariadbd", "--no-defaults", "--datadir=" + data,
                            "--socket=" + socket, "--skip-networking", "--skip-grant-tables",
                            "--innodb-log-file-size=16M", "--innodb-flush-log-at-trx-commit=0"} +
                      (geteuid() == 0 ? words{"--user=root"} : words{})},
                     [&] { return access(socket.c_str(), F_OK) == 0; });
    run.files().prepared("mariadb-table", [&](const std::string& /*path*/) {
      run.helper({query + words{"create or replace database sbtest"}});
      run.helper({sysbench + words{"prepare"}});
    });
    const auto check_table = [&] {
      const char* count = "select 'rows:', count(c) from sbtest.sbtest1 where c <> ''";
      require_number(run.helper({query + words{count}}), "rows:", rows);
    };
    check_table();  // Which also brings it into memory.
    const std::uint64_t count = run.amount(usual_transactions);
    const words limit{"--time=0", "--events=" + to_string(count), "run"};
    require_number(run.measure_client({sysbench + load + limit}), "transactions:", count);
    check_table();
    run.stop_server();
  };
}

}  // namespace

std::vector<program> all_programs() {
  return {
      {"sysbench-mutex", "sysbench mutex, 8 threads on one lock", 2, sysbench_mutex},
      {"sqlite", "SQLite, 8 threads inserting by SQL text, each into its own in-memory database",
       1.4, counted({driver, "sqlite", "text"}, 6'000)},
      {"sqlite-prepared", "the same, by a prepared statement", 1.4,
       counted({driver, "sqlite", "prepared"}, 16'000)},
      {"rocksdb-cache", "RocksDB cache_bench, 8 threads on one shard", 1.4, cache_bench},
      {"leveldb-read", "LevelDB, 8 threads reading at random", 1.15, leveldb_reads},
      {"leveldb-write", "LevelDB, 8 threads writing", 1.15, leveldb_writes},
      {"python-queue", "Python queue.Queue, 1 producer and 4 consumers", 1.3,
       python("queue", 40'000)},
      {"sysbench-threads", "sysbench threads, 8 threads that yield while holding one of 2 locks",
       no_loss, sysbench_threads},
      {"memcached", "memcached, 4 threads serving 8 connections", no_loss,
       memcached("memcached-load", 1'600), true},
      {"mariadb", "MariaDB, 8 connections of sysbench oltp_read_write", no_loss,
       mariadb({"--threads=8"}, 250), true},
      {"jvm", "a JVM, 8 threads with a blocking queue, a monitor and garbage", no_loss, jvm},
      {"zstd", "zstd -T8", no_loss, compressor({"zstd", "-T8", "-7", "-B1M"}, 16e6)},
      {"xz", "xz -T8", no_loss, compressor({"xz", "-T8", "-1", "--block-size=256KiB"}, 5e6)},
      {"pigz", "pigz, 8 threads on blocks of 32 KiB", no_loss,
       compressor({"pigz", "-p8", "-1", "-b32"}, 32e6)},
      {"sort", "sort --parallel=8", no_loss, parallel_sort},
      {"git-grep", "git grep, 8 threads on small packed files", no_loss, git_grep},
      {"python-compute", "Python, 4 threads that compute, and so take turns", no_loss,
       python("compute", 3'000'000)},
      {"pool", "a C++ thread pool, 8 workers, tasks of 1 us to 1 ms", no_loss,
       counted({driver, "pool", "mixed"}, 400)},
      {"phases", "8 threads that meet at a condition after each 30 us of work", no_loss,
       counted({driver, "phases", "-"}, 1'600)},
      {"pool-idle", "the thread pool, given one small task each millisecond", paced,
       counted({driver, "pool", "idle"}, 350)},
      {"memcached-idle", "memcached, asked once a millisecond", paced,
       memcached("memcached-trickle", 350), true},
      {"mariadb-idle", "MariaDB, given 100 transactions a second", paced,
       mariadb({"--threads=2", "--rate=100"}, 40), true}};
}

}  // namespace bench
