# docs/deploy.md explains the choices. values.schema.json refuses unknown keys and wrong types.

image:
  # Build the Dockerfile, push it to your registry and name it here.
  repository: stream-ranker
  # Default: the chart's appVersion.
  tag: ""
  # sha256:..., used in place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# At most settings.partitions. Ignored while autoscaling is on.
replicas: 2

# Stops the workers, grows the topics to settings.partitions, moves the state and starts them again.
repartition: false

# The worker's settings, named as in its TOML file. A change restarts the pods one by one.
settings:
  group_id: stream-ranker
  impressions_topic: impressions
  relevance_topic: relevance
  rankings_topic: rankings
  # Where the input topics exist already, give their count: it also caps the number of pods.
  partitions: 12
  metrics_port: 9464
  # metrics_host: "::"  # On an IPv6 cluster, or probes cannot reach the pod.
  # depth: 10
  # min_ndcg: 0.95
  # replication_factor: 3
  # reply_topics: [replies]  # Where callers may ask to be answered: names or patterns.
  # deadline_ms: 1000
  # provider_fairness: meritocratic
  # In a classic group these two are on, unless you give either.
  # static_membership: true
  # hand_over: true
  # ledger_ttl: 7d
  # ledger_bytes: 268435456  # Raise the memory limit with it.
  # rankings_format: avro  # Needs schemaRegistry.url.
  # field: [id=objectID, provider=seller]
  # record_details: true  # For the audit.

# The rules of docs/rules.md, as TOML text or as the same tables in YAML, such as
#   {default: {max_per_provider: 2}, minimum_shares: {new: 0.1}}
# A Job publishes them when they change, and no pod restarts. With null the chart leaves rules alone.
rules: null

# Answers over HTTP. It takes the workers' settings and Kafka credentials.
gateway:
  enabled: false
  replicas: 2
  port: 8080
  # An existing Secret with the callers' keys, one to a line. A change needs no restart.
  apiKeys:
    secret: ""
    key: keys
  # Answer anyone who can reach the port.
  noAuth: false
  # How long a request waits for a worker, unless it says otherwise.
  timeoutMs: 250
  maxInFlight: 1000
  # How long a pod serves on after SIGTERM, while the cluster takes it out of the Service.
  drainSeconds: 5
  service:
    type: ClusterIP
    annotations: {}
  resources:
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 512Mi}

# A CronJob that runs `stream-ranker audit`, and prints the summary. Needs settings.record_details.
audit:
  enabled: false
  schedule: "0 4 * * *"
  timeZone: Etc/UTC
  since: 1d
  # An existing PersistentVolumeClaim, which gets one HTML report for each run.
  reportsClaim: ""
  # Such as [--action, order] or [--json].
  extraArgs: []
  # The most that it may write to /tmp.
  scratch: 20Gi
  resources:
    requests: {cpu: 500m, memory: 2Gi}
    limits: {memory: 3Gi}

# Needs a network plugin that enforces it.
networkPolicy:
  enabled: false
  # NetworkPolicy peers that may scrape metrics, and call the gateway. Default: this namespace's pods.
  metricsFrom: []
  gatewayFrom: []
  # Egress rules for Kafka, and any registry or token endpoint. DNS is added. Default: no limit.
  egress: []

kafka:
  bootstrapServers: kafka:9092
  tls:
    enabled: false
    # An existing Secret with the brokers' CA. Default: the image's public CAs.
    ca:
      secret: ""
      key: ca.crt
    # An existing Secret with a client certificate, for mutual TLS.
    client:
      secret: ""
      certificateKey: tls.crt
      privateKeyKey: tls.key
  sasl:
    # PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER. Empty: no SASL.
    mechanism: ""
    # An existing Secret with the password, and with the user name unless that is given here.
    secret: ""
    username: ""
    usernameKey: username
    passwordKey: password
  # More librdkafka properties. They go into a ConfigMap, so no secrets.
  properties: {}
  # librdkafka properties read from existing Secrets, such as
  #   sasl.oauthbearer.client.secret: {secret: oidc, key: client-secret}
  secretProperties: {}

# Turns on Avro and Protobuf input.
schemaRegistry:
  url: ""
  # An existing Secret with user:password, or with an API key and its secret in that form.
  basicAuth:
    secret: ""
    key: user-info
  # An existing Secret with a token. It is read for every request, so it can be rotated in place.
  bearerToken:
    secret: ""
    key: token
  # Existing Secrets with the registry's CA, and with a client certificate for mutual TLS.
  tls:
    ca:
      secret: ""
      key: ca.crt
    client:
      secret: ""
      certificateKey: tls.crt
      privateKeyKey: tls.key
  # More properties of the registry's client, in the two forms that kafka takes.
  properties: {}
  secretProperties: {}

