/* A Channel Access client on lwIP, the TCP of many embedded devices. Unlike Linux's, it has neither
 * timestamps nor selective acknowledgement. It does the jobs of load.py, and prints the same tally.
 *
 *   lwip_load TAP ADDRESS PORT JOB NUMBER
 *
 * It broadcasts a search on the /24 of ADDRESS, and opens all its channels on one circuit to the
 * server that answers. JOB is "scan", "feedback loop" or "camera", and NUMBER is that of its record.
 */
#include <endian.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#include <lwip/etharp.h>
#include <lwip/sockets.h>
#include <lwip/tcpip.h>

enum { VERSION, EVENT_ADD, WRITE = 4, SEARCH = 6, ERROR = 11, CREATE_CHAN = 18, WRITE_NOTIFY,
       CLIENT_NAME, HOST_NAME, ACCESS_RIGHTS, ECHO, CREATE_CH_FAIL = 26, SERVER_DISCONN };
enum { MINOR_VERSION = 13, DBR_CHAR = 4, DBR_DOUBLE = 6, ECA_NORMAL = 1, DBE_VALUE = 1 };
/* The channels are the scalars, and then the job's own. A subscription has its channel's id. */
enum { SCALARS = 10, OWN = SCALARS, FRAME_BYTES = 1000000, SHIFTS = 251, TICKS_PER_LINE = 10 };
static const double TICK = 0.01, SOONEST_STEP = 0.4, PATIENCE = 10;

static struct {
    double gap, image_gap;
    long disconnects, updates, backwards, images, corrupt, sent, completed, failed, early;
} tally;
static enum { SCAN, FEEDBACK, CAMERA } job;
static char own_name[32];
static int tap, circuit = -1, is_own_connected;
static uint32_t own_sid;
static double seen[SCALARS], values[SCALARS], heard_at, image_at, step_at;
static uint64_t image_number;
static uint8_t noise[FRAME_BYTES + SHIFTS], input[2 * FRAME_BYTES], output[1 << 16];
static size_t input_size, output_size;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

static void require(int holds, const char *what) {
    if (!holds) {
        perror(what);
        exit(1);
    }
}

static uint64_t number_at(const uint8_t *data, int size) {
    uint64_t number = 0;
    while (size--) number = number << 8 | *data++;
    return number;
}

static err_t transmit(struct netif *netif, struct pbuf *packet) {
    uint8_t frame[2048];
    (void)netif;
    return write(tap, frame, pbuf_copy_partial(packet, frame, sizeof frame, 0)) < 0 ? ERR_IF : ERR_OK;
}

static void *receive(void *argument) {
    struct netif *netif = argument;
    for (;;) {
        uint8_t frame[2048];
        ssize_t size = read(tap, frame, sizeof frame);
        require(size > 0, "cannot read the tap");
        struct pbuf *packet = pbuf_alloc(PBUF_RAW, size, PBUF_RAM);
        pbuf_take(packet, frame, size);
        LOCK_TCPIP_CORE();
        if (netif_input(packet, netif) != ERR_OK) pbuf_free(packet);
        UNLOCK_TCPIP_CORE();
    }
    return NULL;
}

static err_t describe(struct netif *netif) {
    uint8_t hardware[ETH_HWADDR_LEN] = {2, 0};
    memcpy(hardware + 2, netif_ip4_addr(netif), 4);
    memcpy(netif->hwaddr, hardware, netif->hwaddr_len = sizeof hardware);
    netif->mtu = 1500;
    netif->flags = NETIF_FLAG_BROADCAST | NETIF_FLAG_ETHARP | NETIF_FLAG_LINK_UP;
    netif->output = etharp_output;
    netif->linkoutput = transmit;
    return ERR_OK;
}

static void plug_in(const char *device, ip4_addr_t address) {
    static struct netif netif;
    struct ifreq request = {.ifr_flags = IFF_TAP | IFF_NO_PI};
    ip4_addr_t mask = {htobe32(0xffffff00)};
    pthread_t reader;
    snprintf(request.ifr_name, sizeof request.ifr_name, "%s", device);
    tap = open("/dev/net/tun", O_RDWR);
    require(tap >= 0 && ioctl(tap, TUNSETIFF, &request) == 0, device);
    tcpip_init(NULL, NULL);
    LOCK_TCPIP_CORE();
    netif_add(&netif, &address, &mask, NULL, NULL, describe, netif_input);
    netif_set_up(&netif);
    UNLOCK_TCPIP_CORE();
    pthread_create(&reader, NULL, receive, &netif);
}

/* Returns whether the output had room for it. */
static int queue(int command, int type, int count, uint32_t one, uint32_t two, const void *payload,
                 size_t size) {
    size_t padded = (size + 7) & ~7ul;
    struct { uint16_t command, size, type, count; uint32_t one, two; } header = {
        htobe16(command), htobe16(padded), htobe16(type), htobe16(count), htobe32(one), htobe32(two)};
    if (output_size + sizeof header + padded > sizeof output) return 0;
    memcpy(output + output_size, &header, sizeof header);
    memset(output + output_size + sizeof header, 0, padded);
    if (size) memcpy(output + output_size + sizeof header, payload, size);
    output_size += sizeof header + padded;
    return 1;
}

