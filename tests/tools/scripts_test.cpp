// The set-up scripts, against stand-ins for the package manager.
#include "scratch.hpp"

namespace {

// A machine on which `have` is installed and provides `alias`, and `gone` was removed. PATH holds
// only ./bin, so the real apt-get and sudo are out of reach.
struct machine : test::scratch {
  machine() : scratch({"TOOLS=" TOOLS_FOLDER}) {
    prepare(R"sh(mkdir bin; cd bin
      for tool in dirname env grep realpath sed tr; do ln -s "$(command -v $tool)" .; done
      script dpkg-query '#!/bin/sh' 'echo "installed have alias (= 1)"; echo config-files gone'
      script apt-get '#!/bin/bash' 'read -r stolen; echo "apt-get ${*:4}"'
      script sudo '#!/bin/sh' 'echo sudo; exec "$@"'
      script id '#!/bin/sh' 'echo 0')sh");
  }

  static std::string need(const std::string& packages) {
    return R"(PATH=$PWD/bin; source "$TOOLS/scripts/common.sh"; need_packages )" + packages;
  }
};

}  // namespace

TEST_CASE_FIXTURE(machine, "installed packages need no apt") { expect(need("have alias"), ""); }

TEST_CASE_FIXTURE(machine, "only missing packages are installed, off stdin and stdout") {
  expect("exec <<<input; " + need("have gone new; read -r line; echo $line"), "input\n",
         "apt-get update\napt-get install -y --no-install-recommends gone new\n");
}

TEST_CASE_FIXTURE(machine, "a user installs through sudo, or is told what to install") {
  prepare("script bin/id '#!/bin/sh' 'echo 1000'");
  expect(need("new"), "", "sudo\napt-get install");
  expect("rm bin/sudo; " + need("have new"), "", "apt-get install new", 2);
}

TEST_CASE_FIXTURE(machine, "a failed install stops the script") {
  prepare("script bin/apt-get '#!/bin/sh' 'exit 100'");
  expect(need("new; echo carried on"), "", "could not install", 2);
}

TEST_CASE_FIXTURE(machine, "without apt the packages are named") {
  expect("rm bin/apt-get; " + need("have new"), "", "Debian packages: have new");
}

TEST_CASE_FIXTURE(machine, "the scripts explain themselves from any folder") {
  expect(R"(ln -s "$TOOLS/check" .; ./check --help | grep -c '^  conformance')", "1\n");
  expect(R"("$TOOLS/try" --help | grep -c ^usage)", "1\n");
  expect("./check nothing", "", "no check named 'nothing'", 2);
  expect("./check conformance nothing", "", "matches 'nothing'", 2);
}
