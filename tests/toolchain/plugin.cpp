#include "plugin.hpp"

[[gnu::visibility("default")]] extern const plugin operations;

const plugin operations{
    .lock = [](shared_objects& shared) { shared.mutex.lock(); },
    .unlock = [](shared_objects& shared) { shared.mutex.unlock(); },
    .take_token =
        [](shared_objects& shared) {
          std::unique_lock held(shared.mutex);
          shared.changed.wait(held, [&] { return shared.tokens > 0; });
          --shared.tokens;
        },
    .give_token =
        [](shared_objects& shared) {
          const std::scoped_lock held(shared.pthread_mutex, shared.mutex);
          ++shared.tokens;
          shared.changed.notify_one();
        },
    .acquire = [](shared_objects& shared) { shared.permits.acquire(); },
    .release = [](shared_objects& shared) { shared.permits.release(); },
    .lock_table = [](shared_objects& shared) { shared.table.lock(); },
    .unlock_table = [](shared_objects& shared) { shared.table.unlock(); },
    .share_table = [](shared_objects& shared) { shared.table.lock_shared(); },
    .unshare_table = [](shared_objects& shared) { shared.table.unlock_shared(); },
    .node_pool = &spinpark::detail::process_nodes,
};
