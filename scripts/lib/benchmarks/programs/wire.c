/* This program joins its network namespace to a new one, by two TUN devices with a delay and a
 * rate. Real TCP runs over them, so handshakes, slow start and HTTP/2 behave as on a real link.
 *
 *   wire DEVICE RTT_MS MBIT
 *
 * Both devices are named DEVICE, and go away with the process. It stays in the new namespace. */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <poll.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#define SHORTEST_QUEUE 0.02
#define SHORTEST_SLEEP 1e-4
#define LONGEST_SLEEP 0.9

struct packet {
    struct packet *next;
    double due;
    size_t len;
    char bytes[];
};

struct direction {
    int from, to;
    double delay, bytes_per_second, longest_queue, free_at;
    struct packet *first, *last;
};

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static int new_device(const char *name) {
    struct ifreq request = {.ifr_flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR};
    strncpy(request.ifr_name, name, IFNAMSIZ - 1);
    int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    if (fd < 0) err(1, "/dev/net/tun");
    /* Segments cross in batches, so that the link leaves the processors to what is measured. */
    if (ioctl(fd, TUNSETIFF, &request) || ioctl(fd, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4))
        err(1, "cannot make the device %s", name);
    return fd;
}

static void receive(struct direction *way) {
    static char buffer[1 << 17];
    ssize_t len;
    while ((len = read(way->from, buffer, sizeof buffer)) > 0) {
        double time = now();
        if (way->free_at - time > way->longest_queue) continue; /* A full router drops packets. */
        way->free_at = (way->free_at > time ? way->free_at : time) + len / way->bytes_per_second;
        struct packet *packet = malloc(sizeof *packet + len);
        if (!packet) err(1, "cannot queue a packet");
        *packet = (struct packet){.due = way->free_at + way->delay, .len = len};
        memcpy(packet->bytes, buffer, len);
        *(way->first ? &way->last->next : &way->first) = packet;
        way->last = packet;
    }
}

static void deliver(struct direction *way) {
    while (way->first && way->first->due <= now()) {
        struct packet *packet = way->first;
        way->first = packet->next;
        /* A device that is not up yet gives EIO. */
        if (write(way->to, packet->bytes, packet->len) < 0 && errno != EIO)
            err(1, "cannot deliver a packet");
        free(packet);
    }
}

int main(int argc, char **argv) {
    if (argc != 4) errx(2, "usage: wire DEVICE RTT_MS MBIT");
    int near = new_device(argv[1]);
    if (unshare(CLONE_NEWNET)) err(1, "cannot make a network namespace");
    int far = new_device(argv[1]);

    double round_trip = atof(argv[2]) / 1000;
    struct direction shape = {
        .delay = round_trip / 2,
        .bytes_per_second = atof(argv[3]) * 1e6 / 8,
        /* A router's buffer usually holds one round trip of data. */
        .longest_queue = round_trip > SHORTEST_QUEUE ? round_trip : SHORTEST_QUEUE,
    };
    struct direction ways[2] = {shape, shape};
    ways[0].from = ways[1].to = near;
    ways[0].to = ways[1].from = far;

    struct pollfd readable[2] = {{.fd = near, .events = POLLIN}, {.fd = far, .events = POLLIN}};
    for (;;) {
        double wake = now() + LONGEST_SLEEP;
        for (struct direction *way = ways; way < ways + 2; way++) {
            receive(way);
            deliver(way);
            if (way->first && way->first->due < wake) wake = way->first->due;
        }
        double wait = wake - now();
        struct timespec timeout = {.tv_nsec = (wait > SHORTEST_SLEEP ? wait : SHORTEST_SLEEP) * 1e9};
        ppoll(readable, 2, &timeout, NULL);
        /* A device that is down makes poll return at once, which must not become a busy loop. */
        if ((readable[0].revents | readable[1].revents) & POLLERR) usleep(1000);
    }
}
