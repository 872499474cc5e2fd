"""Commands that run until they are stopped."""

import functools
import signal

import commands

# One inner solve that would take hours.
ENDLESS = "-model tandem -capacity 30 -discount_factor 0.99999999 -ksp_type richardson -alpha 1e-9 -max_iter_ksp 2e9"


PEAK = "def peak(): return int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])  # KiB"


def start(words, ranks=1):
    # A background job ignores SIGINT, and its children would too.
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return commands.start(words, ranks, preexec_fn=listen)


def wait_for(process, text):
    assert any(text in line for line in process.stdout), process.stderr.read()
