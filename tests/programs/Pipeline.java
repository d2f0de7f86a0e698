import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.BlockingQueue;

/** Threads that park, fight for a monitor and stop for the collector. */
public final class Pipeline {
  private static final int WORKERS = 6;
  private static final int JOBS = 6000;
  private static final BlockingQueue<Integer> jobs = new ArrayBlockingQueue<>(8);
  private static long total;

  private static synchronized void add(String text) {
    total += text.hashCode();
  }

  private static void work() {
    try {
      for (int job = jobs.take(); job >= 0; job = jobs.take()) {
        add(Integer.toString(job).repeat(100));
        if (job % 2000 == 0) System.gc();
      }
    } catch (InterruptedException unexpected) {
      throw new IllegalStateException(unexpected);
    }
  }

  public static void main(String[] arguments) throws InterruptedException {
    Thread[] workers = new Thread[WORKERS];
    for (int index = 0; index < WORKERS; index++) {
      workers[index] = new Thread(Pipeline::work);
      workers[index].start();
    }
    for (int job = 0; job < JOBS + WORKERS; job++) jobs.put(job < JOBS ? job : -1);
    for (Thread worker : workers) worker.join();
    System.out.println(total);
  }
}
