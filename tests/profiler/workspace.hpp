// A folder in which a test profiles the subject programs.
#pragma once

#include "tools/scratch.hpp"

namespace test {

// Holds links to ./spinpark and the subjects, and a copy of the saved version 1 profile, ./saved.
struct workspace : scratch {
  workspace()
      : scratch({"LD_PRELOAD", "SPINPARK_POLICY", "SPINPARK_PROFILE", "LC_ALL=C",
                 "COMMAND=" SPINPARK_COMMAND, "SUBJECTS=" SUBJECT_FOLDER,
                 "SOURCES=" SOURCE_FOLDER}) {
    prepare(R"(ln -s "$COMMAND" "$SUBJECTS"/*subject .; gzip -dc "$SOURCES/version1.gz" >saved)");
  }

  // Leaves the text report in ./text, the program's output in ./out, and the command's process id
  // in ./sampler.
  void profile(const std::string& program) const {
    prepare("rm -f json; (echo $BASHPID >sampler; exec ./spinpark profile " + program +
            ") >out 2>text || { cat text >&2; false; }");
  }

  // What jq makes of the last profile's JSON.
  void expect_json(const std::string& filter, const std::string& value) const {
    prepare("[ json -nt spinpark.profile ] || ./spinpark report -f json >json");
    expect("jq -cr '" + filter + "' json", value + '\n');
  }

  // The first entry is within 20% of what the program measured, and has a waiter whose stack goes
  // through `function`. Under load the program's two figures part, and the sampler may be late for
  // the start and the end of each of its waits.
  void expect_turns(const std::string& function) const {
    const std::string measured = shell("cat out").out;
    INFO(shell("cat out text").out);
    expect_json(measured + R"( as [$waited, $asleep] | .lock_groups[0] as $lock
        | ([$waited / 5, if $lock.sampled then 8 * .sampler_delay_ns else 0 end] | max) as $slack
        | $lock.wait_ns | . > $asleep - $slack and . < $waited + $slack)",
                "true");
    expect_json(
        "[.frames[.lock_groups[0].waiters[0].stack[]].name] | any(test(\"" + function + "\"))",
        "true");
  }

  // "(file:line)" for the line with the comment `// @label`.
  [[nodiscard]] std::string at(const std::string& label) const {
    return shell(R"(cd "$SOURCES"; printf '(%s)' $(grep -n '// @)" + label +
                 "$' *subject.cpp plugin.cpp | cut -d: -f1,2)")
        .out;
  }
};

// Put before a script: `await TEXT FILE` returns once the file holds the text.
inline const std::string with_await =
    R"(await() { until grep -qs -- "$1" "$2"; do sleep 0.02; done; }; )";

}  // namespace test

#define CHECK_HAS(text, part) \
  CHECK_MESSAGE((text).find(part) != std::string::npos, text, "\nlacks: ", std::string(part))