# For up to 100,000 queries of 50 items in one pod. No CPU limit, as throttling delays commits.
resources:
  requests:
    cpu: 500m
    memory: 1Gi
  limits:
    memory: 1536Mi  # a restore with a backlog behind it comes close to the request

# Time for the last transaction to commit and for the worker to leave its group.
terminationGracePeriodSeconds: 45
# How long a new pod must stay ready before a rollout takes down the next one.
minReadySeconds: 10

# /healthz answers during warm-up and restore, so neither has to fit into these limits.
probes:
  startup: {periodSeconds: 2, timeoutSeconds: 5, failureThreshold: 60}
  liveness: {periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 3}
  readiness: {periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 3}

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  # What your Prometheus selects on, often {release: kube-prometheus-stack}.
  labels: {}
  interval: 15s
  metricRelabelings: []

# Needs the Prometheus Operator. The rules are in files/alerts.yaml.
prometheusRule:
  enabled: false
  labels: {}
  # The job label of the workers' series. Default: what the ServiceMonitor gives.
  job: ""
  # Added to every alert, for routing.
  alertLabels: {}
  # Where you serve docs/monitoring.md. Gives each alert a runbook_url.
  runbookUrl: ""
  # By alert name, any of enabled, threshold, for and severity, such as
  #   StreamRankerUnknownQueries: {threshold: 0.8, for: 1h}
  overrides: {}

# files/dashboard.json in a ConfigMap, for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}

# Needs KEDA 2.13 or later.
autoscaling:
  enabled: false
  minReplicas: 2
  # Never above settings.partitions, which is also the default.
  maxReplicas: null
  # Waiting impressions per pod.
  lagThreshold: 5000
  # Lag is near zero whenever the pods keep up, and each change moves state, so shrink slowly.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 60
      policies: [{type: Percent, value: 100, periodSeconds: 120}]
    scaleDown:
      stabilizationWindowSeconds: 1800
      policies: [{type: Pods, value: 1, periodSeconds: 600}]
  # Your own TriggerAuthentication, as {name: ...}. Default: one made from the kafka values.
  authenticationRef: {}
  # Laid over the metadata of the Kafka triggers.
  triggerMetadata: {}
  extraTriggers: []

# KafkaTopic resources for Strimzi's Topic Operator. Uninstalling the chart keeps them.
strimzi:
  enabled: false
  # kafka.strimzi.io/v1beta2 before Strimzi 0.49.
  apiVersion: kafka.strimzi.io/v1
  # The name of the Kafka resource, and its namespace if that is not the release's.
  cluster: ""
  namespace: ""
  # Switch off a topic that something else manages. Each config starts as the worker would create it.
  topics:
    impressions:
      enabled: true
      config: {cleanup.policy: delete}
    relevance:
      enabled: true
      config: {cleanup.policy: delete}
    rankings:
      enabled: true
      config: {cleanup.policy: delete}
    deadLetters:
      enabled: true
      config: {cleanup.policy: delete, max.message.bytes: 4194304}
    reroute:
      enabled: true
      config: {cleanup.policy: delete, max.message.bytes: 4194304}
    state:
      enabled: true
      config:
        cleanup.policy: compact
        max.message.bytes: 4194304
        segment.bytes: 67108864
        delete.retention.ms: 1800000
    # These two have one partition.
    market:
      enabled: true
      config:
        cleanup.policy: compact
        max.message.bytes: 4194304
        segment.bytes: 16777216
        segment.ms: 600000
        delete.retention.ms: 600000
    control:
      enabled: true
      config: {cleanup.policy: compact}
    # Made while the gateway or the audit is on.
    feedback:
      enabled: true
      config: {cleanup.policy: delete}
    # The gateway's, and each plain name in settings.reply_topics. A partition for each calling process.
    replies:
      enabled: true
      partitions: 48
      config: {cleanup.policy: delete, retention.ms: 600000, segment.ms: 600000}

serviceAccount:
  create: true
  name: ""
  annotations: {}

# These meet the "restricted" Pod Security Standard.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

nameOverride: ""
fullnameOverride: ""
podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Default: prefer different nodes and zones.
topologySpreadConstraints: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
