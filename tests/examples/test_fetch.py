import socket
import threading

from support import PATIENCE, command, run
from web import INDEX, LARGE, WebTest


class Fetch(WebTest):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.server = cls.start_shared("http", 0, cls.site)

    def test_fetches_more_urls_than_it_has_connections(self):
        sizes = {f"{self.server.url}/?{number}": len(INDEX) for number in range(200)}
        sizes[f"{self.server.url}/large.bin"] = len(LARGE)
        result = run(command("fetch", *sizes), text=True)
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        self.assertCountEqual(result.stdout.splitlines(),
                              [f"200 {size} {url}" for url, size in sizes.items()])

    def test_transfers_run_at_the_same_time(self):
        def answer_once_all_have_asked():
            connections = [listener.accept()[0] for _ in range(10)]
            requests = [connection.recv(4096) for connection in connections]
            for connection, _ in zip(connections, requests):
                with connection:
                    connection.sendall(b"HTTP/1.0 200 OK\r\n\r\nok")

        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(PATIENCE)
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
            answerer = threading.Thread(target=answer_once_all_have_asked, daemon=True)
            answerer.start()
            result = run(command("fetch", *[url] * 10), text=True)
        self.assertEqual(result.stdout, f"200 2 {url}\n" * 10)

    def test_a_failure_is_reported_and_stops_no_other(self):
        with socket.socket() as deaf:
            deaf.bind(("127.0.0.1", 0))
            for bad in (f"http://127.0.0.1:{deaf.getsockname()[1]}/", f"{self.server.url}/missing",
                        f"file://{self.site}/index.html"):
                with self.subTest(bad):
                    result = run(command("fetch", bad, self.server.url), text=True)
                    self.assertEqual(result.returncode, 1)
                    self.assertIn(f"200 {len(INDEX)} {self.server.url}\n", result.stdout)
                    self.assertIn(bad, result.stdout if "missing" in bad else result.stderr)

    def test_needs_a_url(self):
        self.assert_refused(command("fetch"), 2, "usage")
