import time

from distributed import get_worker

from dasksparc.parallel.connection import local_client


def test_timers_leave_the_cores_to_the_tasks(client):
    servers = client.cluster.scheduler, *client.cluster.workers.values()
    timers = [timer for server in servers for timer in server.periodic_callbacks.values()]
    assert 0 < sum(1000 / timer.callback_time for timer in timers if timer.is_running()) < 15


def test_an_idle_worker_steals_without_waiting_for_a_timer():
    def nap(index):
        time.sleep(0.2)
        return get_worker().address

    with local_client(workers=2, threads=1) as client:
        client.sync(client.cluster.scheduler.extensions["stealing"].stop)
        workers = sorted(client.nthreads())
        naps = client.map(nap, range(8), workers=workers[:1], allow_other_workers=True)
        assert sorted(set(client.gather(naps))) == workers
