import resource
from pathlib import Path

import pytest

from vcasync import EstimationError
from vcasync.support.limits import require_memory


@pytest.mark.parametrize(
    ("kind", "entry"), [(resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")]
)
def test_a_ulimit_counts_less_what_the_process_has_taken(kind, entry, monkeypatch):
    status = Path("/proc/self/status").read_text().split()
    cap = 1024 * int(status[status.index(entry) + 1]) + 120_000_000
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(
        resource, "getrlimit", lambda asked: (cap if asked == kind else unlimited, unlimited)
    )
    require_memory(40e6, "This", "Ask for less.")
    with pytest.raises(EstimationError, match=r"about 80 MB, .* is \d\d MB, half of what `ulimit`"):
        require_memory(80e6, "This", "Ask for less.")
