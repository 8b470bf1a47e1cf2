"""A new process, in which Numba is still to be loaded: when it is, where its cache goes, and what if it fails."""

import pytest

pytestmark = pytest.mark.slow

START = """
import sys, warnings, torch, setvalued_torch as sv
logits = torch.randn(300, 50, generator=torch.Generator().manual_seed(0))
labels = logits.softmax(1).multinomial(1, generator=torch.Generator().manual_seed(0))

def top_k_is_right(_=None):
    return torch.equal(sv.TopK(3)(logits), logits >= logits.topk(3).values[:, -1:])

def cache_hits():
    from setvalued_torch.kernels.cpu.loops import rows
    return sum(rows.top(logits.numpy().dtype).stats.cache_hits.values())
"""


@pytest.fixture
def printed(package, in_new_process):
    return lambda program, **variables: in_new_process(START + program, **variables).split()


def test_a_first_fit_and_call_do_not_load_numba(printed):
    program = """
warnings.simplefilter("ignore", sv.GuaranteeWarning)
logits = 4 * torch.randn(1000, 1000, generator=torch.Generator().manual_seed(0))
labels = logits.softmax(1).multinomial(1, generator=torch.Generator().manual_seed(1))
from setvalued_torch.kernels import cpu
cpu.time = type("StoppedClock", (), {"perf_counter": lambda: 0})
rules = [sv.TopK(5), sv.PointwiseError(0.1), sv.AverageSize(2), sv.FBeta(), sv.APS(0.1), sv.RAPS(0.1)]
rules += [sv.AverageError(0.1, per_difficulty=3), sv.SelectiveError(0.5), sv.TemperatureScaling(), sv.VectorScaling()]
for rule in rules:
    rule.fit(logits, labels)(logits)
print("numba" in sys.modules)
"""
    assert printed(program, SETVALUED_KERNELS="") == ["False"]


def zeroed(content):
    return content[:2000] + bytes(2000) + content[4000:]


@pytest.mark.parametrize(
    ("files", "damaged"), [("*.nbc", lambda content: content[:100]), ("*.nbc", zeroed), ("*.nbi", lambda _: bytes(99))]
)
def test_a_second_start_loads_the_cache_and_a_damaged_one_is_mended(package, printed, files, damaged):
    program = "print(top_k_is_right(), cache_hits())"
    assert printed(program) == ["True", "0"]
    for file in package.rglob(files):
        file.write_bytes(damaged(file.read_bytes()))
    assert [printed(program) for _ in range(2)] == [["True", "0"], ["True", "1"]]


@pytest.mark.parametrize("importing", ["setvalued_torch.rules.rule", "numba", "numba.core.compiler_lock"])
def test_a_child_answers_that_was_forked_during_the_first_call(printed, importing):
    program = f"""
import os, signal, threading, time
warnings.simplefilter("ignore", DeprecationWarning)  # of a fork beside threads
thread = threading.Thread(target=top_k_is_right)
thread.start()
while "{importing}" not in sys.modules:
    time.sleep(0.0005)
if (child := os.fork()) == 0:
    signal.alarm(60)
    os._exit(0 if top_k_is_right() else 1)
thread.join()
print(os.waitpid(child, 0)[1])
"""
    assert printed(program) == ["0"]


def test_first_need_comes_late_from_many_threads_and_with_nothing_writable(package, printed):
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()  # not even root can make a folder where a file is
    program = """
from concurrent.futures import ThreadPoolExecutor
import atexit
for rule in (sv.Penalized(0.1), sv.AverageError(0.1)):
    rule.fit(logits, labels)(logits)
print("numba" in sys.modules)
print(all(ThreadPoolExecutor(8).map(top_k_is_right, range(8))))
torch.set_num_threads(2)
logits = logits.repeat(400, 1)
print(top_k_is_right())
atexit.register(lambda: print(top_k_is_right()))  # when pools take no more work
"""
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "TMPDIR"], str(package / "__init__.py" / "nowhere"))
    assert printed(program, **nowhere) == ["False", "True", "True", "True"]
    assert not list(package.parent.rglob("*.nbi"))


@pytest.mark.parametrize(
    "fault",
    [
        "sys.modules['numba'] = None",
        "import numpy; numpy.__version__ = '99.0.0'",
        "import numba; numba.core.dispatcher.Dispatcher.compile = None",
    ],
    ids=["missing", "refuses NumPy", "cannot compile"],
)
def test_without_numba_there_is_one_warning_and_the_same_sets(fault, printed):
    program = f"""
{fault}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(top_k_is_right(), top_k_is_right(), sv.APS(0.1).fit(logits, labels)(logits).any().item())
print([each.category is sv.SetupWarning and "SETVALUED_KERNELS=portable" in str(each.message) for each in caught])
"""
    assert printed(program) == ["True", "True", "True", "[True]"]
