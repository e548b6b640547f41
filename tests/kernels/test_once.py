import threading

from numba.core.compiler_lock import global_compiler_lock

from mlsa_dist.kernels.once import compiled_property


def test_a_thread_that_compiles_can_read_a_property_that_another_is_waiting_for():
    class Model:
        @compiled_property
        def program(self):
            with global_compiler_lock:
                return threading.current_thread()

    waiting = threading.Thread(target=lambda: Model().program, daemon=True)
    with global_compiler_lock:
        waiting.start()
        waiting.join(0.2)  # it is now as far as it can get
        own_lock = getattr(vars(Model)["program"], "lock", threading.RLock())
        assert own_lock.acquire(timeout=1), "reading the property would wait for ever"
        own_lock.release()
        assert Model().program is threading.current_thread()
    waiting.join()
