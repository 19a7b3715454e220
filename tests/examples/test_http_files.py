"""The HTTP server gives out its folder, and nothing else."""

import os
import threading

from support import curl, read_to_end
from web import INDEX, LARGE, SMALL_WINDOW, WebTest, exchange, read_head, request


class Files(WebTest):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        for folder in (cls.site / "docs", cls.site / "bare", cls.outside / "site-private"):
            folder.mkdir()
        (cls.outside / "secret.txt").write_text("secret")
        (cls.outside / "site-private/secret.txt").write_text("secret")
        (cls.site / "docs/index.html").write_text("docs")
        (cls.site / "a b%é..CSS").write_text("odd")
        (cls.site / "empty").touch()
        os.mkfifo(cls.site / "fifo")
        for name, target in (("inside", "docs/index.html"), ("inside-folder", cls.site / "docs"),
                             ("out", "../secret.txt"), ("absolute", cls.outside / "secret.txt"),
                             ("up", ".."), ("sibling", "../site-private"), ("loop", "loop")):
            (cls.site / name).symlink_to(target)
        cls.server = cls.start_shared("http", 0, cls.site)

    def test_curl_gets_a_large_file_exactly(self):
        self.assertTrue(curl(f"{self.server.url}/large.bin") == LARGE)

    def test_paths_inside_are_served(self):
        connection = self.connect(self.server)
        for target, body, kind in (("/", INDEX, "text/html"),
                                   ("//./index.html?/../x", INDEX, "text/html"),
                                   ("/docs/", b"docs", "text/html"),
                                   ("/inside-folder/", b"docs", "text/html"),
                                   ("/inside", b"docs", "application/octet-stream"),
                                   ("/empty", b"", "application/octet-stream"),
                                   ("/a%20b%25%c3%A9..CSS", b"odd", "text/css")):
            with self.subTest(target):
                reply = exchange(connection, request(target))
                self.assertEqual((reply.status, reply.body), (200, body))
                self.assertEqual(reply.headers["Content-Type"].split(";")[0], kind)

    def test_head_sends_no_file(self):
        connection = self.connect(self.server)
        connection.sendall(request("/large.bin", "HEAD"))
        self.assertEqual(int(read_head(connection).headers["Content-Length"]), len(LARGE))
        self.assertEqual(exchange(connection, request()).body, INDEX)

    def test_a_folder_redirects_to_its_slash(self):
        self.assertEqual(curl("--location", "--write-out", " %{url_effective}",
                              f"{self.server.url}/docs?a=/b").decode(),
                         f"docs {self.server.url}/docs/?a=/b")
        self.assertEqual(self.ask(self.server, request("//docs")).headers["Location"], "./docs/")

    def test_nothing_outside_is_served(self):
        connection = self.connect(self.server)
        for target in ("/../secret.txt", "/docs/../../secret.txt", "/%2e%2e/secret.txt",
                       "/..%2fsecret.txt", "/%252e%252e/secret.txt", "/../site/index.html", "/..",
                       f"/{self.outside}/secret.txt", "http://test/../secret.txt", "/out",
                       "/absolute", "/up", "/up/secret.txt", "/sibling/secret.txt"):
            with self.subTest(target):
                self.assertEqual(exchange(connection, request(target)).status, 404)

    def test_what_is_no_file_is_refused(self):
        connection = self.connect(self.server)
        for target, status in (("/missing", 404), ("/fifo", 404), ("/loop", 404), ("/bare/", 404),
                               ("/index.html/", 404), ("/" + "a" * 300, 404), ("/a" * 4000, 404),
                               ("/index.html%00.txt", 400), ("/%", 400), ("/%4", 400),
                               ("/%zz", 400), ("*", 400)):
            with self.subTest(target[:30]):
                self.assertEqual(exchange(connection, request(target)).status, status)

    def test_a_folder_swapped_for_a_link_leads_nowhere(self):
        real, link, served = (self.site / name for name in ("real", "link", "swapped"))
        real.mkdir()
        (real / "secret.txt").write_text("public")
        link.symlink_to(self.outside)
        done = threading.Event()

        def swap():
            while not done.is_set():
                for each in (real, link):
                    each.rename(served)
                    served.rename(each)

        swapper = threading.Thread(target=swap)
        swapper.start()
        self.addCleanup(swapper.join)
        self.addCleanup(done.set)
        bodies = curl(f"{self.server.url}/swapped/secret.txt?[1-1500]")
        self.assertEqual(bodies.count(b"public") + bodies.count(b"Not Found"), 1500)

    def test_a_file_that_shrinks_ends_the_connection(self):
        path = self.site / "shrinks"
        path.write_bytes(LARGE)
        connection = self.connect(self.server, receive_buffer=SMALL_WINDOW)
        connection.sendall(request("/shrinks"))
        read_head(connection)
        os.truncate(path, 0)
        self.assertLess(len(read_to_end(connection)), len(LARGE))
