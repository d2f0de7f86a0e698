import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.ThreadPoolExecutor;
import java.util.concurrent.TimeUnit;

/** Orders COUNT: a pool with a bounded queue, whose tasks make garbage and share a monitor. */
public final class Orders {
  public static void main(String[] arguments) throws InterruptedException {
    final long count = Long.parseLong(arguments[0]);
    final Map<Long, Long> totals = new HashMap<>();
    final ThreadPoolExecutor pool =
        new ThreadPoolExecutor(8, 8, 0, TimeUnit.SECONDS, new ArrayBlockingQueue<>(64),
            new ThreadPoolExecutor.CallerRunsPolicy());
    for (long order = 1; order <= count; order++) {
      final String record = Long.toString(order).concat(",");
      pool.execute(() -> {
        final long amount = Long.parseLong(record.repeat(40).split(",")[20]);
        synchronized (totals) {
          totals.merge(amount % 1000, amount, Long::sum);
        }
      });
    }
    pool.shutdown();
    pool.awaitTermination(1, TimeUnit.DAYS);
    long sum = 0;
    for (long total : totals.values()) sum += total;
    if (sum != count * (count + 1) / 2) throw new IllegalStateException("the sum is wrong");
    System.out.println("done: ".concat(arguments[0]));
  }
}
