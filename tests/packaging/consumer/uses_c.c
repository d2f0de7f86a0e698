#include <errno.h>
#include <spinpark/spinpark.h>

static spinpark_mutex_t mutex = SPINPARK_MUTEX_INITIALIZER;
static spinpark_rwlock_t table_lock = SPINPARK_RWLOCK_INITIALIZER;
static spinpark_cond_t condition = SPINPARK_COND_INITIALIZER;
static spinpark_sem_t permits = SPINPARK_SEM_INITIALIZER(1);

int main(void) {
  return spinpark_mutex_lock(&mutex) != 0 || spinpark_mutex_trylock(&mutex) != EBUSY ||
         spinpark_rwlock_rdlock(&table_lock) != 0 ||
         spinpark_rwlock_trywrlock(&table_lock) != EBUSY || spinpark_cond_signal(&condition) != 0 ||
         spinpark_sem_wait(&permits) != 0 || spinpark_sem_trywait(&permits) != EAGAIN;
}
