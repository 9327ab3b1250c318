import threading
import warnings

import pytest

from cvx_sca.errors import silenced


def test_only_the_named_warnings_are_silenced():
    with warnings.catch_warnings(record=True, action="always") as heard:
        with silenced(RuntimeWarning), silenced(message="inaccurate"):
            warnings.warn("overflow", RuntimeWarning, stacklevel=1)
            warnings.warn("inaccurate answer", stacklevel=1)
            warnings.warn("inside", stacklevel=1)
        warnings.warn("after", RuntimeWarning, stacklevel=1)
    assert [str(each.message) for each in heard] == ["inside", "after"]


def test_threads_that_overlap_neither_silence_each_other_nor_leave_a_filter():
    entered, leave = threading.Event(), threading.Event()

    def other():
        with silenced():
            entered.set()
            leave.wait()

    before, thread = list(warnings.filters), threading.Thread(target=other)
    with silenced():
        thread.start()
        entered.wait()
    try:
        with pytest.raises(RuntimeWarning):  # The suite's own filter turns it into an error.
            warnings.warn("overflow", RuntimeWarning, stacklevel=1)
    finally:
        leave.set()
        thread.join()
    assert warnings.filters == before
