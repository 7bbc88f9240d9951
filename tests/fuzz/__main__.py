"""Coverage-guided fuzzing: `pip install atheris`, then `python -m tests.fuzz TARGET SECONDS`.

TARGET is message, binary, proto, state or file. An input that fails is saved in the folder that
is printed.
"""

import sys
import tempfile
from pathlib import Path

import atheris

from stream_ranker.engine import warm_up
from tests.fuzz import targets

name, seconds = sys.argv[1:]
target = getattr(targets, name)
warm_up()
targets.file(targets.SEEDS[targets.file][0])  # Numba cannot compile instrumented functions
for module_name, module in list(sys.modules.items()):
    if module_name.startswith(
        tuple(f"stream_ranker.{p}." for p in ("engine", "files", "messages"))
    ):
        for owner in [module, *(v for v in vars(module).values() if isinstance(v, type))]:
            for function in vars(owner).values():
                if type(function) is type(target) and function.__module__ == module_name:
                    atheris.instrument_func(function)

folder = Path(tempfile.mkdtemp(prefix=f"fuzz-{name}-"))
(corpus := folder / "corpus").mkdir()
for number, seed in enumerate(targets.SEEDS[target]):
    (corpus / str(number)).write_bytes(seed)
words = ('"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n' for word in targets.WORDS)
(folder / "words").write_text("".join(words))
print(folder)
flags = [f"-max_total_time={seconds}", f"-dict={folder}/words", f"-artifact_prefix={folder}/"]
atheris.Setup([name, *flags, "-keep_seed=1", "-timeout=20", "-max_len=2500", str(corpus)], target)
atheris.Fuzz()
