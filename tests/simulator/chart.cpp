// Simulated against measured, as SVG: a panel for each of lockhammer's machines and loads.
#include <algorithm>
#include <cmath>
#include <fstream>
#include <stdexcept>

#include "reports.hpp"

namespace simulator {
namespace {

constexpr int panel_width = 240;
constexpr int panel_height = 180;
constexpr int left_margin = 56;
constexpr int top_margin = 84;
constexpr int column_gap = 50;
constexpr int row_gap = 66;

constexpr struct {
  const char* lock;
  const char* colour;
} series[] = {{"exchange", "#d55e00"}, {"ticket", "#0072b2"}, {"qspinlock", "#009e73"}};

void write_text(std::ostream& svg, double x, double y, const char* anchor, const std::string& text,
                const char* colour = "#222") {
  svg << "<text x='" << x << "' y='" << y << "' text-anchor='" << anchor << "' fill='" << colour
      << "'>" << text << "</text>\n";
}

// Both axes are logarithmic.
void write_panel(std::ostream& svg, const std::vector<comparison>& rows, const std::string& machine,
                 bool has_work) {
  const double least = has_work ? 200 : 10;
  const auto x_of = [](int threads) {
    return std::round(panel_width * std::log(threads) / std::log(100));
  };
  const auto y_of = [&](double time) {
    return std::round(panel_height * std::log(5000 / time) / std::log(5000 / least));
  };
  write_text(svg, 0, -8, "start",
             machine + (has_work ? ": 200 ns inside, 1,000 outside" : ": no work"));
  for (const int time : {10, 30, 100, 300, 1000, 3000}) {
    if (time < least) continue;
    svg << "<path d='M0 " << y_of(time) << "h" << panel_width << "' stroke='#ddd'/>\n";
    write_text(svg, -8, y_of(time) + 4, "end", std::to_string(time));
  }
  for (const int threads : {1, 2, 4, 8, 16, 32, 64}) {
    write_text(svg, x_of(threads), panel_height + 16, "middle", std::to_string(threads));
  }
  write_text(svg, panel_width / 2.0, panel_height + 32, "middle", "threads");
  for (const auto& [lock, colour] : series) {
    std::string curve;
    for (const auto& [measured, simulated] : rows) {
      const point& load = measured.load;
      if (load.machine.name != machine || load.lock != lock || (load.inside > 0) != has_work)
        continue;
      curve += std::to_string(std::lround(x_of(load.threads))) + "," +
               std::to_string(std::lround(y_of(simulated))) + " ";
      svg << "<circle cx='" << x_of(load.threads) << "' cy='" << y_of(measured.value)
          << "' r='3' stroke='" << colour << "' fill='" << (measured.is_held_out ? "white" : colour)
          << "'/>\n";
    }
    svg << "<polyline points='" << curve << "' fill='none' stroke-width='1.5' stroke='" << colour
        << "'/>\n";
  }
}

}  // namespace

void write_chart(const std::vector<comparison>& rows, const std::string& path) {
  std::ofstream svg(path);
  constexpr int width = left_margin + 3 * panel_width + 2 * column_gap + 10;
  svg << "<svg xmlns='http://www.w3.org/2000/svg' width='" << width << "' height='"
      << top_margin + 2 * panel_height + row_gap + 44
      << "' font-family='sans-serif' font-size='12'>\n"
         "<rect width='100%' height='100%' fill='white'/>\n";
  write_text(svg, left_margin, 22, "start",
             "Nanoseconds for each acquisition. Lines are simulated. Dots are lockhammer's "
             "measurements; hollow ones were held out of the fit.");
  int x = left_margin;
  for (const auto& [lock, colour] : series) {
    write_text(svg, x, 44, "start", std::string("\u25cf ") + lock, colour);
    x += 100;
  }
  for (int panel = 0; panel < 6; ++panel) {
    const int column = panel % 3;
    const int row = panel / 3;
    svg << "<g transform='translate(" << left_margin + column * (panel_width + column_gap) << " "
        << top_margin + row * (panel_height + row_gap) << ")'>\n";
    write_panel(svg, rows, "x86-" + std::to_string(column + 1), row == 1);
    svg << "</g>\n";
  }
  if (!(svg << "</svg>\n").flush()) throw std::runtime_error("cannot write " + path);
}

}  // namespace simulator
