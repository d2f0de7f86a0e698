// One fiber reads a cached file in small pieces, against a thread that calls pread(2).
#include <fcntl.h>
#include <unistd.h>
#include <array>
#include <stdexcept>

#include "task_trial.hpp"

namespace bench {
namespace {

constexpr off_t piece_size = 64;
constexpr off_t file_size = 1 << 20;

// `read_piece(file, buffer, offset)` returns whether it read a whole piece.
template <class Runtime, class ReadPiece>
contestant file_reader(const char* name, ReadPiece read_piece) {
  return {name, [=](const sample_settings& settings) {
            // /tmp is often a tmpfs, which is not like other file systems in this.
            const int file = open("/var/tmp", O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
            const std::vector<char> contents(file_size, 'x');
            if (pwrite(file, contents.data(), contents.size(), 0) != file_size) {
              throw std::runtime_error("cannot write a file in /var/tmp");
            }
            task_trial trial(1);
            return trial.run<Runtime>(settings, 1, [&](int task) {
              std::array<char, piece_size> buffer{};
              for (off_t at = 0; trial.running(); at = (at + piece_size) % file_size) {
                if (at == 0) lseek(file, 0, SEEK_SET);
                if (!read_piece(file, buffer.data(), at)) throw std::runtime_error("a short read");
                trial.count_operation(task);
              }
            });
          }};
}

std::vector<workload> file_workloads() {
  namespace sched = spinpark::sched;
  return {{{"fiber-file",
            "one task reads a cached file 64 bytes at a time",
            "threads",
            task_trial::columns(),
            {{"spinpark-pread", ratio_metric, 0.5}}},
           {file_reader<plain_threads>("threads",
                                       [](int file, char* into, off_t at) {
                                         return pread(file, into, piece_size, at) == piece_size;
                                       }),
            file_reader<spinpark_fibers<>>(
                "spinpark-pread",
                [](int file, char* into, off_t at) {
                  return sched::pread(file, into, piece_size, at).bytes == piece_size;
                }),
            file_reader<spinpark_fibers<>>("spinpark-read", [](int file, char* into, off_t /*at*/) {
              return sched::read(file, into, piece_size).bytes == piece_size;
            })}}};
}

const family fiber_files_family(72, file_workloads);

}  // namespace
}  // namespace bench
