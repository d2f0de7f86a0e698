// A temporary folder in which a test runs shell commands.
#pragma once

#include <doctest/doctest.h>

#include <cstdlib>
#include <string>
#include <utility>
#include <vector>

#include "support/process.hpp"

namespace test {

class scratch {
 public:
  // `variables` are changes to the commands' environment.
  explicit scratch(std::vector<std::string> variables) : variables_(std::move(variables)) {
    REQUIRE(mkdtemp(path_.data()) != nullptr);
  }
  scratch(const scratch&) = delete;
  scratch& operator=(const scratch&) = delete;
  ~scratch() { run({{"rm", "-rf", path_}}); }

  // The script may call `script NAME LINE...` to write an executable file.
  [[nodiscard]] outcome shell(const std::string& script) const {
    const std::string helper =
        R"(script() { f=$1; shift; printf '%s\n' "$@" >"$f"; chmod +x "$f"; }; )";
    return run({{"bash", "-ec", helper + script}, variables_, "", path_, std::chrono::seconds(55)});
  }

  void prepare(const std::string& script) const {
    const outcome result = shell(script);
    INFO(script, "\n", result.err);
    REQUIRE(result.status == 0);
  }

  // The script prints exactly `out`. Its stderr contains `err`, or is empty if that is.
  void expect(const std::string& script, const std::string& out, const std::string& err = "",
              int status = 0) const {
    const outcome result = shell(script);
    INFO(script, "\nstderr: ", result.err, "\nwanted: ", err);
    CHECK(result.status == status);
    CHECK(result.out == out);
    CHECK((err.empty() ? result.err.empty() : result.err.find(err) != std::string::npos));
  }

 private:
  std::string path_ = "/tmp/spinpark-test-XXXXXX";
  std::vector<std::string> variables_;
};

}  // namespace test
