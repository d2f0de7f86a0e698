// spinpark-bench-driver JOB ARGUMENT COUNT: the suite's loads for what has no command of its own.
// Libraries are opened at run time, so that building needs none of them.
#include <dlfcn.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>

#include <condition_variable>
#include <cstdio>
#include <deque>
#include <functional>
#include <mutex>
#include <random>
#include <string>
#include <thread>
#include <vector>

#include "work.hpp"

namespace {

using std::to_string;
using number = std::uint64_t;

constexpr number thread_count = 8;

[[noreturn]] void fail(const std::string& cause) {
  std::fputs(cause.c_str(), stderr);
  _exit(1);
}

void require(bool holds, const char* complaint) {
  if (!holds) fail(complaint);
}

void on_threads(number count, const std::function<void(number)>& body) {
  std::vector<std::jthread> threads;
  for (number index = 0; index < count; ++index) threads.emplace_back(body, index);
}

template <class Signature>
Signature* function_in(const char* library, const char* name) {
  void* opened = dlopen(library, RTLD_NOW);
  if (opened == nullptr) fail(std::string(library) + " is not installed");
  void* found = dlsym(opened, name);
  if (found == nullptr) fail(std::string(library) + " has no " + name);
  return reinterpret_cast<Signature*>(found);
}

// The databases share only SQLite's global locks, above all its allocator's.
void sqlite_inserts(bool prepared, number rows) {
  const char* library = "libsqlite3.so.0";
  const auto open = function_in<int(const char*, void**)>(library, "sqlite3_open");
  const auto execute =
      function_in<int(void*, const char*, void*, void*, char**)>(library, "sqlite3_exec");
  const auto prepare =
      function_in<int(void*, const char*, int, void**, char**)>(library, "sqlite3_prepare_v2");
  const auto bind = function_in<int(void*, int, number)>(library, "sqlite3_bind_int64");
  const auto step = function_in<int(void*)>(library, "sqlite3_step");
  const auto reset = function_in<int(void*)>(library, "sqlite3_reset");
  const auto column = function_in<number(void*, int)>(library, "sqlite3_column_int64");
  constexpr int has_row = 100;
  constexpr int is_done = 101;

  on_threads(thread_count, [&](number /*index*/) {
    void* database = nullptr;
    require(open(":memory:", &database) == 0, "cannot open a database");
    const auto run = [&](const std::string& text) {
      if (execute(database, text.c_str(), nullptr, nullptr, nullptr) != 0) fail("failed: " + text);
    };
    const auto compile = [&](const char* text) {
      void* statement = nullptr;
      require(prepare(database, text, -1, &statement, nullptr) == 0, text);
      return statement;
    };
    run("create table items (id integer primary key, amount integer, name text)");
    void* insert = compile("insert into items (amount, name) values (?1, 'item ' || ?1)");
    for (number row = 1; row <= rows; ++row) {
      if (prepared) {
        require(bind(insert, 1, row) == 0 && step(insert) == is_done && reset(insert) == 0,
                "an insert failed");
      } else {
        run("insert into items (amount, name) values (" + to_string(row) + ", 'item " +
            to_string(row) + "')");
      }
    }
    void* sum = compile("select sum(amount) from items");
    require(step(sum) == has_row && column(sum, 0) == rows * (rows + 1) / 2, "the sum is wrong");
  });
}

std::string value_for(const std::string& key) { return key + std::string(100 - key.size(), '.'); }

// With default options. Each key's value is value_for() it.
class leveldb {
 public:
  explicit leveldb(const std::string& folder) {
    void* options = find<void*()>("leveldb_options_create")();
    find<void(void*, unsigned char)>("leveldb_options_set_create_if_missing")(options, 1);
    char* error = nullptr;
    database_ =
        find<void*(void*, const char*, char**)>("leveldb_open")(options, folder.c_str(), &error);
    require(error == nullptr, error);
  }
  leveldb(const leveldb&) = delete;
  leveldb& operator=(const leveldb&) = delete;
  ~leveldb() { find<void(void*)>("leveldb_close")(database_); }

