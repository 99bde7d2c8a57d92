from datetime import timedelta

import torch.distributed as dist

from probetrace.base import distributed


def test_a_rank_may_wait_days_for_another(monkeypatch):
    asked = {}
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(dist, "init_process_group", lambda backend, timeout: asked.update(timeout=timeout))
    with distributed.process_group():
        assert asked["timeout"] > timedelta(days=1)
