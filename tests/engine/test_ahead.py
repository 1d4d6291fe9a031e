import threading

from ensemble.engine.ahead import ahead


def test_an_abandoned_reader_does_not_wait_for_its_threads():
    """The garbage collector may close it while holding a lock that waiting needs."""
    may_end, ended = threading.Event(), []

    def read(item):
        if item:
            may_end.wait(10)
            ended.append(item)
        return item

    reader = ahead(read, range(3), 2)
    assert next(reader) == 0
    reader.close()
    assert not ended
    may_end.set()
    assert list(ahead(read, range(5), 2)) == list(range(5))
