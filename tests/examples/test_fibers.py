"""The two examples that use bare fibers."""

import re

from support import ARCH, VARIANT, ExampleTest, command, run


class Generator(ExampleTest):
    def test_moves_solve_the_puzzle(self):
        result = run(command("generator"), text=True, check=True)
        pegs = {"A": [3, 2, 1], "B": [], "C": []}
        lines = result.stdout.splitlines()
        for line in lines:
            disc, source, target = re.fullmatch(r"disc (\d): (\w) -> (\w)", line).groups()
            self.assertEqual(pegs[source].pop(), int(disc))
            self.assertLess(int(disc), min(pegs[target], default=4))
            pegs[target].append(int(disc))
        self.assertEqual((pegs["C"], len(lines)), ([3, 2, 1], 7))


class Protection(ExampleTest):
    """The plain variant is the control of the hardened one."""

    def test_only_the_plain_build_is_hijacked(self):
        result = run(command("protection"), text=True)
        facts = dict(line.split(": ") for line in result.stdout.splitlines())
        return_address = facts["return address on the machine stack"]
        if VARIANT == "plain":
            self.assertEqual((result.returncode, return_address), (1, "overwritten"))
            self.assertIn("HIJACKED", facts["result"])
            return

        self.assertEqual(result.returncode, 0)
        self.assertIn("PROTECTED", facts["result"])
        # The attack must have taken place.
        if ARCH == "aarch64":
            self.assertEqual(return_address, "overwritten")
        else:
            self.assertEqual(return_address, "intact")
            self.assertGreater(int(facts["words damaged in the caller's buffer"]), 0)
