"""What one caller, and all of them, may take of a gateway. docs/http.md states each bound."""

HEAD_BYTES = 16 << 10  # the request line and the headers
NESTING = 32  # an impression needs four levels; the rest is for producers' own fields
FEEDBACK_EVENTS = 10_000  # other requests wait while a list is read
CONNECTIONS = 10_000
PIPELINED = 64  # requests that wait their turn on one connection
# Of bodies that are still arriving, and again of those that wait for Kafka.
HELD_BYTES = 32 << 20
SMALL_BODY_BYTES = 16 << 10  # may arrive however much else does

TRANSFER_SECONDS = 10.0  # to send a whole request, or to take a response
IDLE_SECONDS = 75  # above the 60 of most load balancers, so that they close first
# With a drain of five seconds, a stop fits Kubernetes' default grace of thirty.
LONGEST_WAIT_SECONDS = 20.0
FEEDBACK_SECONDS = 5.0  # as long as the producer tries
START_SECONDS = 5.0  # readiness waits for Kafka no longer, since a fallback is better than no page
