/* The echo server of sfiber_listen_udp(3), which is taken from the header, on wildcard sockets. */
#include <arpa/inet.h>
#include <net/if.h>
#include <netdb.h>
#include <sched.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/wait.h>

#include "io/helpers.h"

#include "udp_example.h"

static const struct exchange {
    const char *server; /* where it listens */
    const char *client; /* where the request comes from */
    const char *asked;  /* where it goes */
    const char *answers;
} exchanges[] = {
    {"0.0.0.0", "127.0.0.1", "127.0.0.2", "127.0.0.2"},
    {"0.0.0.0", "127.0.0.1", "127.255.255.255", "127.0.0.1"},
    {"::", "127.0.0.1", "127.0.0.2", "127.0.0.2"},
    {"::", "127.0.0.1", "127.255.255.255", "127.0.0.1"},
    {"::", "::1", "::1", "::1"},
    {"::", "::1", "fd00::5", "fd00::5"},
    {"::", "::1", "fe80::5%lo", "fe80::5%lo"},
};

/* Where each need begins in that table. */
enum {
    NEEDS_IPV6 = 2,
    NEEDS_OWN_NETWORK = 5,
    EXCHANGES = sizeof exchanges / sizeof *exchanges
};

static void exchange_datagrams(int index)
{
    const struct exchange *exchange = &exchanges[index];
    char port[8], text[NI_MAXHOST];
    int server = sfiber_listen_udp(exchange->server, 0, NULL);
    int client = sfiber_listen_udp(exchange->client, 0, NULL);
    ck_assert_int_eq(learn_destinations(server, index >= NEEDS_IPV6), 0);
    ck_assert_int_eq(setsockopt(client, SOL_SOCKET, SO_BROADCAST, &(int){1}, sizeof(int)), 0);

    struct addrinfo *to;
    snprintf(port, sizeof port, "%d", port_of(server));
    ck_assert_int_eq(sfiber_resolve(exchange->asked, port, NULL, &to, SFIBER_NEVER), 0);
    ck_assert_int_eq(sfiber_sendto(client, "ping", 5, 0, to->ai_addr, to->ai_addrlen, SFIBER_NEVER),
                     5);
    freeaddrinfo(to);
    ck_assert_int_eq(echo_datagram(server), 5);

    struct sockaddr_storage storage;
    struct sockaddr *from = (struct sockaddr *)&storage;
    socklen_t size = sizeof storage;
    ck_assert_int_eq(sfiber_recvfrom(client, text, sizeof text, 0, from, &size, SFIBER_NEVER), 5);
    ck_assert_str_eq(text, "ping");
    ck_assert_int_eq(getnameinfo(from, size, text, sizeof text, NULL, 0, NI_NUMERICHOST), 0);
    ck_assert_str_eq(text, exchange->answers);
    close_pair((int[]){server, client});
}

/* A new address is tentative for a moment, and cannot be bound until that is over. */
static bool add_to_loopback(int fd, const char *text)
{
    struct {
        struct in6_addr address;
        uint32_t prefix_length;
        unsigned interface;
    } request = {.prefix_length = 128, .interface = if_nametoindex("lo")};
    if (inet_pton(AF_INET6, text, &request.address) != 1 || ioctl(fd, SIOCSIFADDR, &request) != 0)
        return false;
    struct sockaddr_in6 address = {
        .sin6_family = AF_INET6, .sin6_addr = request.address, .sin6_scope_id = request.interface};
    int probe = socket(AF_INET6, SOCK_DGRAM, 0);
    if (probe < 0)
        return false;
    while (bind(probe, (struct sockaddr *)&address, sizeof address) != 0 && errno == EADDRNOTAVAIL)
        usleep(1000);
    return close(probe) == 0;
}

/* IPv6 gives loopback one address, so more are added in a network namespace that has only that. */
static bool enter_own_network(void)
{
    if (unshare(CLONE_NEWNET) != 0 && unshare(CLONE_NEWUSER | CLONE_NEWNET) != 0)
        return false;
    int fd = socket(AF_INET6, SOCK_DGRAM, 0);
    struct ifreq up = {.ifr_name = "lo", .ifr_flags = IFF_UP};
    bool ready = ioctl(fd, SIOCSIFFLAGS, &up) == 0 && add_to_loopback(fd, "fd00::5") &&
                 add_to_loopback(fd, "fe80::5");
    close(fd);
    return ready;
}

START_TEST(a_reply_comes_from_the_ipv4_address_that_was_asked)
{
    run_task((sfiber_run_attr){0}, exchange_datagrams, _i);
}
END_TEST

START_TEST(so_it_does_on_a_socket_for_both_families)
{
    run_task((sfiber_run_attr){0}, exchange_datagrams, NEEDS_IPV6 + _i);
}
END_TEST

START_TEST(so_it_does_among_several_ipv6_addresses)
{
    ck_assert(enter_own_network());
    run_task((sfiber_run_attr){0}, exchange_datagrams, NEEDS_OWN_NETWORK + _i);
}
END_TEST

void add_tests(TCase *tests)
{
    const char *obstacle = has_ipv6() ? NULL : "there is no IPv6";
    tcase_add_loop_test(tests, a_reply_comes_from_the_ipv4_address_that_was_asked, 0, NEEDS_IPV6);
    add_loop_test_unless(tests, so_it_does_on_a_socket_for_both_families,
                         NEEDS_OWN_NETWORK - NEEDS_IPV6, obstacle, obstacle);
    pid_t child = obstacle ? -1 : fork();
    if (child == 0)
        _exit(!enter_own_network());
    int status = 0;
    if (child > 0 && waitpid(child, &status, 0) == child && status != 0)
        obstacle = "no network namespace can be made";
    add_loop_test_unless(tests, so_it_does_among_several_ipv6_addresses,
                         EXCHANGES - NEEDS_OWN_NETWORK, obstacle, obstacle);
}