static void queue_text(int command, uint32_t one, uint32_t two, const char *text) {
    queue(command, 0, 0, one, two, text, strlen(text) + 1);
}

static void disconnect(const char *why) {
    printf("the circuit is lost: %s\n", why);
    lwip_close(circuit);
    tally.disconnects += SCALARS + 1;
    tally.failed += step_at != 0;
    circuit = -1;
    step_at = is_own_connected = 0;
}

static void search(int finder, const struct sockaddr_in *everyone) {
    output_size = 0;
    queue(VERSION, 0, MINOR_VERSION, 0, 0, NULL, 0);
    queue(SEARCH, 5, MINOR_VERSION, 1, 1, own_name, strlen(own_name) + 1);
    lwip_sendto(finder, output, output_size, 0, (const struct sockaddr *)everyone, sizeof *everyone);
}

static void open_circuit(struct sockaddr_in server) {
    int yes = 1;
    circuit = lwip_socket(AF_INET, SOCK_STREAM, 0);
    lwip_setsockopt(circuit, IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
    if (lwip_connect(circuit, (struct sockaddr *)&server, sizeof server)) {
        lwip_close(circuit);
        circuit = -1;
        return;
    }
    input_size = output_size = 0;
    heard_at = now();
    queue(VERSION, 0, MINOR_VERSION, 0, 0, NULL, 0);
    queue_text(CLIENT_NAME, 0, 0, "lab");
    queue_text(HOST_NAME, 0, 0, "lwip");
    for (int id = 0; id <= OWN; id++) {
        char name[32];
        sprintf(name, "load:%d", id);
        queue_text(CREATE_CHAN, id, MINOR_VERSION, id == OWN ? own_name : name);
    }
}

static void read_answer(int finder) {
    uint8_t datagram[1024];
    struct sockaddr_in server;
    socklen_t room = sizeof server;
    ssize_t size = lwip_recvfrom(finder, datagram, sizeof datagram, 0, (struct sockaddr *)&server, &room);
    for (uint8_t *at = datagram; at + 16 <= datagram + size; at += 16 + number_at(at + 2, 2)) {
        if (number_at(at, 2) == SEARCH && circuit < 0) {
            memcpy(&server.sin_port, at + 4, 2);
            if (number_at(at + 8, 4) != 0xffffffff) memcpy(&server.sin_addr, at + 8, 4);
            open_circuit(server);
        }
    }
}

static void note_wait(double *longest, double *last) {
    if (*last && heard_at - *last > *longest) *longest = heard_at - *last;
    *last = heard_at;
}

static void on_scalar(uint32_t id, const uint8_t *payload) {
    uint64_t bits = number_at(payload, 8);
    double value;
    memcpy(&value, &bits, 8);
    note_wait(&tally.gap, seen + id);
    tally.updates++;
    tally.backwards += value < values[id];
    values[id] = value;
}

static void on_image(const uint8_t *payload, size_t count) {
    uint64_t number = number_at(payload, 8);
    /* A waveform is empty until its first write. */
    if (count <= 1 && !image_at) return;
    note_wait(&tally.image_gap, &image_at);
    tally.images++;
    tally.corrupt += count != FRAME_BYTES || memcmp(payload + 8, noise + number % SHIFTS, count - 8);
    tally.backwards += number < image_number;
    image_number = number;
}

/* Returns whether the gateway may send this client such a message. */
static int on_message(int command, size_t count, uint32_t one, uint32_t two, const uint8_t *payload) {
    if (command == CREATE_CHAN && one == OWN && job != CAMERA) {
        own_sid = two;
        is_own_connected = 1;
    } else if (command == CREATE_CHAN) {
        uint8_t mask[16] = {[13] = DBE_VALUE};
        queue(EVENT_ADD, one == OWN ? DBR_CHAR : DBR_DOUBLE, 0, two, one, mask, sizeof mask);
    } else if (command == EVENT_ADD && one == ECA_NORMAL && two <= OWN) {
        if (two == OWN) on_image(payload, count);
        else on_scalar(two, payload);
    } else if (command == WRITE_NOTIFY && step_at && two == tally.sent) {
        tally.completed += one == ECA_NORMAL;
        tally.failed += one != ECA_NORMAL;
        tally.early += one == ECA_NORMAL && heard_at < step_at + SOONEST_STEP;
        step_at = 0;
    } else if (command == ERROR) {
        tally.failed++;
        if (number_at(payload, 2) == WRITE_NOTIFY) step_at = 0;
    } else if (command == SERVER_DISCONN || command == CREATE_CH_FAIL) {
        disconnect("the server has dropped a channel");
    } else {
        return command == VERSION || command == ACCESS_RIGHTS || command == ECHO;
    }
    return 1;
}

static void read_circuit(void) {
    ssize_t got = lwip_recv(circuit, input + input_size, sizeof input - input_size, MSG_DONTWAIT);
    uint8_t *at = input, *end;
    if (got <= 0) {
        if (got == 0 || errno != EAGAIN) disconnect(got ? strerror(errno) : "the server closed it");
        return;
    }
    heard_at = now();
    for (end = input + input_size + got; circuit >= 0 && end - at >= 16;) {
        size_t size = number_at(at + 2, 2), count = number_at(at + 6, 2), header = 16;
        if (size == 0xffff) {
            if (end - at < 24) break;
            size = number_at(at + 16, 4), count = number_at(at + 20, 4), header = 24;
        }
        if (size <= FRAME_BYTES && (size_t)(end - at) < header + size) break;
        if (size > FRAME_BYTES ||
            !on_message(number_at(at, 2), count, number_at(at + 8, 4), number_at(at + 12, 4), at + header)) {
            tally.corrupt++;
            disconnect("a message makes no sense");
            return;
        }
        at += header + size;
    }
    input_size = end - at;
    if (at != input) memmove(input, at, input_size);
}

static void write_circuit(void) {
    ssize_t sent = lwip_send(circuit, output, output_size, MSG_DONTWAIT);
    if (sent > 0) memmove(output, output + sent, output_size -= sent);
}

static void put_next(void) {
    double value = tally.sent + 1;
    uint64_t bits;
    memcpy(&bits, &value, 8);
    bits = htobe64(bits);
    if (queue(job == SCAN ? WRITE_NOTIFY : WRITE, DBR_DOUBLE, 1, own_sid, tally.sent + 1, &bits, 8)) {
        tally.sent++;
        if (job == SCAN) step_at = now();
    }
}

static void report(void) {
    double oldest = seen[0], time = now();
    char silence[32] = "null";
    for (int id = 1; id < SCALARS; id++) oldest = seen[id] < oldest ? seen[id] : oldest;
    if (oldest) sprintf(silence, "%f", time - oldest);
    printf("[[\"tally\", %f, {\"gap\": %f, \"image_gap\": %f, \"silence\": %s, \"disconnects\": %ld, "
           "\"broken\": %d, \"updates\": %ld, \"backwards\": %ld, \"images\": %ld, \"corrupt\": %ld, "
           "\"sent\": %ld, \"completed\": %ld, \"failed\": %ld, \"early\": %ld}]]\n",
           time, tally.gap, tally.image_gap, silence, tally.disconnects, tally.disconnects > 0,
           tally.updates, tally.backwards, tally.images, tally.corrupt, tally.sent, tally.completed,
           tally.failed, tally.early);
    fflush(stdout);
    tally.gap = tally.image_gap = 0;
}

int main(int count, char **words) {
    ip4_addr_t address;
    int yes = 1;
    if (count != 6 || !ip4addr_aton(words[2], &address)) {
        fprintf(stderr, "usage: lwip_load TAP ADDRESS PORT JOB NUMBER\n");
        return 2;
    }
    job = !strcmp(words[4], "scan") ? SCAN : !strcmp(words[4], "camera") ? CAMERA : FEEDBACK;
    snprintf(own_name, sizeof own_name,
             job == SCAN ? "load:scan%d.A" : job == FEEDBACK ? "load:puts%d.A" : "load:camera", atoi(words[5]));
    for (uint32_t place = 0; place < sizeof noise; place++) noise[place] = place * place * 2654435761u >> 24;
    plug_in(words[1], address);
    struct sockaddr_in everyone = {AF_INET, htobe16(atoi(words[3])), {address.addr | htobe32(255)}, {0}};
    int finder = lwip_socket(AF_INET, SOCK_DGRAM, 0);
    lwip_setsockopt(finder, SOL_SOCKET, SO_BROADCAST, &yes, sizeof yes);
    double due = now();
    for (long tick = 0;;) {
        struct pollfd sockets[] = {{finder, POLLIN, 0}, {circuit, POLLIN, 0}};
        double left = due - now();
        lwip_poll(sockets, circuit < 0 ? 1 : 2, left > 0 ? 1 + left * 1000 : 0);
        if (sockets[1].revents) read_circuit();
        if (sockets[0].revents) read_answer(finder);
        if (now() >= due) {
            due = due + TICK > now() ? due + TICK : now();
            /* The scalars change ten times a second, so a long silence is a dead circuit. */
            if (circuit >= 0 && now() > heard_at + PATIENCE) disconnect("it has carried nothing");
            if (is_own_connected && !step_at) put_next();
            if (++tick % TICKS_PER_LINE == 0) {
                if (circuit < 0) search(finder, &everyone);
                report();
            }
        }
        if (circuit >= 0 && output_size) write_circuit();
    }
}
