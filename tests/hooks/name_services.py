"""Works out from libc's machine code which of its functions run a name service under a lock.

Usage: name_services.py OBJDUMP HOOKS COMPILER...

A task must not park in such a function, so the hooks must stand in for each.
"""
import bisect
import collections
import re
import subprocess
import sys

# Every use of a module of nsswitch.conf begins with one of these. They keep no lock afterwards.
FINDERS = {'__nss_lookup_function', '__nss_lookup', '__nss_next2', '__nss_database_get'}
# What a function calls when a lock that it wants is taken.
LOCK_WAITS = {'__lll_lock_wait_private', '__lll_lock_wait', 'pthread_mutex_lock',
              'pthread_rwlock_rdlock', 'pthread_rwlock_wrlock'}

Export = collections.namedtuple('Export', 'name address is_public')


def output_of(*command: str) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def read_exports(objdump: str, library: str) -> list[Export]:
    """An old version of a function, which no new program can link, is in brackets."""
    rows = re.findall(r'^([0-9a-f]+) .*DF \.text\s+\S+\s+(\S+)\s+(\S+)$',
                      output_of(objdump, '-T', library), re.M)
    return [Export(name, int(address, 16), version != 'GLIBC_PRIVATE' and version[0] != '(')
            for address, version, name in rows]


def read_callers(objdump: str, libc: str) -> dict[int, set[int]]:
    """For each function, those that call it or jump to it. The unwind tables give their bounds."""
    frames = output_of(objdump, '--dwarf=frames', '--dwarf=no-follow-links', libc)
    starts = sorted(int(start, 16) for start in re.findall(r' FDE .* pc=([0-9a-f]+)', frames))
    code = output_of(objdump, '-d', '-j', '.text', '--no-show-raw-insn', libc)
    callers = collections.defaultdict(set)
    for place, target in re.findall(r'^ *([0-9a-f]+):\t(?:call|j|b|cb|tb)[^#/\n]*?\b([0-9a-f]+) <',
                                    code, re.M):
        callers[int(target, 16)].add(starts[bisect.bisect(starts, int(place, 16)) - 1])
    return {start: callers[start] for start in starts}


def with_their_callers(functions: set[int], callers: dict[int, set[int]]) -> set[int]:
    found = set(functions)
    pending = list(functions)
    while pending:
        fresh = callers[pending.pop()] - found
        found |= fresh
        pending += fresh
    return found


def main(objdump: str, hooks: str, *compiler: str) -> int:
    libc = output_of(*compiler, '-print-file-name=libc.so.6').strip()
    exports = read_exports(objdump, libc)
    address_of = {export.name: export.address for export in exports if export.is_public}
    callers = read_callers(objdump, libc)
    # getpwent() and its kin hand their reentrant twin to a helper, which calls it by pointer.
    for name, address in address_of.items():
        if name.endswith('ent') and name + '_r' in address_of:
            callers[address_of[name + '_r']].add(address)

    finders = {export.address for export in exports if export.name in FINDERS}
    users = with_their_callers(finders, callers) - finders
    waits = {export.address for export in exports if export.name in LOCK_WAITS}
    lockers = {caller for wait in waits for caller in callers[wait]} & users
    locked = with_their_callers(lockers, callers)
    needed = {name for name, address in address_of.items() if address in locked}
    free = {name for name, address in address_of.items() if address in users - locked}
    print('With a lock:', *sorted(needed))
    print('Without:', *sorted(free))

    if not {'getpwnam', 'getpwent', 'setgrent'} <= needed or 'getpwnam_r' not in free:
        print('The code of this libc was not understood.')
        return 1
    missing = needed - {export.name for export in read_exports(objdump, hooks)}
    if missing:
        print('The hooks lack:', *sorted(missing))
    return 1 if missing else 0


if __name__ == '__main__':
    sys.exit(main(*sys.argv[1:]))
