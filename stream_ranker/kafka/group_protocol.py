"""Telling whether the brokers know the `consumer` group protocol."""

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from stream_ranker.errors import WorkerError

from .errors import error_of, is_silence
from .offsets import REQUEST_SECONDS


def check_consumer_protocol(admin: AdminClient, group: str) -> None:
    """Raises WorkerError if they do not, and KafkaException if they did not answer.

    The client does not show which requests a broker takes. But groups got a configuration along
    with the protocol, so an older broker finds a question about it malformed.
    """
    resource = ConfigResource(ResourceType.GROUP, group)
    try:
        admin.describe_configs([resource], request_timeout=REQUEST_SECONDS)[resource].result()
    except KafkaException as exception:
        error = error_of(exception)
        if error.code() in (KafkaError.INVALID_REQUEST, KafkaError.UNSUPPORTED_VERSION):
            raise WorkerError(
                "cannot join the group: --group-protocol consumer needs Kafka 4.0 or later, and "
                "these brokers do not offer it: use --group-protocol classic"
            ) from None
        if is_silence(error):
            raise
