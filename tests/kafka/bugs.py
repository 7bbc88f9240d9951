"""Runs the real worker with a bug at each step, which a record sets off by naming it."""

import runpy
import sys

COMMAND = [sys.executable, "-m", __spec__.name]
IMPRESSION_STEPS = [
    *("read", "deadline", "admit", "rank", "expire"),
    *("encode", "details", "warn", "reply", "save"),
]
UPDATE_STEPS = ["read", "apply", "save"]


def mark(step):
    return f"bug in {step}!"


def plant(owner, name, step):
    """Fail after the step has done its work, which is the worse moment."""
    real = getattr(owner, name)

    def buggy(*arguments):
        result = real(*arguments)
        about = repr(result if name in ("answers", "changes") else arguments)
        if mark(step) in about and "invalid" not in about:
            raise ZeroDivisionError(mark(step))
        return result

    setattr(owner, name, buggy)


def plant_all():
    from stream_ranker.engine import Engine
    from stream_ranker.messages import Reader, Writer
    from stream_ranker.worker.process.deadlines import Deadlines
    from stream_ranker.worker.process.output import Output
    from stream_ranker.worker.process.replies import Replies

    plant(Reader, "impression", "read")
    plant(Reader, "update", "read")
    plant(Deadlines, "is_late", "deadline")
    plant(Engine, "admit", "admit")
    plant(Engine, "answers", "rank")
    plant(Engine, "admit_late", "expire")
    plant(Engine, "update", "apply")
    plant(Engine, "changes", "save")
    plant(Output, "warn", "warn")
    plant(Replies, "send", "reply")

    def open_writer(self, *arguments, real=Writer.__init__, **options):
        real(self, *arguments, **options)
        plant(self, "encode", "encode")
        plant(self, "encode_record", "details")

    Writer.__init__ = open_writer


if __name__ == "__main__":
    plant_all()
    runpy.run_module("stream_ranker", run_name="__main__")