  void write(number item) const {
    const std::string key = to_string(item);
    const std::string value = value_for(key);
    char* error = nullptr;
    put_(database_, writing_, key.data(), key.size(), value.data(), value.size(), &error);
    require(error == nullptr, error);
  }

  void read(number item) const {
    const std::string key = to_string(item);
    std::size_t size = 0;
    char* error = nullptr;
    char* value = get_(database_, reading_, key.data(), key.size(), &size, &error);
    require(value != nullptr && std::string_view(value, size) == value_for(key),
            "a value is wrong");
    std::free(value);
  }

  void compact() const {
    find<void(void*, text, std::size_t, text, std::size_t)>("leveldb_compact_range")(
        database_, nullptr, 0, nullptr, 0);
  }

 private:
  using text = const char*;
  using putter = void(void*, void*, text, std::size_t, text, std::size_t, char**);
  using getter = char*(void*, void*, text, std::size_t, std::size_t*, char**);

  template <class Signature>
  static Signature* find(const char* name) {
    // Debian's has a name of its own.
    const bool is_debian = dlopen("libleveldb.so.1d", RTLD_NOW) != nullptr;
    return function_in<Signature>(is_debian ? "libleveldb.so.1d" : "libleveldb.so.1", name);
  }

  putter* put_ = find<putter>("leveldb_put");
  getter* get_ = find<getter>("leveldb_get");
  void* writing_ = find<void*()>("leveldb_writeoptions_create")();
  void* reading_ = find<void*()>("leveldb_readoptions_create")();
  void* database_ = nullptr;
};

void leveldb_job(const std::string& job, const std::string& folder, number each) {
  constexpr number filled = 20'000;
  const leveldb database(folder);
  if (job == "leveldb-fill") {
    for (number item = 0; item < filled; ++item) database.write(item);
    database.compact();
  } else if (job == "leveldb-read") {
    on_threads(thread_count, [&](number index) {
      std::minstd_rand random(index + 1);
      for (number done = 0; done < each; ++done) database.read(random() % filled);
    });
  } else if (job == "leveldb-write") {
    on_threads(thread_count, [&](number index) {
      for (number done = 0; done < each; ++done) database.write(done * thread_count + index);
    });
  } else {
    require(job == "leveldb-check", "no such job");
    for (number item = 0; item < each * thread_count; ++item) database.read(item);
  }
}

// Each batch stores one key and fetches `fetches` others. All connections use the same keys.
void memcached_client(const std::string& port, number batches, number fetches, number seed,
                      std::chrono::milliseconds pause) {
  constexpr number keys = 64;
  const int connection = socket(AF_INET, SOCK_STREAM, 0);
  const sockaddr_in address{
      AF_INET, htons(static_cast<std::uint16_t>(std::stoi(port))), {htonl(INADDR_LOOPBACK)}, {}};
  require(connect(connection, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0,
          "cannot connect to memcached");
  const auto exchange = [&](const std::string& request, const std::string& expected) {
    std::string reply(expected.size(), '\0');
    require(send(connection, request.data(), request.size(), MSG_NOSIGNAL) == std::ssize(request) &&
                recv(connection, reply.data(), reply.size(), MSG_WAITALL) == std::ssize(reply) &&
                reply == expected,
            "memcached's reply is wrong");
  };
  std::vector<std::string> stores;
  std::vector<std::string> values;
  for (number key = 0; key < keys; ++key) {
    const std::string name = to_string(key);
    stores.push_back("set " + name + " 0 0 100\r\n" + value_for(name) + "\r\n");
    values.push_back("VALUE " + name + " 0 100\r\n" + value_for(name) + "\r\n");
    exchange(stores.back(), "STORED\r\n");
  }
  std::minstd_rand random(seed + 1);
  for (number batch = 0; batch < batches; ++batch) {
    std::string request = stores[random() % keys] + "get";
    std::string expected = "STORED\r\n";
    for (number fetch = 0; fetch < fetches; ++fetch) {
      const number key = random() % keys;
      request.append(" ").append(to_string(key));
      expected += values[key];
    }
    exchange(request + "\r\n", expected + "END\r\n");
    std::this_thread::sleep_for(pause);
  }
  close(connection);
}

// The common kind: one queue, one mutex, and a condition each way.
class thread_pool {
 public:
  void serve() {
    std::unique_lock held(mutex_);
    for (;;) {
      has_task_.wait(held, [&] { return closed_ || !tasks_.empty(); });
      if (tasks_.empty()) return;
      const number steps = tasks_.front();
      tasks_.pop_front();
      held.unlock();
      bench::work(steps, steps);
      held.lock();
      steps_done_ += steps;
      if (--unfinished_ == 0) is_idle_.notify_one();
    }
  }

  void submit(number steps) {
    {
      const std::lock_guard held(mutex_);
      tasks_.push_back(steps);
      steps_given_ += steps;
      ++unfinished_;
    }
    has_task_.notify_one();
  }

  void drain() {
    std::unique_lock held(mutex_);
    is_idle_.wait(held, [&] { return unfinished_ == 0; });
    require(steps_done_ == steps_given_, "tasks were lost or repeated");
  }

  void close() {
    drain();
    const std::lock_guard held(mutex_);
    closed_ = true;
    has_task_.notify_all();
  }

 private:
  std::mutex mutex_;
  std::condition_variable has_task_;
  std::condition_variable is_idle_;
  std::deque<number> tasks_;
  number unfinished_ = 0;
  number steps_given_ = 0;
  number steps_done_ = 0;
  bool closed_ = false;
};

constexpr number microsecond = 750;  // Roughly: a step takes four cycles.

void pool_job(bool mostly_idle, number batches) {
  thread_pool pool;
  const std::jthread workers([&] { on_threads(thread_count, [&](number) { pool.serve(); }); });
  std::minstd_rand random(1);
  for (number batch = 0; batch < batches; ++batch) {
    if (mostly_idle) {
      pool.submit(10 * microsecond);
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
      continue;
    }
    for (int task = 0; task < 64; ++task) {
      const number draw = random() % 100;
      pool.submit(microsecond * (draw == 0 ? 1'000 : draw < 20 ? 30 : 1));
    }
    pool.drain();
  }
  pool.close();
}

// A solver's shape: uneven shares of work, and a meeting of all the threads after each.
void phases_job(number phases) {
  std::mutex mutex;
  std::condition_variable phase_ended;
  number arrivals = 0;
  on_threads(thread_count, [&](number index) {
    std::minstd_rand random(index + 1);
    for (number phase = 1; phase <= phases; ++phase) {
      bench::work(phase, random() % (60 * microsecond));
      std::unique_lock held(mutex);
      require(arrivals / thread_count == phase - 1, "a thread ran ahead");
      if (++arrivals == phase * thread_count) phase_ended.notify_all();
      phase_ended.wait(held, [&] { return arrivals >= phase * thread_count; });
    }
  });
}

}  // namespace

int main(int argc, char** argv) {
  require(argc == 4, "usage: spinpark-bench-driver JOB ARGUMENT COUNT; spinpark-bench runs it\n");
  const std::string job = argv[1];
  const std::string argument = argv[2];
  const number count = std::strtoull(argv[3], nullptr, 10);
  if (job == "sqlite") {
    sqlite_inserts(argument == "prepared", count);
  } else if (job.starts_with("leveldb-")) {
    leveldb_job(job, argument, count);
  } else if (job == "memcached-load") {
    on_threads(thread_count, [&](number seed) { memcached_client(argument, count, 32, seed, {}); });
  } else if (job == "memcached-trickle") {
    memcached_client(argument, count, 1, 0, std::chrono::milliseconds(1));
  } else if (job == "phases") {
    phases_job(count);
  } else {
    require(job == "pool", "no such job");
    pool_job(argument == "idle", count);
  }
  std::puts(("done: " + to_string(count)).c_str());
}
