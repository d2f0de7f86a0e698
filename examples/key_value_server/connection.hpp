// One client's socket, speaking Redis's wire protocol in plain blocking style.
#pragma once

#include <unistd.h>
#include <array>
#include <chrono>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

#include <spinpark/sched.hpp>

#include "table.hpp"

namespace key_value {

// The client has gone or is silent, or the server is stopping.
struct disconnected {};

struct protocol_error : std::runtime_error {
  using runtime_error::runtime_error;
};

class connection {
 public:
  explicit connection(int socket) : socket_(socket) {}
  connection(connection&& other) noexcept : socket_(std::exchange(other.socket_, -1)) {}
  ~connection() {
    if (socket_ >= 0) close(socket_);
  }

  // An array of counted strings, or a line of words as a person would type.
  std::vector<std::string> read_command() {
    const std::string line = read_line();
    std::vector<std::string> words;
    if (!line.starts_with('*')) {
      std::istringstream typed(line);
      for (std::string word; typed >> word;) words.push_back(word);
      return words;
    }
    words.resize(count_in(line, '*', most_words));
    for (std::string& word : words) {
      word = read_bytes(count_in(read_line(), '$', longest_word));
      if (!read_line().empty()) throw protocol_error("a string is longer than its count");
    }
    return words;
  }

  // Replies wait until more input is needed, so pipelined commands share a send.
  void reply(const std::string& encoded) {
    output_ += encoded;
    if (output_.size() >= longest_line) flush();
  }

  void flush() {
    if (output_.empty()) return;
    if (spinpark::sched::send(socket_, output_.data(), output_.size(), 0, patience()).error) {
      throw disconnected();
    }
    output_.clear();
  }

 private:
  static constexpr std::int64_t most_words = 64;
  static constexpr std::int64_t longest_word = 1 << 20;
  static constexpr std::size_t longest_line = 1 << 16;

  static spinpark::sched::limit patience() {
    return {std::chrono::minutes(5), spinpark::sched::get_stop_token()};
  }

  static std::size_t count_in(std::string_view line, char mark, std::int64_t most) {
    const auto count = line.starts_with(mark) ? parse_integer(line.substr(1)) : std::nullopt;
    if (!count || *count < 0 || *count > most) {
      throw protocol_error(std::string("expected ") + mark + " and a count up to " +
                           std::to_string(most));
    }
    return static_cast<std::size_t>(*count);
  }

  void read_more() {
    flush();
    std::array<char, 2048> block;
    const auto [bytes, error] =
        spinpark::sched::recv(socket_, block.data(), block.size(), 0, patience());
    if (bytes == 0) throw disconnected();
    input_.append(block.data(), bytes);
  }

  std::string read_bytes(std::size_t count) {
    while (input_.size() < count) read_more();
    std::string bytes = input_.substr(0, count);
    input_.erase(0, count);
    return bytes;
  }

  std::string read_line() {
    while (input_.find('\n') == std::string::npos) {
      if (input_.size() > longest_line) throw protocol_error("a line is too long");
      read_more();
    }
    std::string line = read_bytes(input_.find('\n') + 1);
    line.resize(line.size() - (line.ends_with("\r\n") ? 2 : 1));
    return line;
  }

  int socket_;
  std::string input_;
  std::string output_;
};

}  // namespace key_value
