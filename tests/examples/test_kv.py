import random
import socket
import subprocess
import time

from support import ENVIRONMENT, PATIENCE, ExampleTest, output_of, read_to_end, reset, wait_until
from web import LARGE, SMALL_WINDOW, read_exactly

# More than the kernel buffers, so it can be sent only if the server reads it.
FLOOD = b"PING\r\n" * (3 << 20)


def bulk(data):
    return b"$%d\r\n%s\r\n" % (len(data), data)


def array(*words):
    return b"*%d\r\n" % len(words) + b"".join(map(bulk, words))


def confirmation(what, topic, count):
    return b"*3\r\n%s%s:%d\r\n" % (bulk(what), bulk(topic), count)


class KeyValue(ExampleTest):
    def setUp(self):
        self.server = self.start("kv", "--workers=3", "--linger-ms=1000000", 0)
        self.address = ["-h", self.server.host, "-p", str(self.server.port)]

    def cli(self, *args, **options):
        return output_of("redis-cli", *self.address, *args, **options)

    def expect(self, connection, sent, reply):
        for start in range(0, len(sent), 1 << 20):  # a timeout covers the whole of a sendall()
            connection.sendall(sent[start:start + (1 << 20)])
        received = read_exactly(connection, len(reply))
        self.assertTrue(received == reply, received[:200])

    def subscriber(self, topic, **options):
        connection = self.connect(self.server, **options)
        self.expect(connection, array(b"SUBSCRIBE", topic), confirmation(b"subscribe", topic, 1))
        return connection

    def slow_reader(self):
        """Returns a connection and the reply that it is owed, which no socket has room for."""
        value = LARGE[:1 << 20]
        connection = self.connect(self.server, receive_buffer=SMALL_WINDOW)
        self.expect(connection, array(b"SET", b"a", value) + array(b"MGET", *[b"a"] * 8),
                    b"+OK\r\n*8\r\n")
        return connection, bulk(value) * 8

    def test_redis_cli_runs_each_command(self):
        not_integer = "(error) ERR value is not an integer or out of range"
        wrong_count = "(error) ERR wrong number of arguments"
        dialogue = [
            ("PING", "PONG"), ("ECHO hi", '"hi"'), ("GET a", "(nil)"), ("set a 'x y'", "OK"),
            ("Get a", '"x y"'), ("INCR a", not_integer), ("INCR n", "(integer) 1"),
            ("INCRBY n -5", "(integer) -4"), (f"SET n {2**63 - 1}", "OK"), ("INCR n", not_integer),
            ("MSET a 1 b ''", "OK"), ("MGET a c b", '1) "1"\n2) (nil)\n3) ""'),
            ("MSET a 2 b", wrong_count), ("GET", wrong_count), ("GET a", '"1"'),
            ("EXISTS a b c", "(integer) 2"), ("DEL a c", "(integer) 1"), ("DBSIZE", "(integer) 2"),
            ("FLUSHALL", "OK"), ("DBSIZE", "(integer) 0"), ("NOPE", "(error) ERR unknown command"),
        ]
        commands, replies = ("\n".join(column) + "\n" for column in zip(*dialogue))
        self.assertEqual(self.cli("--no-raw", input=commands, text=True), replies)

    def test_redis_benchmark_runs_and_no_increment_is_lost(self):
        for pipeline in (1, 10):
            report = output_of("redis-benchmark", *self.address, "--csv", "-n", 1000, "-c", 20,
                               "-P", pipeline, "-t", "ping,set,get,incr,mset", text=True)
            self.assertEqual(len(report.splitlines()), 1 + 6, report)  # PING runs in two forms
        self.assertEqual(self.cli("GET", "counter:__rand_int__"), b"2000\n")

    def test_redis_cli_subscribes_and_publishes(self):
        self.assertEqual(self.cli("PUBLISH", "news", "unheard"), b"0\n")
        with subprocess.Popen(["redis-cli", *self.address, "SUBSCRIBE", "news"], env=ENVIRONMENT,
                              stdout=subprocess.PIPE, text=True) as listener:
            try:
                wait_until(lambda: self.cli("PUBLISH", "news", "hi") == b"1\n",
                           lambda: "nobody has subscribed")
                lines = [listener.stdout.readline().strip() for _ in range(6)]
            finally:
                listener.kill()
        self.assertEqual(lines, ["subscribe", "news", "1", "message", "news", "hi"])

    def test_keys_and_values_are_any_bytes(self):
        key, value = b"\0\r\n*1", random.Random(1).randbytes(1 << 20)
        self.expect(self.connect(self.server),
                    array(b"SET", key, value) + array(b"GET", key) + array(b"GET", b"\0"),
                    b"+OK\r\n" + bulk(value) + b"$-1\r\n")

    def test_inline_and_array_commands_mix_in_any_pieces(self):
        commands = b"SET  a\tb\n\r\n*0\r\n" + array(b"GET", b"a") + b"PING\r\nQUIT\r\nPING\r\n"
        for size in (1, len(commands)):
            connection = self.connect(self.server)
            for start in range(0, commands.rindex(b"PING"), size):
                connection.sendall(commands[start:start + size])
                time.sleep(0.001)
            self.assertEqual(read_to_end(connection), b"+OK\r\n$1\r\nb\r\n+PONG\r\n+OK\r\n")

    def test_a_client_may_send_everything_before_it_reads(self):
        value = bytes(64 << 10)
        connection = self.connect(self.server, receive_buffer=SMALL_WINDOW)
        self.expect(connection, array(b"ECHO", value) * 256, bulk(value) * 256)
        connection.sendall(b"PING\r\n")
        connection.shutdown(socket.SHUT_WR)
        self.assertEqual(read_to_end(connection), b"+PONG\r\n")

    def test_malformed_commands_get_an_error_and_are_closed(self):
        too_long = (b"*1\r\n$999999999\r\n" + bytes(4 << 20))[:(4 << 20) + 1]
        endless_line = b"*1" + b"\n" * (1 << 19) + b"\r\n"
        for data in (b"*x\r\n", b"*2000000000\r\n", b"*1\r\n*1\r\n", b"*1\r\n:1\r\n",
                     b"*1\r\n$-1\r\n", b"*1\r\n+PING\r\n", b"a " * 2000 + b"\n", too_long,
                     endless_line, b"*2\r\n$4\r\nECHO\r\n$1\r\nabc\r\n"):
            with self.subTest(data[:20]), self.server.connect() as connection:
                connection.sendall(data)
                self.assertRegex(read_to_end(connection), rb"^-ERR Protocol error.*\r\n$")

    def test_input_after_the_last_command_costs_no_reply(self):
        for last, reply in ((b"QUIT\r\n", rb"\+OK"), (b"*x\r\n", rb"-ERR Protocol error.*")):
            with self.subTest(last):
                connection, owed = self.slow_reader()
                connection.sendall(last + FLOOD)
                self.expect(connection, b"", owed)
                self.assertRegex(read_to_end(connection), rb"^%s\r\n$" % reply)

    def test_a_client_that_never_hangs_up_is_closed(self):
        server = self.start("kv", "--linger-ms=200", 0)
        baseline = server.descriptors()
        start = time.monotonic()
        connection = self.connect(server)
        connection.sendall(b"QUIT\r\n")
        read_to_end(connection)
        server.await_descriptors(baseline)
        self.assertGreaterEqual(time.monotonic() - start, 0.2)

    def test_the_body_of_an_http_request_is_not_run(self):
        for method in (b"POST", b"PUT"):
            connection = self.connect(self.server)
            connection.sendall(method + b" / HTTP/1.1\r\nHost: test\r\n\r\nSET a b\r\n")
            self.assertIn(b"not an HTTP server", read_to_end(connection))
        self.expect(self.connect(self.server), b"GET a\r\n", b"$-1\r\n")

    def test_every_subscriber_gets_every_message_in_order(self):
        subscribers = [self.subscriber(b"t") for _ in range(6)]
        other = self.subscriber(b"other")
        messages = [b"%d" % number for number in range(1000)]
        self.expect(self.connect(self.server),
                    b"".join(array(b"PUBLISH", b"t", each) for each in messages), b":6\r\n" * 1000)
        for connection in subscribers:
            self.expect(connection, b"", b"".join(array(b"message", b"t", m) for m in messages))
        self.expect(other, b"PING\r\n", array(b"pong", b""))

    def test_subscriptions_end_on_request_and_with_the_connection(self):
        baseline = self.server.descriptors()
        connection = self.subscriber(b"a")
        self.expect(connection, b"SUBSCRIBE a b\r\n",
                    confirmation(b"subscribe", b"a", 1) + confirmation(b"subscribe", b"b", 2))
        self.expect(connection, b"GET a\r\n", b"-ERR only SUBSCRIBE, UNSUBSCRIBE, PING and QUIT "
                    b"work while subscribed\r\n")
        self.expect(connection, b"UNSUBSCRIBE\r\nGET a\r\n", confirmation(b"unsubscribe", b"a", 1)
                    + confirmation(b"unsubscribe", b"b", 0) + b"$-1\r\n")
        reset(self.subscriber(b"a"))
        self.server.await_descriptors(baseline + 1)
        self.expect(connection, b"PUBLISH a x\r\n", b":0\r\n")

    def test_a_subscriber_that_never_reads_is_dropped(self):
        baseline = self.server.descriptors()
        self.subscriber(b"t", receive_buffer=SMALL_WINDOW)
        publisher = self.connect(self.server)
        replies = []
        while b":0\r\n" not in replies and len(replies) < 100:
            publisher.sendall(array(b"PUBLISH", b"t", bytes(1 << 20)))
            replies.append(read_exactly(publisher, 4))
        self.assertEqual((replies[20], replies[-1]), (b":1\r\n", b":0\r\n"))
        self.server.await_descriptors(baseline + 1)

    def test_shutdown_closes_clients_and_subscribers(self):
        client, subscriber = self.connect(self.server), self.subscriber(b"t")
        self.expect(client, b"SET a b\r\n", b"+OK\r\n")
        self.server.begin_shutdown()
        self.assertEqual((read_to_end(client), read_to_end(subscriber)), (b"", b""))
        client.close()
        subscriber.close()
        self.assertEqual(self.server.process.wait(PATIENCE), 0)

    def test_shutdown_waits_only_for_clients_that_are_owed_replies(self):
        baseline = self.server.descriptors()
        busy, owed = self.slow_reader()
        idle = self.connect(self.server)  # shutdown reaches the newest last
        self.server.await_descriptors(baseline + 2)
        self.server.begin_shutdown()
        self.assertEqual(read_to_end(idle), b"")
        busy.sendall(FLOOD)
        self.assertTrue(read_to_end(busy) == owed)
        busy.close()
        self.assertEqual(self.server.process.wait(PATIENCE), 0)
