# Values that switch on every part of the chart.
image: {repository: search/stream-ranker, tag: "1.2"}
imagePullSecrets: [{name: pull}]
repartition: true
settings:
  depth: 10
  min_ndcg: 0.9
  partitions: 6
  replication_factor: 3
  static_membership: true
  reply_topics: [replies, shop-*]
  deadline_ms: 500
  provider_fairness: demographic
  ledger_ttl: 12h
  ledger_bytes: 536870912
  query_ttl: 30d
  rankings_format: avro
  register_schemas: false
  record_details: true
  field: [id=objectID, provider=seller]
schemaRegistry:
  url: https://registry.kafka.svc:8081
  basicAuth: {secret: registry-login}
  tls: {ca: {secret: registry-ca}, client: {secret: ranker-tls}}
  properties: {timeout: 5}
  secretProperties:
    ssl.key.password: {secret: ranker-tls, key: passphrase}
kafka:
  bootstrapServers: main-kafka-bootstrap.kafka.svc:9093
  tls:
    enabled: true
    ca: {secret: main-cluster-ca-cert}
    client: {secret: ranker-tls}
  sasl: {mechanism: SCRAM-SHA-512, secret: ranker, username: ranker}
  properties: {client.rack: a, fetch.max.bytes: 10485760}
  secretProperties:
    ssl.key.password: {secret: ranker-tls, key: passphrase}
serviceMonitor:
  enabled: true
  labels: {release: prometheus}
  metricRelabelings: [{action: drop, sourceLabels: [__name__], regex: python_.*}]
prometheusRule: {enabled: true, labels: {release: prometheus}}
dashboard: {enabled: true, annotations: {grafana_folder: Search}}
autoscaling:
  enabled: true
  extraTriggers: [{type: cpu, metricType: AverageValue, metadata: {value: 800m}}]
strimzi: {enabled: true, cluster: main, namespace: kafka}
serviceAccount: {annotations: {team: search}}
podLabels: {team: search}
podAnnotations: {team: search}
priorityClassName: serving
nodeSelector: {pool: search}
tolerations: [{key: search, operator: Exists}]
affinity:
  nodeAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - {weight: 1, preference: {matchExpressions: [{key: fast, operator: Exists}]}}
topologySpreadConstraints: [{topologyKey: rack, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway}]
extraEnv: [{name: PYTHONPATH, value: /hooks}]
extraVolumes: [{name: hooks, configMap: {name: hooks}}]
extraVolumeMounts: [{name: hooks, mountPath: /hooks}]
rules:
  default: {max_per_provider: 2}
  profiles: {app: {depth: 8, exposure: [0.85, 1, 0.9, 0.6, 0.45, 0.5, 0.45, 0.3]}}
  minimum_shares: {new sellers: 0.1}
gateway: {enabled: true, apiKeys: {secret: callers}, service: {annotations: {team: search}}}
audit: {enabled: true, reportsClaim: reports, extraArgs: [--action, order]}
networkPolicy:
  enabled: true
  metricsFrom: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
  gatewayFrom: [{podSelector: {matchLabels: {app: search}}}]
  egress: [{to: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: kafka}}}]}]
