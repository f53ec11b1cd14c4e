/* The benchmark's client. It is in C because a Python callback costs more than a gateway does.
 *
 *   client watch PVS CIRCUITS FIRST STEP
 *       Circuit k monitors PVS PVs, from number FIRST + k * STEP. It prints a line of JSON when each
 *       has a value, then another, of what has come since, for each line of its input.
 *   client mixed PVS ABSENT
 *       The same for one circuit, which also asks for so many names that no IOC has.
 *   client get|put NUMBER TIMES
 *       Prints how long each round trip took.
 *   client reads|writes NUMBER TIMES
 *       Sends all the requests without waiting for any, and prints how long they took together.
 *   client value NAME
 */
#include <math.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cadef.h>

/* Delays are counted in steps of 2%, from 1 us. */
enum { STEPS = 1000 };
static const double STEP = 1.02;

static struct tally {
    long updates, bytes, skipped, delays[STEPS];
} tally;
static pthread_mutex_t tally_lock = PTHREAD_MUTEX_INITIALIZER;
static long awaited;
static sem_t done;

static double seconds_since(const epicsTimeStamp *then) {
    epicsTimeStamp now;
    epicsTimeGetCurrent(&now);
    return epicsTimeDiffInSeconds(&now, then);
}

static void note_delay(double seconds) {
    double step = seconds > 1e-6 ? log(seconds * 1e6) / log(STEP) : 0;
    tally.delays[step < STEPS ? (int)step : STEPS - 1]++;
}

static double delay_below(double share) {
    long total = 0, seen = 0;
    int step;
    for (step = 0; step < STEPS; step++) total += tally.delays[step];
    for (step = 0; step < STEPS - 1 && (seen += tally.delays[step]) < share * total; step++) {}
    return pow(STEP, step + 0.5) * 1e-6;
}

static void report(double seconds) {
    pthread_mutex_lock(&tally_lock);
    printf("{\"seconds\": %g, \"updates\": %ld, \"bytes\": %ld, \"skipped\": %ld, "
           "\"median\": %g, \"p99\": %g}\n",
           seconds, tally.updates, tally.bytes, tally.skipped, delay_below(0.5), delay_below(0.99));
    memset(&tally, 0, sizeof tally);
    pthread_mutex_unlock(&tally_lock);
    fflush(stdout);
}

/* A scalar counts its updates. An array has ten a second. */
static void on_value(struct event_handler_args event) {
    const struct dbr_time_double *value = event.dbr;
    double *last = event.usr;
    if (event.status != ECA_NORMAL) return;
    double number = event.count == 1 ? value->value
                                     : value->stamp.secPastEpoch * 10.0 + value->stamp.nsec * 1e-8;
    pthread_mutex_lock(&tally_lock);
    if (isnan(*last)) {
        if (--awaited == 0) sem_post(&done);
    } else {
        if (number - *last > 1.5) tally.skipped += lround(number - *last) - 1;
        tally.bytes += dbr_size_n(event.type, event.count);
        /* The clock is read for a sample only, to leave the processor to the IOC. */
        if (tally.updates++ % 47 == 0 || event.count > 1) note_delay(seconds_since(&value->stamp));
    }
    *last = number;
    pthread_mutex_unlock(&tally_lock);
}

static void on_connection(struct connection_handler_args change) { (void)change; }

static void on_reply(struct event_handler_args event) {
    if (event.status != ECA_NORMAL) {
        fprintf(stderr, "%s\n", ca_message(event.status));
        _exit(1);
    }
    sem_post(&done);
}

static chid channel_to(long number, caCh *on_change, int priority) {
    char name[32];
    chid channel;
    sprintf(name, "bench:%ld", number);
    SEVCHK(ca_create_channel(name, on_change, NULL, priority, &channel), name);
    return channel;
}

static void watch(long pvs, long circuits, long first, long step, long absent) {
    double *last = malloc((awaited = pvs * circuits) * sizeof *last);
    epicsTimeStamp since;
    char line[8];
    epicsTimeGetCurrent(&since);
    for (long index = 0; index < pvs * circuits; index++) {
        chid channel = channel_to(first + index / pvs * step + index % pvs, on_connection, index / pvs);
        if (absent && index % (pvs / absent) == 0) channel_to(-1 - index, on_connection, 0);
        last[index] = NAN;
        ca_create_subscription(DBR_TIME_DOUBLE, 0, channel, DBE_VALUE | DBE_ALARM, on_value,
                               last + index, NULL);
    }
    ca_flush_io();
    sem_wait(&done);
    do {
        report(seconds_since(&since));
        epicsTimeGetCurrent(&since);
    } while (fgets(line, sizeof line, stdin));
}

static void ask(int is_put, long number, long times) {
    chid channel = channel_to(number, NULL, 0);
    ca_pend_io(0);
    unsigned long count = ca_element_count(channel);
    double *values = calloc(count, sizeof *values);
    while (times--) {
        epicsTimeStamp asked;
        values[0] = times;
        epicsTimeGetCurrent(&asked);
        if (is_put) ca_array_put_callback(DBR_DOUBLE, count, channel, values, on_reply, NULL);
        else ca_array_get_callback(DBR_TIME_DOUBLE, count, channel, on_reply, NULL);
        ca_flush_io();
        sem_wait(&done);
        note_delay(seconds_since(&asked));
    }
    report(0);
}

static void pipeline(int is_put, long number, long times) {
    chid channel = channel_to(number, NULL, 0);
    epicsTimeStamp since;
    double value = 0;
    ca_pend_io(0);
    epicsTimeGetCurrent(&since);
    for (long count = 1; count < times; count++) {
        if (is_put) ca_put(DBR_DOUBLE, channel, &value);
        else ca_get(DBR_DOUBLE, channel, &value);
    }
    ca_get(DBR_DOUBLE, channel, &value);
    ca_pend_io(0);
    report(seconds_since(&since));
}

static void show(const char *name) {
    chid channel;
    double value;
    ca_create_channel(name, NULL, NULL, 0, &channel);
    ca_pend_io(0);
    ca_get(DBR_DOUBLE, channel, &value);
    ca_pend_io(0);
    printf("{\"value\": %g}\n", value);
    fflush(stdout);
}

int main(int count, char **words) {
    sem_init(&done, 0, 0);
    ca_context_create(ca_enable_preemptive_callback);
    if (count == 6) watch(atol(words[2]), atol(words[3]), atol(words[4]), atol(words[5]), 0);
    else if (!strcmp(words[1], "mixed")) watch(atol(words[2]), 1, 0, 0, atol(words[3]));
    else if (count == 4 && strlen(words[1]) > 3) pipeline(words[1][0] == 'w', atol(words[2]), atol(words[3]));
    else if (count == 4) ask(!strcmp(words[1], "put"), atol(words[2]), atol(words[3]));
    else if (count == 3) show(words[2]);
    _exit(0);
}
