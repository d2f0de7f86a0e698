#include "chart.hpp"

#include <algorithm>
#include <cmath>
#include <ostream>
#include <stdexcept>

#include "digits.hpp"

namespace bench {
namespace {

// Mid tones on no background: an image cannot tell a light page from a dark one.
constexpr const char* ink = "#767d86";
constexpr const char* faster = "#2f86e0";
constexpr const char* slower = "#e0701f";

constexpr double width = 720;
constexpr double plot_left = 210;
constexpr double plot_right = 650;
constexpr double plot_top = 58;
constexpr double row_height = 22;

struct bar {
  std::string name;
  estimate speed;
};

// Names may come from a file.
std::string as_xml_text(const std::string& text) {
  std::string safe;
  for (const char letter : text) {
    if (letter == '<' || letter == '>' || letter == '&') {
      safe.append("&#").append(std::to_string(letter)) += ';';
    } else {
      safe += static_cast<unsigned char>(letter) < ' ' ? ' ' : letter;
    }
  }
  return safe;
}

// A program that sets its own pace has no target for speed, and no bar.
std::vector<bar> bars_of(const results& run) {
  std::vector<bar> bars;
  for (const workload_result& row : run.workloads) {
    if (is_program(row) && find_target(row, speed_metric) == nullptr) continue;
    if (const auto speed = speed_of(row, preload_name)) bars.push_back({row.info.name, *speed});
  }
  std::stable_sort(bars.begin(), bars.end(), [](const bar& left, const bar& right) {
    return left.speed.value > right.speed.value;
  });
  return bars;
}

// Logarithmic, so that half the speed is as long a bar as twice the speed.
struct axis {
  double least;
  double most;

  [[nodiscard]] double at(double ratio) const {
    const double part = std::log(std::clamp(ratio, least, most) / least) / std::log(most / least);
    return std::lerp(plot_left, plot_right, part);
  }

  [[nodiscard]] std::vector<double> ticks() const {
    std::vector<double> marks{0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3, 4};
    if (most / least > 8) marks = {0.01, 0.03, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 300, 1000};
    std::erase_if(marks, [&](double mark) { return mark < least || mark > most; });
    return marks;
  }
};

void print_text(std::ostream& out, double x, double y, const char* attributes,
                const std::string& text) {
  out << "<text x='" << fixed(x, 1) << "' y='" << y << "' " << attributes << '>'
      << as_xml_text(text) << "</text>\n";
}

void print_line(std::ostream& out, double from_x, double from_y, double to_x, double to_y,
                const char* colour, const char* attributes) {
  out << "<path d='M" << fixed(from_x, 1) << ' ' << from_y << 'L' << fixed(to_x, 1) << ' ' << to_y
      << "' stroke='" << colour << "' " << attributes << "/>\n";
}

}  // namespace

void print_chart(std::ostream& out, const results& run) {
  const std::vector<bar> bars = bars_of(run);
  if (bars.empty()) {
    throw std::runtime_error("nothing to chart: no timed workload has both glibc and the preload");
  }
  const axis scale{std::min(bars.back().speed.value, 0.9) / 1.15,
                   std::max(bars.front().speed.value, 1.2) * 1.15};
  const double plot_bottom = plot_top + row_height * static_cast<double>(bars.size());
  const double height = plot_bottom + 28;
  const std::string title = "Speed with spinpark preloaded, relative to glibc";
  const std::string cpus = run.machine.contains("cpus") ? run.machine.at("cpus") : "?";

  out << "<svg xmlns='http://www.w3.org/2000/svg' role='img' width='" << width << "' height='"
      << height << "' viewBox='0 0 " << width << ' ' << height
      << "' font-family='Helvetica, Arial, sans-serif' font-size='14' fill='" << ink << "'>\n"
      << "<title>" << title << "</title>\n";
  print_text(out, 8, 22, "font-size='17' font-weight='bold'", title);
  print_text(out, 8, 42, "font-size='13'",
             "Right is faster. CPUs: " + cpus + ". Rounds: " + std::to_string(run.rounds) +
                 ". Thin lines are 95% confidence intervals. Logarithmic scale.");
  for (const double mark : scale.ticks()) {
    const double x = scale.at(mark);
    print_line(out, x, plot_top, x, plot_bottom, ink, mark == 1 ? "" : "opacity='.25'");
    print_text(out, x, plot_bottom + 18, "text-anchor='middle' font-size='13'",
               mark == 1 ? "glibc" : (std::ostringstream() << mark << 'x').str());
  }
  double y = plot_top + row_height / 2;
  for (const auto& [name, speed] : bars) {
    const char* colour = speed.value >= 1 ? faster : slower;
    print_text(out, plot_left - 10, y + 5, "text-anchor='end'", name);
    print_line(out, scale.at(1), y, scale.at(speed.value), y, colour,
               "stroke-width='14' opacity='.7'");
    print_line(out, scale.at(speed.low), y, scale.at(speed.high), y, colour, "stroke-width='1.5'");
    print_text(out, width - 8, y + 5, "text-anchor='end' font-weight='bold'",
               three_digits(speed.value) + 'x');
    y += row_height;
  }
  out << "</svg>\n";
}

}  // namespace bench
