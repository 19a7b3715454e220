"""The HTTP server under load, and what it holds afterwards."""

import resource
import unittest

from support import ARCH, EMULATOR, SANITIZED, VARIANT, curl, reset, wait_until
from web import INDEX, SMALL_WINDOW, WebTest, exchange, read_head, read_reply, request

# What the library's stack caches, the blocking pool and malloc may keep for reuse.
KEPT_KIB = 8 << 10


class Wrk(WebTest):
    def test_holds_256_connections_without_an_error(self):
        server = self.start("http", 0)
        seconds = 10 if (ARCH, VARIANT) == ("aarch64", "hardened") and not SANITIZED else 1
        self.assert_holds_wrk(server.url, 256, seconds)
        self.assertIn(b"Hello from a fiber", curl("--fail", server.url))

    def test_serves_files_without_an_error(self):
        server = self.start("http", 0, self.site)
        baseline = server.descriptors()
        self.assert_holds_wrk(server.url, 32, 1)
        server.await_descriptors(baseline)


class Survival(WebTest):
    def start_site(self, *args, **options):
        # Each worker has caches of its own, so their number is fixed.
        self.server = self.start("http", "--workers=2", *args, 0, self.site, **options)
        self.descriptors = self.server.descriptors()
        self.memory_kib = self.server.memory_kib()
        return self.server

    def assert_back_at_baseline(self):
        server = self.server
        server.await_descriptors(self.descriptors)
        if not EMULATOR and not SANITIZED:  # their own memory would be counted
            wait_until(lambda: server.memory_kib() <= self.memory_kib + KEPT_KIB,
                       lambda: f"{server.memory_kib()} KiB are held, from {self.memory_kib}")
        self.assertEqual(self.ask(server, request()).body, INDEX)

    @unittest.skipIf(EMULATOR, "qemu has no light guards, so stacks run out of mappings")
    @unittest.skipIf(SANITIZED, "a sanitizer's state for so many fibers takes gigabytes")
    def test_holds_10000_connections_at_once(self):
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        if limit < 10_500:
            self.skipTest(f"the hard limit on descriptors is only {limit}")
        resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
        server = self.start_site("--idle-ms=1000000")

        connections = []
        for _ in range(100):
            batch = [self.connect(server) for _ in range(100)]
            for connection in batch:
                connection.sendall(request())
            for connection in batch:
                self.assertEqual(read_reply(connection).body, INDEX)
            connections += batch
        server.await_descriptors(self.descriptors + 10_000)
        self.assertGreater(server.memory_kib(), self.memory_kib + 2 * KEPT_KIB)

        for connection in connections:
            connection.sendall(request("/missing/..", "HEAD"))
        for connection in connections:
            self.assertEqual(read_head(connection).status, 404)
            reset(connection)  # leaves no port in TIME_WAIT
        self.assert_back_at_baseline()

    def test_slow_clients_hold_up_nobody(self):
        server = self.start_site("--request-ms=1000000", "--idle-ms=1000000")
        senders = [self.connect(server) for _ in range(200)]
        readers = [self.connect(server, receive_buffer=SMALL_WINDOW) for _ in range(100)]
        for connection in senders:
            connection.sendall(request()[:10])
        for connection in readers:
            connection.sendall(request("/large.bin"))
            read_head(connection)
        self.assertEqual(curl(server.url), INDEX)
        for connection in senders:
            self.assertEqual(exchange(connection, request()[10:]).body, INDEX)
        for connection in senders + readers:
            connection.close()
        self.assert_back_at_baseline()

    def test_resets_in_mid_reply_leak_nothing(self):
        server = self.start_site()
        for number in range(200):
            connection = self.connect(server, receive_buffer=SMALL_WINDOW)
            connection.sendall(request("/large.bin") * 2)
            if number % 2:
                read_head(connection)
            if number % 4 < 2:
                reset(connection)
            connection.close()
        self.assertEqual(self.ask(server, request()).body, INDEX)  # the backlog is empty
        self.assert_back_at_baseline()

    def test_waits_out_the_descriptor_limit(self):
        limit = 64
        server = self.start_site(
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit)))
        first = self.connect(server)
        self.assertEqual(exchange(first, request()).body, INDEX)
        server.await_descriptors(self.descriptors + 1)
        others = [self.connect(server) for _ in range(2 * limit)]
        server.await_descriptors(limit)

        server.await_rest()
        self.assertEqual(exchange(first, request()).status, 503)  # no descriptor for the file

        last = others.pop()
        for connection in others:
            connection.close()
        self.assertEqual(exchange(last, request("/", "PUT")).status, 405)
        first.close()
        last.close()
        self.assert_back_at_baseline()
