"""Follows the tutorial, and checks that the server does at each stage what the text says."""

import contextlib
import functools
import unittest

from markdown import CHECKOUT, blocks_of, edited
from programs import PATIENCE, Client, built, running, wait_for_server

STAGES = [block.code for block in blocks_of(CHECKOUT / "docs/tutorial.md")]


class Tutorial(unittest.TestCase):
    def start(self, stage):
        program = self.enterContext(built("c", functools.reduce(edited, STAGES[:stage])))
        self.server = self.enterContext(running(program))
        self.address = wait_for_server(self.server)

    def join(self, line):
        client = self.enterContext(contextlib.closing(Client(self.address)))
        self.assertEqual(client.say(line), line)
        return client

    def test_stage_1_serves_one_client_after_another(self):
        self.start(1)
        self.join(b"first\n").close()
        self.join(b"second\n")

    def test_stage_2_serves_clients_at_once(self):
        self.start(2)
        first = self.join(b"first\n")
        self.join(b"second\n")
        self.assertEqual(first.say(b"again\n"), b"again\n")

    def test_stage_3_hangs_up_on_an_overlong_line(self):
        self.start(3)
        self.assertEqual(self.join(b"short\n").say(b"x" * 300 + b"\n"), b"")
        self.join(b"next\n")

    def test_stage_4_tells_everybody(self):
        self.start(4)
        first, second = self.join(b"first\n"), self.join(b"second\n")
        self.assertEqual(first.hear(), b"second\n")
        first.close()
        self.join(b"third\n")
        self.assertEqual(second.hear(), b"third\n")

    def test_stage_5_says_goodbye_and_ends(self):
        self.assertEqual(len(STAGES), 5, "a new stage needs a test")
        self.start(5)
        first, second = self.join(b"first\n"), self.join(b"second\n")
        self.assertEqual(first.hear(), b"second\n")
        self.server.terminate()
        for client in first, second:
            self.assertEqual([client.hear(), client.hear()], [b"bye\n", b""])
        self.assertEqual(self.server.wait(PATIENCE), 0)
