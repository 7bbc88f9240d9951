"""A worker's two feeds in the test's own process, beside stand-ins for what they feed."""

from prometheus_client import CollectorRegistry

from stream_ranker.engine import Limits, Policy
from stream_ranker.kafka.clients import Clients
from stream_ranker.settings import Config
from stream_ranker.worker.state.control import ControlFeed
from stream_ranker.worker.state.market import MarketFeed
from tests.kafka.process import wait_for


class Part:
    """An engine, as the market sees it."""

    def __init__(self, **records):
        self.records = {key.encode(): value for key, value in records.items()}

    def market_records(self):
        return list(self.records.items())


class Heard:
    """A steering that keeps what it is told."""

    def __init__(self):
        self.records, self.forgettings = {}, 0

    def take(self, part, owner, key, value):
        if value == b"unreadable":
            raise ValueError("not a record")
        self.records.pop((part, key), None)
        if value is not None:
            self.records[part, key] = value

    def settle(self):
        pass

    def drop(self, part):
        self.records = {place: value for place, value in self.records.items() if place[0] != part}


class Feeds:
    """Use as a context manager. `parts` are the partitions that it owns."""

    def __init__(self, stack, name, parts=None, policy=None, **settings):
        given = {"bootstrap_servers": stack.bootstrap, "group_id": stack.group, "instance_id": name}
        clients = Clients(Config(**given | settings))
        self.parts, self.partitions, self.heard = parts or {}, stack.partitions, Heard()
        self.registry = CollectorRegistry()
        self.control = ControlFeed(clients, policy or Policy(), Limits(), self.registry)
        self.market = MarketFeed(clients, self.control, self.registry)
        self._admin = clients.admin()

    def __enter__(self):
        self.control.start(self._admin)
        self.market.start(self._admin)
        wait_for(lambda: self.control.wait(0.1), "the rules")
        return self

    def __exit__(self, *_):
        self.market.close()
        self.control.close()

    def turn(self):
        self.market.exchange(self.heard, self.parts, self.partitions)

    def change(self, part, key, value):
        self.parts[part].records[key] = value
        self.market.publish(part, [(key, value)])

    def metric(self, name, **labels):
        return self.registry.get_sample_value(f"stream_ranker_{name}", labels)


def turn_until(feeds, condition, what):
    def check():
        for each in feeds:
            each.turn()
        return condition()

    wait_for(check, what, interval=0.02)
