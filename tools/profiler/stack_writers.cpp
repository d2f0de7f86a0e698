// The formats that other tools draw: folded stacks and pprof.
#include <zlib.h>
#include <algorithm>
#include <initializer_list>

#include "cli/failure.hpp"
#include "cli/text.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

// From the program's call onwards: the wrappers inside it are the same for every lock.
call_stack from_call_site(const call_stack& stack) {
  const auto site = std::ranges::find_if_not(stack, &frame::is_wrapper);
  return site == stack.end() ? stack : call_stack(site, stack.end());
}

std::string folded_name(const std::string& name) {
  return cli::joined(cli::split(name, ";"), "\\x3b");
}

// A protocol buffer message, of which pprof needs only numbers and nested bytes.
class message {
 public:
  message& number(unsigned field, std::uint64_t value) {
    append(field << 3U);
    append(value);
    return *this;
  }

  message& bytes(unsigned field, const std::string& content) {
    append(field << 3U | 2U);
    append(content.size());
    encoded_ += content;
    return *this;
  }

  message& nested(unsigned field, const message& inner) { return bytes(field, inner.encoded_); }
  [[nodiscard]] const std::string& encoded() const { return encoded_; }

 private:
  void append(std::uint64_t value) {
    for (; value >= 0x80; value >>= 7) encoded_ += static_cast<char>(value | 0x80);
    encoded_ += static_cast<char>(value);
  }

  std::string encoded_;
};

// Field numbers are those of pprof's profile.proto.
class pprof_builder {
 public:
  explicit pprof_builder(const report& profile) {
    text("");
    for (const auto& [type, unit] : {std::pair{"contentions", "count"},
                                     {"delay", "nanoseconds"},
                                     {"caused", "nanoseconds"},
                                     {"idle", "nanoseconds"}}) {
      profile_.nested(field::sample_type, message().number(1, text(type)).number(2, text(unit)));
    }
    profile_.number(field::default_sample_type, text("delay"));
    profile_.number(field::time_nanos, profile.start_realtime);
    profile_.number(field::duration_nanos, profile.duration);
    for (const auto* remarks : {&profile.warnings, &profile.notes}) {
      for (const std::string& remark : *remarks) profile_.number(field::comment, text(remark));
    }
    // One mapping that claims functions, files and lines, so that pprof looks for no binary.
    message mapping;
    mapping.number(1, 1).number(5, text(cli::split(profile.command, " ").front()));
    profile_.nested(field::mapping, mapping.number(7, 1).number(8, 1).number(9, 1).number(10, 1));

    for (const lock_report& lock : profile.locks) {
      for (const stack_cost& cost : lock.waiters) sample(lock, cost, {cost.count, cost.time, 0, 0});
      for (const stack_cost& cost : lock.holders) sample(lock, cost, {0, 0, cost.time, 0});
    }
    for (const lock_report& event : profile.events) {
      for (const stack_cost& cost : event.waiters) sample(event, cost, {0, 0, 0, cost.time});
    }
  }

  [[nodiscard]] const std::string& encoded() const { return profile_.encoded(); }

 private:
  struct field {
    static constexpr unsigned sample_type = 1, sample = 2, mapping = 3, location = 4, function = 5,
                              string_table = 6, time_nanos = 9, duration_nanos = 10, comment = 13,
                              default_sample_type = 14;
  };

  std::uint64_t text(const std::string& content) {
    const auto [known, is_new] = strings_.try_emplace(content, strings_.size());
    if (is_new) profile_.bytes(field::string_table, content);
    return known->second;
  }

  // Each frame is a location with a function of its own, under one id. pprof merges equal
  // functions.
  std::uint64_t location(const frame* place) {
    const auto [known, is_new] = locations_.try_emplace(place, locations_.size() + 1);
    const std::uint64_t id = known->second;
    if (!is_new) return id;
    // With no system name, pprof shows the name as it is, and does not try to demangle it.
    profile_.nested(
        field::function,
        message().number(1, id).number(2, text(place->name)).number(4, text(place->file)));
    message line;
    line.number(1, id).number(2, static_cast<std::uint64_t>(place->line));
    profile_.nested(field::location, message().number(1, id).number(2, 1).nested(4, line));
    return id;
  }

  void sample(const lock_report& lock, const stack_cost& cost,
              std::initializer_list<std::uint64_t> values) {
    message entry;
    for (const frame* place : from_call_site(cost.stack)) entry.number(1, location(place));
    for (const std::uint64_t value : values) entry.number(2, value);
    entry.nested(3, message().number(1, text("lock")).number(2, text(lock.name)));
    profile_.nested(field::sample, entry);
  }

  message profile_;
  std::map<std::string, std::uint64_t> strings_;
  std::map<const frame*, std::uint64_t> locations_;
};

std::string gzipped(std::string plain) {
  constexpr int window_with_gzip_header = 15 + 16;
  z_stream stream{};
  deflateInit2(&stream, Z_BEST_SPEED, Z_DEFLATED, window_with_gzip_header, 8, Z_DEFAULT_STRATEGY);
  std::string packed(deflateBound(&stream, plain.size()), '\0');
  stream.next_in = reinterpret_cast<Bytef*>(plain.data());
  stream.avail_in = static_cast<uInt>(plain.size());
  stream.next_out = reinterpret_cast<Bytef*>(packed.data());
  stream.avail_out = static_cast<uInt>(packed.size());
  const bool is_whole =
      deflate(&stream, Z_FINISH) == Z_STREAM_END && stream.total_in == plain.size();
  packed.resize(stream.total_out);
  deflateEnd(&stream);
  if (!is_whole) throw cli::failure(cli::exit_status::own_failure, "cannot compress the profile");
  return packed;
}

}  // namespace

std::string to_folded(const report& profile) {
  std::map<std::string, std::uint64_t> times;
  for (const lock_report& lock : profile.locks) {
    for (const stack_cost& cost : lock.waiters) {
      std::string line;
      for (const frame* place : from_call_site(cost.stack)) {
        line.insert(0, folded_name(place->name) + ';');
      }
      times[line + '[' + folded_name(lock.name) + ']'] += cost.time;
    }
  }
  std::string text;
  for (const auto& [line, time] : times) text += line + ' ' + std::to_string(time) + '\n';
  return text;
}

std::string to_pprof(const report& profile) { return gzipped(pprof_builder(profile).encoded()); }

}  // namespace spinpark::profiler
