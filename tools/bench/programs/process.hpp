// A child process that cannot outlive its owner, and the files that it reads and writes.
#pragma once

#include <sys/types.h>

#include <functional>
#include <string>
#include <vector>

namespace bench {

using words = std::vector<std::string>;

// From here on, Ctrl-C and its like make waits throw, so that destructors remove what a run made.
void unwind_on_interrupt();

std::string read_file(const std::string& path);  // Empty if there is none.
void write_file(const std::string& path, const std::string& text);

struct command {
  words arguments;
  words environment{};  // NAME=value, besides ours. Our own LD_PRELOAD is left out.
  std::string input = "/dev/null";
};

class process {
 public:
  // Standard output goes to the file `output`. `place` runs in the child, and may throw.
  process(const command& what, std::string output, double timeout_seconds,
          const std::function<void()>& place = {});
  process(const process&) = delete;
  process& operator=(const process&) = delete;
  ~process();

  [[nodiscard]] pid_t id() const { return id_; }

  // Of all its threads, whether it is running or has ended. Not for use after finish().
  [[nodiscard]] double cpu_ns() const;

  // These throw, with the cause, at the timeout or if the process fails.
  void wait_until(const std::function<bool()>& ready);
  void wait_for_end();
  std::string finish();  // Returns the standard output.

 private:
  [[nodiscard]] bool ends_within(int milliseconds) const;

  std::string name_;
  std::string output_;
  double deadline_ns_;
  pid_t id_ = 0;  // Zero once reaped.
  int handle_ = -1;
};

}  // namespace bench
