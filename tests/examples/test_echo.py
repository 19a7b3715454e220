import random
import socket
import threading

from support import ExampleTest, command, read_to_end, reset


class Echo(ExampleTest):
    @classmethod
    def setUpClass(cls):
        cls.server = cls.start_shared("echo", 0)

    def test_listens_on_loopback(self):
        self.assertEqual(self.server.host, "127.0.0.1")

    def test_a_long_stream_comes_back_exactly(self):
        data = random.Random(1).randbytes(4 << 20)
        connection = self.connect(self.server)

        def send():
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)

        sender = threading.Thread(target=send)
        sender.start()
        self.assertTrue(read_to_end(connection) == data)
        sender.join()

    def test_silent_and_reset_clients_hold_up_nobody(self):
        connections = [self.connect(self.server) for _ in range(100)]
        for number, connection in reversed(list(enumerate(connections))):
            connection.sendall(bytes([number]))
            self.assertEqual(connection.recv(1), bytes([number]))
            reset(connection)

    def test_a_bad_or_busy_port_is_refused(self):
        for port in ("65536", "-1", "80x", ""):
            self.assert_refused(command("echo", port), 2, "usage")
        self.assert_refused(command("echo", self.server.port), 1, "in use")
