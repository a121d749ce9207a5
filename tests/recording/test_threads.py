import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bayesecg.recording.threads import one_blas_thread


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_callers_setting_comes_back_after_the_last_task_even_if_it_fails():
    with threadpool_limits(2, "blas"):
        before = counts()
        with pytest.raises(ValueError, match="failed"), one_blas_thread():
            with one_blas_thread():
                pass
            assert counts() == {1}
            raise ValueError("failed")
        assert counts() == before
